"""What a column holds, as far as its name tells."""

import re
import unicodedata

from pplx._units import UNIT_SPELLINGS

TIMES = ("time", "times", "t", "timestamp", "timestamps", "datetime", "origintime", "eventtime")
DATES = ("date", "dates", "datum", "fecha")
_TIME_WORDS = {*TIMES, *DATES, "ts", "epoch", "unix", "unixtime", "utc", "zeit", "uhrzeit"} - {"t"}
# Columns with these words hold some other time than the event's.
_LENGTHS = {
    *("zone", "error", "err", "uncertainty", "delta", "diff", "duration", "durations", "gap"),
    *("gaps", "interval", "intervals", "waiting", "wait", "inter", "interarrival"),
    *("between", "isi"),
}
_OTHER_TIMES = {*_LENGTHS, "updated", "update", "modified"}
_SYMBOLS = ("H", "S", "Ms", "MS", "hours", "hrs")  # a depth, a wave, a magnitude or a length
_COUNTS = {"count", "counts", "cases", "events", "frequency", "anzahl"}
_COUNTED = {"deaths", "incidence", "confirmed", "admissions", "notifications", "casos", "fälle"}
# The first spelling of each part may also end a longer name, as in "origin_hour".
PARTS = {
    "year": ("year", "yr", "yyyy", "yy", "jahr", "anno", "año", "ano", "année"),
    "month": ("month", "mo", "mon", "monat", "mese", "mes", "mois"),
    "day": ("day", "dy", "dd", "da", "tag", "giorno", "día", "dia", "jour"),
    "ordinal": ("doy", "jday", "yday", "julday", "dayofyear", "julianday"),
    "hour": ("hour", "hr", "hh", "ho", "hourofday", "stunde", "ora", "hora", "heure"),
    "minute": ("minute", "min", "mn", "mi", "minuto"),
    "second": (
        *("second", "sec", "seconds", "ss", "se", "sc"),
        *("sekunde", "secondo", "segundo", "seg"),
    ),
}
_FRACTIONS = {"cs": "centi", "ms": "milli", "us": "micro", "ns": "nano"}
_PERIODS = {
    "week": r"week(?!day|ly|ends?$)|^wk|w[kw]$|woche(?!ntag)|sema(na|ine)|settimana|^[kce]w$|^woy$",
    "month": r"month(?!ly)|yymm$|^(mo|mon|ym|mese|mes|mois)$|monat$",
    "quarter": r"quarter(?!ly)|^(qtr|quartal)$",
    "year": r"(year|jahr)$|^(yr|yyyy|anno|año|ano|année)$",
    "season": r"^(flu|epi|influenza)?(season|saison)$|^fy$",
    **{name: f"^{name}$" for name in ("period", "day", "hour", "bin", "index")},
    "ordinal": "^(" + "|".join(PARTS["ordinal"]) + ")$",
}
_RECORDS = r"(trial|sweep|patient|subject|participant|session|mouse|animal|run|path|replicate|rep)"
_NO_COUNTS = r"\b(id|no|nr|index|code|fips|zip|age|pop|population|lat|lon|long|mag|magnitude)\b"


def words(name: object) -> list[str]:
    """The lower-case words of a column's name."""
    text = unicodedata.normalize("NFKC", str(name))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())


def key(name: object) -> str:
    """A column's name, whatever its case and spacing."""
    return "".join(words(name))


def _bare(name: str) -> str:
    """A name without a note in brackets or the zone at its end."""
    return re.sub(r"(?i)(?<=\w)(\s*[(\[].*|[_ ](utc|gmt|ut))$", "", name)


def names_a_time(name: str) -> bool:
    return key(name) in TIMES or (bool(set(words(name)) & _TIME_WORDS) and not names_a_gap(name))


def names_a_time_or_period(name: str) -> bool:
    return names_a_time(name) or bool(period_in(name))


def names_a_gap(name: str) -> bool:
    """Whether a name suggests the time between events, or some other time."""
    return bool(set(words(name)) & _OTHER_TIMES) or key(name).endswith("asof")


def hints_at_time_of_day(name: str) -> bool:
    """Whether a name could be that of a part of a time of day. "min" may well be a minimum."""
    parts = r"h|hh|hrs?|hours?|minutes?|s|secs?|seconds?|ms|tod|clock|midnight|time|times|utc|gmt"
    hinted = any(re.fullmatch(parts, word) for word in words(name)) and name.strip() not in _SYMBOLS
    other = names_a_length(name) or "per" in words(name) or names_what_is_counted(name)
    return bool(hinted or names_a_packed_clock(name) or part_in(name) == "hour") and not other


