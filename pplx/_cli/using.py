"""The commands that put a model to use: `simulate` and `decluster`."""

from typing import Annotated, Any

import pplx
from pplx._cli import records, specs
from pplx._cli.fitting import fitted, in_words
from pplx._cli.messages import tell
from pplx._cli.options import Fitting, ModelName, Output, Parts, Seed, Source, option
from pplx._errors import PplxError


def _columns(record: Any) -> dict[str, Any]:
    """A record as a table that the readers take back."""
    if isinstance(record, pplx.Counts):
        return {"start": record.edges[:-1], "end": record.edges[1:], "count": record.counts}
    columns = {"time": record.times, "mark": record.marks, "type": record.types}
    return {name: column for name, column in columns.items() if column is not None}


def _write(output: str, columns: dict[str, Any]) -> None:
    from pplx._files.output import write_csv

    write_csv(output, columns)


def simulate(
    model: ModelName = None,
    *,
    parts: Parts,
    end: Annotated[float | None, option("TIME", "Draw events up to this time.")] = None,
    n: Annotated[int | None, option("N", "Or draw so many events, or bins.", "--n", "-n")] = None,
    start: Annotated[float, option("TIME", "Where the window begins; by default at 0.")] = 0.0,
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

    records.check_outputs({"--output": output})
    if (end is None) == (n is None):
        raise PplxError("Give either --end, a time, or -n, a number of events.")
    (truth,) = specs.models([model or "arma"], parts)
    window: dict[str, Any] = {"start": start, "end": end, "n": n, "burn_in": burn_in}
    drawn = pplx.simulate(truth, **window, paths=paths, key=seed, max_events=max_events)
    if paths is None:
        return _write(output, _columns(drawn))
    tables = [{"path": np.full(len(path), i)} | _columns(path) for i, path in enumerate(drawn)]
    _write(output, {name: np.concatenate([t[name] for t in tables]) for name in tables[0]})


def decluster(
    model: ModelName = None,
    *,
    parts: Parts,
    fitting: Fitting,
    output: Output = "-",
    source: Source,
) -> None:
    """Give each event's probability of being an immigrant, MA or AR offspring, as CSV.

    \b
    Examples:
      pplx decluster --example ridgecrest --model etas -o origins.csv
    """
    records.check_outputs({"--output": output}, source.file)
    record = records.read(source)
    (start,) = specs.models([model or "arma"], parts, record, source.floor)
    fit = fitted(start, record, fitting)
    found = pplx.decluster(fit, record, key=fitting.seed)
    events = found.events
    dates = {} if events.origin is None else {"date": events.to_dates(events.times)}
    _write(output, dates | _columns(events) | dict(found.summary().drop(columns="time").items()))
    tell(f"Under {fit.model._name()}, of the {len(events):,} events:\n{in_words(found)}")
