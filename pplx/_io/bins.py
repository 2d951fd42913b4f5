"""The edges of bins, from the times that label them."""

from typing import NamedTuple

import numpy as np

from pplx._data import checks
from pplx._errors import PplxError
from pplx._io.options import CountOptions
from pplx._io.time_values import Times
from pplx._io.values import dates
from pplx._io.values.column import Column
from pplx._units import fine

# For each bin, the position of its row or ABSENT; and the bins' edges.
_Pair = tuple[np.ndarray, np.ndarray]
ABSENT = -1
_GAP = "missing='zero' if absent rows had no events, missing='unobserved' if they are not known"


class Steps(NamedTuple):
    """Times as numbers on which months, or local days, are equal steps."""

    values: np.ndarray
    times: Column
    unit: str | None = None  # "M" or "D", if the times are whole months or days
    shift: int = 0  # in days; 1 for the ends of months, whose values are of the months after

    @classmethod
    def of(cls, times: Column, months: bool = True) -> "Steps":
        if times.values.dtype.kind == "f":
            return cls(times.values, times)
        values = fine(times.values)
        if values.dtype.kind == "M":
            local, day = dates.local(times), np.timedelta64(1, "D")
            # Months may all be dated by one day, such as the 15th.
            into = int((local[0] - local[0].astype("M8[M]")) // day)
            into *= into < 28 and len(set(np.diff(local[:50]).tolist())) > 1
            for unit, shift in (("M", -into), ("M", 1), ("D", 0))[0 if months else 2 :]:
                rounded = (local + shift * day).astype(f"datetime64[{unit}]")
                if (rounded == local + shift * day).all():
                    return cls(rounded.astype(np.int64), times, unit, shift)
        return cls(values.astype(np.int64), times)

    def to_times(self, steps: np.ndarray) -> np.ndarray:
        if self.unit is None:
            values = self.times.values
            return steps if values.dtype.kind == "f" else steps.astype(fine(values).dtype)
        firsts = fine(steps.astype(f"datetime64[{self.unit}]"))
        local = firsts + max(-self.shift, 0) * np.timedelta64(1, "D")
        return dates.read_dates(Column("edges", local), tz=self.times.zone).values


def low_median(gaps: np.ndarray) -> float:
    """The median, or the lower of the two middle values, so that it is one of the gaps."""
    return np.sort(gaps)[(len(gaps) - 1) // 2]


def multiples_of(gaps: np.ndarray, width: float) -> np.ndarray | None:
    """The gaps as whole numbers of bins, if they are. The slack is for changes of the clocks."""
    multiples = np.rint(gaps / width)
    whole = (np.abs(gaps / width - multiples) < 0.05).all() and multiples.min() >= 1
    return multiples if whole else None


def _width(shown: Column, gaps: np.ndarray, read: Times, filled: bool) -> float:
    if isinstance(period := read.period, np.timedelta64):
        period = period.astype(int).item()
    if period is not None:
        # Every second or fourth week may be listed, but one gap shows no such rule.
        common = np.gcd.reduce(gaps.astype(np.int64)) if len(gaps) > 1 else period
        return common if isinstance(period, int) else period
    if not gaps.size:
        raise shown.fault(0, "is the only bin, so its width is unknown. Give at least two.")
    sparse = filled and multiples_of(gaps, gaps.min()) is not None
    return gaps.min() if sparse else low_median(gaps)


def _in_slots(slots: np.ndarray, bins: int) -> np.ndarray:
    rows = np.full(bins, ABSENT)
    rows[slots] = np.arange(len(slots))
    return rows


def edges_of(shown: Column, read: Times, options: CountOptions, warnings: list[str]) -> _Pair:
    """Rows and edges, from sorted times that are the bins' starts, or as `options.label` says.

    `shown` holds the times as they were written. Counts that are the differences of running totals
    cover any gap before them.
    """
    times, period, missing, running = read.column, read.period, options.missing, options.cumulative
    label = options.label if period is None else None
    steps = Steps.of(times)
    in_days = isinstance(period, np.timedelta64) and period.dtype == "m8[D]"
    if in_days or (steps.shift > 0 and label == "start"):
        steps = Steps.of(times, months=False)
    at_end = label == "end" or steps.shift > 0
    labels, gaps, notes = steps.values, np.diff(steps.values), times.notes
    width = _width(shown, gaps, read, options.fills_gaps)
    rows = np.arange(len(labels))
    multiples = multiples_of(gaps, width) if gaps.size else np.ones(1)
    if multiples is None:
        if options.fills_gaps:
            problem = f"The bins in column {shown.name} differ, so none is plainly absent."
            raise PplxError(f"{problem} Pass missing='widen' to let each last until the next.")
        if missing == "error":
            sparse = multiples_of(gaps, gaps.min()) is not None
            zero = "missing='zero' if absent rows had no events."
            otherwise = zero if sparse else "give columns named start and end."
            problem = "The times are unevenly spaced, so each bin is taken to last until the next."
            warnings.append(f"{problem} Pass missing='widen' to confirm it, or {otherwise}")
    elif multiples.max() > 1 and missing != "widen":
        if missing == "error":
            problem = "follows a gap in otherwise equal bins"
            remedy = f"Pass {_GAP}, or missing='widen' if the "
            remedy += f"row {'after' if at_end or running else 'before'} a gap covers it."
            shown.refuse(np.append(False, multiples > 1), problem, remedy)
        checks.within_limit("bins", int(multiples.sum()) + 1, checks.MAX_BINS, "Check the times.")
        slots = np.append(0, np.cumsum(multiples)).astype(np.int64)
        rows = _in_slots(slots, slots[-1] + 1)
        notes.append(f"{len(rows) - len(slots):,} absent bins {options.absent_bins}.")
        labels = labels[0] + width * np.arange(len(rows))
        labels[slots] = steps.values
    # The last day of a month closes its bin, as pandas labels them.
    if at_end:
        meaning = "date is the last day" if steps.unit else "time is the end"
        notes.append(f"Each {meaning} of its bin.")
        width = width if multiples is not None else gaps[0]
        return rows, steps.to_times(np.append(labels[0] - width, labels) + (steps.unit == "D"))
    if period is None and label is None:
        notes.append("Each time is the start of its bin. If it is the end, pass label='end'.")
    if multiples is None:
        width = gaps[-1]
        notes.append("The bins are unequal, and the last is as wide as the one before it.")
    if running:
        edges = np.append(labels[0], labels + (gaps.min() if multiples is None else width))
    else:
        edges = np.append(labels, labels[-1] + width)
    return rows, steps.to_times(edges)


def between(shown: Column, starts: Column, ends: Column, options: CountOptions) -> _Pair:
    """The rows and the edges of bins that have a start and an end."""
    first, last = starts.values, ends.values
    if first.dtype.kind != last.dtype.kind:
        raise shown.fault(0, "is not written as the ends are. Mend it.")
    if first.dtype.kind != "f":
        # An end may name the last day, minute or second of its bin.
        day = np.timedelta64(1, "D")
        for step in (day, np.timedelta64(1, "m"), np.timedelta64(1, "s")):
            later = last + step
            if step == day and ends.zone is not None:
                local = Column("ends", dates.local(ends) + step)
                later = dates.read_dates(local, tz=ends.zone).values
            if (first[1:] == later[:-1]).any() and not (first[1:] == last[:-1]).any():
                starts.notes.append("Each bin holds the day, minute or second at which it ends.")
                last = later
                break
    shown.refuse(last <= first, "is not before the end of its bin")
    problem = "is not where the bin before it ends"
    shown.refuse(np.append(False, first[1:] < last[:-1]), problem, "Bins must adjoin.")
    gaps = np.append(False, first[1:] > last[:-1])
    if not options.fills_gaps:
        shown.refuse(gaps, problem, f"Bins must adjoin. Pass {_GAP}.")
    edges = np.union1d(first, last)
    width = (last - first)[0]
    if gaps.any() and (last - first == width).all() and not ((first - first[0]) % width).any():
        bins = int((last[-1] - first[0]) // width)
        checks.within_limit("bins", bins, checks.MAX_BINS, "Check the times.")
        edges = first[0] + width * np.arange(bins + 1)
    if gaps.any():
        starts.notes.append(f"{len(edges) - 1 - len(first):,} absent bins {options.absent_bins}.")
    return _in_slots(np.searchsorted(edges, first), len(edges) - 1), edges


def padded(rows: np.ndarray, edges: np.ndarray, bounds: list[float]) -> _Pair:
    """Equal bins, with absent ones added out to any bounds that lie beyond them."""
    width = (edges[-1] - edges[0]) / len(rows)
    before = round((edges[0] - min([edges[0], *bounds])) / width)
    after = round((max([edges[-1], *bounds]) - edges[-1]) / width)
    if not (added := before + after) or not np.allclose(np.diff(edges), width, rtol=1e-9, atol=0):
        return rows, edges
    checks.within_limit("bins", len(rows) + added, checks.MAX_BINS, "Check the window.")
    earlier = edges[0] + width * np.arange(-before, 0)
    later = edges[-1] + width * np.arange(1, after + 1)
    rows = np.pad(rows, (before, after), constant_values=ABSENT)
    return rows, np.concatenate([earlier, edges, later])
