"""The commands `simulate`, `decluster` and `forecast`."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any, cast

import pplx
from pplx._cli import records, specs
from pplx._cli.fitting import fitted, in_words, model_and_record
from pplx._cli.messages import show, show_json, tell
from pplx._cli.options import (
    Fitting,
    Json,
    Load,
    ModelName,
    Output,
    Parts,
    Plot,
    Seed,
    Source,
    option,
)
from pplx._cli.outputs import check_outputs, with_index, write_plot
from pplx._errors import PplxError

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

    from pplx._data.record import Record

_ABOVE = "Also count the events with a mark of X or more."
_UNCERTAINTY = "Draw the parameters too, from their standard errors."
_STEP = "The side of a cell in degrees, for the map and for --rates, where it is 0.1 by default."


def _columns(record: "pplx.Events | pplx.Counts") -> "dict[str, np.ndarray]":
    """A record as a table that the readers take back."""
    import numpy as np

    if isinstance(record, pplx.Counts):
        each = record.by_type.shape[1]
        bins = {"start": record.edges[:-1].repeat(each), "end": record.edges[1:].repeat(each)}
        typed = {"type": np.tile(record.labels, len(record))} if record.labels else {}
        return bins | typed | {"count": record.by_type.ravel()}
    columns = {"time": record.recorded_times, "mark": record.marks, "type": record.types}
    if (places := record.recorded_locations) is not None:
        columns |= {"longitude": places[:, 0], "latitude": places[:, 1]}
    return {name: column for name, column in columns.items() if column is not None}


def _loaded(load: str, model: ModelName, parts: Parts, tuned: bool = False) -> "pplx.Fit":
    """The saved fit, which leaves no use for the options that describe a model or its fitting."""
    if model or parts != Parts() or tuned:
        raise PplxError("--load gives a fitted model. Leave out the options that describe another.")
    return pplx.load(load)


def fit_and_record(
    model: str | None,
    load: str | None,
    parts: Parts,
    fitting: Fitting,
    source: Source,
    counts: bool = False,
    held_out: int | None = None,
) -> "tuple[pplx.Fit, Record]":
    """A new fit or a saved one, and the record: the one named, or else that which was saved."""
    if source.by not in (None, ["none"]):
        raise PplxError("--by gives several records, and this takes one. Use --only COL=LABEL.")
    if load is None:
        start, data = model_and_record(model, parts, source, counts)
        (record,) = records.each_of(data)
        if held_out is not None:
            data = cast(pplx.Counts, record).window(end=records.before_last(record, held_out))
        return fitted(start, data, fitting), record
    fit = _loaded(load, model, parts, tuned=fitting != Fitting(seed=fitting.seed))
    own = records.each_of(fit.data)[0]
    if source.file is not None and source.unit is None:
        source = dataclasses.replace(source, unit=own.unit)
    columns = list(own.all_columns) if isinstance(own, pplx.Counts) else []
    data = records.read(
        source, counts=isinstance(own, pplx.Counts), saved=fit.data, columns=columns
    )
    return fit, records.each_of(data)[0]


def simulate(
    model: ModelName = None,
    *,
    load: Load = None,
    parts: Parts,
    end: Annotated[str | None, option("TIME", "Draw events up to this time.")] = None,
    n: Annotated[int | None, option("N", "Or draw so many events, or bins.", "--n", "-n")] = None,
    start: Annotated[str, option("TIME", "Where the window begins; by default at 0.")] = "0",
    burn_in: Annotated[float, option("TIME", "Begin so much earlier, and discard that.")] = 0.0,
    paths: Annotated[int | None, option("N", "Draw so many records, in a column path.")] = None,
    max_events: Annotated[int, option("N", "Stop beyond so many; by default 10^7.")] = 10**7,
    seed: Seed = 0,
    output: Output = "-",
) -> None:
    """Draw a record from a model, as CSV.

    \b
    Examples:
      pplx simulate --model hawkes --ar exponential:mass=0.8,scale=2 --end 1000 -o events.csv
      pplx simulate --ma exponential:mass=5 --immigration constant:rate=0.1 -n 2000 --seed 1
    """
    import numpy as np

    from pplx._io.output import write_csv

    check_outputs({"--output": output}, load)
    if (end is None) == (n is None):
        raise PplxError("Give either --end, a time, or -n, a number of events.")
    truth = _loaded(load, model, parts) if load else specs.models([model or "arma"], parts)[0]
    window: dict[str, Any] = {"start": records.time_from(start), "n": n, "burn_in": burn_in}
    window["end"] = None if end is None else records.time_from(end)
    drawn = pplx.simulate(truth, **window, paths=paths, key=seed, max_events=max_events)
    if paths is None:
        return write_csv(output, _columns(drawn))
    tables = list(map(_columns, drawn))
    tables = [
        {"path": np.full(len(t.get("time", t.get("count", ()))), i)} | t
        for i, t in enumerate(tables)
    ]
    write_csv(output, {name: np.concatenate([t[name] for t in tables]) for name in tables[0]})


def decluster(
    model: ModelName = None,
    *,
    load: Load = None,
    parts: Parts,
    fitting: Fitting,
    output: Output = "-",
    plot: Plot = None,
    source: Source,
) -> None:
    """Give each event's probability of being an immigrant, MA or AR offspring, as CSV.

    \b
    Examples:
      pplx decluster --example ridgecrest --model etas -o origins.csv
    """
    from pplx._io.output import write_csv

    check_outputs({"--output": output, "--plot": plot}, source.file, load)
    fit, record = fit_and_record(model, load, parts, fitting, source)
    found = pplx.decluster(fit, cast(pplx.Events, record), key=fitting.seed)  # it refuses Counts
    events = found.events
    dates = {} if events.origin is None else {"date": events.to_dates(events.recorded_times)}
    write_csv(output, {**dates, **_columns(events), **found.summary().drop(columns="time")})
    tell(f"Under {fit.model.display_name()}, of the {len(events):,} events:\n{in_words(found)}")
    write_plot(plot, lambda figure: pplx.plot.decluster(found, ax=figure.add_subplot()))


def forecast(
    model: ModelName = None,
    *,
    load: Load = None,
    horizon: Annotated[str, option("TIME", "How far to look ahead, or the last date.")],
    paths: Annotated[int, option("N", "How many futures to draw; by default 1000.")] = 1000,
    above: Annotated[list[float] | None, option("X", _ABOVE)] = None,
    uncertainty: Annotated[bool, option(None, _UNCERTAINTY, "--uncertainty")] = False,
    largest: Annotated[float | None, option("X", "The largest possible magnitude.")] = None,
    cap: Annotated[int | None, option("N", "Censor a future at so many events.")] = None,
    catalogs: Annotated[str | None, option("FILE", "Write the futures for pyCSEP, as CSV.")] = None,
    rates: Annotated[str | None, option("FILE", "Write gridded rates for pyCSEP, as .dat.")] = None,
    step: Annotated[float | None, option("X", _STEP)] = None,
    parts: Parts,
    fitting: Fitting,
    as_json: Json = False,
    plot: Plot = None,
    source: Source,
) -> None:
    """Forecast the number of events after the end of a record.

    \b
    Examples:
      pplx forecast --example ridgecrest --horizon 1
      pplx forecast --load fit.json --horizon 7 --above 5 --json
      pplx forecast --load quakes.json --horizon 7 --plot map.png --rates week.dat
    """
    check_outputs({"--plot": plot, "--catalogs": catalogs, "--rates": rates}, source.file, load)
    fit, record = fit_and_record(model, load, parts, fitting, source)
    if not (mapped := fit.model.process_traits().spatial) and (catalogs or rates or step):
        raise PplxError("--catalogs, --rates and --step need a model with places. Pass --location.")
    length = records.time_from(horizon)
    options: dict[str, Any] = {"uncertainty": uncertainty, "largest": largest, "cap": cap}
    ahead = pplx.forecast(fit, record, horizon=length, paths=paths, key=fitting.seed, **options)
    table = ahead.summary(above=above or ())
    bins = None if ahead.edges is None else ahead.by_bin()
    if as_json:
        rows = table.reset_index().to_dict("records")
        head = {"start": ahead.start, "end": ahead.end, "paths": paths}
        censored = {"censored": int(ahead.censored.sum()), "cap": ahead.cap} if ahead.cap else {}
        by_bin = {} if bins is None else {"bins": with_index(bins).to_dict("records")}
        show_json(head | censored | {"forecast": rows} | by_bin)
    else:
        show(f"Under {fit.model.display_name()}: {ahead}\n\n{table.to_string(index_names=False)}")
        if bins is not None:
            show(f"\n{bins.to_string()}")
    if catalogs is not None:
        ahead.save_catalogs(catalogs)
    if rates is not None:
        ahead.save_rates(rates, 0.1 if step is None else step)

    def draw(figure: "Figure") -> None:
        if mapped:
            figure.set_size_inches(12, 4.5)
            pplx.plot.forecast_map(ahead, step=step, ax=figure.add_subplot(1, 2, 2))
        pplx.plot.forecast(ahead, cumulative=bins is None, ax=figure.add_subplot(1, 1 + mapped, 1))

    write_plot(plot, draw)