def names_a_packed_clock(name: str) -> bool:
    return bool(re.search(r"h[hr]m[mn]|^hms?$", key(name)))


def names_a_length(name: str) -> bool:
    """Whether a name suggests a length of time, and no moment."""
    return bool(_LENGTHS & set(words(name)))


def names_a_count(name: str) -> bool:
    return name.strip() in ("n", "N") or bool(_COUNTS & set(words(name)))


def names_what_is_counted(name: str) -> bool:
    """Whether a name suggests numbers of events, or events that agencies count."""
    return names_a_count(name) or name.strip() == "I" or bool(_COUNTED & set(words(name)))


def names_no_count(name: str) -> bool:
    """Whether a name is that of whole numbers which count no events, such as ages or codes."""
    other = part_in(name) or names_a_time_or_period(name) or edge_in(name)
    named = re.search(_NO_COUNTS, " ".join(words(name))) or names_a_record(name)
    return bool(other or named) and not names_what_is_counted(name)


def names_a_running_total(name: str) -> bool:
    return bool(re.search(r"\b(cum|(cu|ku|acu)mul\w*|ytd|to date)\b", " ".join(words(name))))


def names_a_record(name: str) -> bool:
    """Whether a name suggests one of several records, such as a trial."""
    return bool(re.fullmatch(rf"{_RECORDS}s?(id|no|nr|num|number|index|idx)?", key(name)))


def unit_in(name: str) -> str | None:
    """The unit that a name such as `time_ms` or `t (days)` ends in."""
    found = words(name)
    return UNIT_SPELLINGS.get(found[-1]) if len(found) > 1 or len(key(name)) > 3 else None


def part_in(name: str) -> str | None:
    """The part of a date that a name stands for: a key of `PARTS`, or a fraction such as "ms"."""
    name = _bare(name)
    text, last = key(name), words(name)[-1:]
    for unit, prefix in _FRACTIONS.items():
        spelled = rf"({unit[0]}|{prefix})sec(ond)?s?|{prefix}s?"
        if text == unit or any(re.fullmatch(spelled, word) for word in (text, *last)):
            return unit
    if exact := next((part for part, spellings in PARTS.items() if text in spellings), None):
        return exact
    if {"per", "of", "time"} & set(words(name)) or names_a_count(name):
        return None
    return next((p for p in PARTS if last == [PARTS[p][0]] or text == f"i{PARTS[p][0]}"), None)


def stem(name: str) -> str:
    """What a name says besides its part of a time: "onset", in "onset_date" and "Onset hour"."""
    name = _bare(name)
    if any(key(name) in spellings for spellings in PARTS.values()):
        return ""
    return re.sub("|".join([*DATES[::-1], "time", *PARTS, "^of", "utc", "gmt"]), "", key(name))


def period_in(name: str) -> str | None:
    """The kind of period that a name stands for, such as "week" in "MMWR Week" or "year_week"."""
    if names_what_is_counted(name) or re.search(r"^dayof(week|month)$|per(?!iod)", key(name)):
        return None
    text = key(_bare(name))
    found = [kind for kind, pattern in _PERIODS.items() if re.search(pattern, text)]
    return found[-1] if "ordinal" in found else next(iter(found), None)


def week_calendar_in(name: str) -> str | None:
    """The calendar that a name such as "iso_week" or "epiweek" suggests."""
    text = key(name)
    return "iso" if "iso" in text else "mmwr" if re.search("mmwr|cdc|epi", text) else None


def edge_in(name: str) -> str | None:
    """The edge of a bin that a name such as "from" or "Week ending" stands for."""
    period = r"(bin|week|wk|month|quarter|year|period|hour|interval|date|time|of|on|day)*"
    edges = {
        "start": r"(start(ing)?|begin(ning)?|commencing|left|from|^wc$|^s(?=date))",
        "end": r"(end(ing|ed)?|right|to|stop|until|^we$|^e(?=date))",
    }
    weekday = r"(mon|fri|satur|sun)?(day)?"
    prefix = r"(mmwr|iso|epi|report(ing)?)?"
    text = key(_bare(name))
    for edge, pattern in edges.items():
        whole = re.fullmatch(prefix + period + pattern + period + weekday, text)
        if whole or re.search(rf"(week|wk|period){pattern}(date)?$", text):
            return edge
    return None
