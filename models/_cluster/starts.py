"""Starting values for the ARMA family, found from the data in whatever unit they have."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pplx._compiled import compiled
from pplx._parameters import as_array, replace
from pplx.immigration import Constant
from pplx.kernels import Exponential, Sum
from pplx.models._base import Solve

# A mass that leaves a nested model's likelihood as it is, yet has a logarithm.
_NO_MASS = 1e-13


class _Pace(NamedTuple):
    rate: float
    start: float
    span: float
    lags: list[float]  # from the gaps within a cluster up to a good part of the window


def _pace(data: Sequence[Any]) -> _Pace:
    events = sum(len(r) if hasattr(r, "times") else r.counts.sum() for r in data)
    spans = [record.end - record.start for record in data]
    rate, longest = max(events, 1) / sum(spans), data[int(np.argmax(spans))]
    gaps = np.concatenate(
        [np.diff(r.times[:100_000]) if hasattr(r, "times") else r.widths for r in data]
    )
    short = np.quantile(gaps[gaps > 0], 0.15) if np.any(gaps > 0) else 0.1 / rate
    long = max(min(100 / rate, max(spans) / 10), 3 * short)
    return _Pace(rate, longest.start, max(spans), list(np.geomspace(short, long, 4)))


@compiled
def _matched_kernel(side: Any, marks: Any, mass: Any, median: Any) -> Any:
    """The side's kernel with this mean number of offspring, and this median lag."""
    if side.marks is not None and not side.latent:
        mass /= jnp.mean(side.marks._multiplier(marks))
    return side.kernel._matched(mass, median)


@compiled
def _matched_immigration(part: Any, numbers: Any) -> Any:
    return part._matched(*numbers)


@compiled
def _shape_of(kernel: Any, span: Any) -> Any:
    """A kernel's mass within the span, and the median lag of that mass."""
    mass = kernel._cumulative(span)
    return jnp.stack([mass, kernel.inverse(mass / 2)])


@compiled
def _scaled(kernel: Any, factor: Any) -> Any:
    return kernel._scaled(factor)


def _without(model: Any, side: str) -> Any:
    dropped = dict.fromkeys((side, f"{side}_marks", f"{side}_trend"))
    if side == "ma" and model.hidden:
        immigration = model.immigration if model.background is None else model.background
        return replace(model, **dropped, immigration=immigration, background=None, hidden=False)
    if side == "ma":
        dropped["background"] = None
    return replace(model, **dropped)


def simplified(model: Any) -> Any:
    """The nearest model with an exact likelihood."""
    latent_ar = model._ar.latent
    return replace(
        model,
        immigration=Constant() if model._renews else model.immigration,
        ma=model.ma and Exponential(),
        ar_marks=None if latent_ar else model.ar_marks,
    )


class _Builder:
    """Makes versions of one model with given masses and median lags."""

    def __init__(self, model: Any, data: Sequence[Any]) -> None:
        self.model, self.pace = model, _pace(data)
        self.marks = np.zeros(256)
        if model._observed_marks() and (marks := np.concatenate([r.marks for r in data])).size:
            self.marks = np.quantile(marks, (np.arange(256) + 0.5) / 256)

    def kernel(self, name: str, mass: float, median: float) -> Any:
        side = getattr(self.model, f"_{name}")
        return _matched_kernel(side, self.marks, np.float64(mass), np.float64(median))

    def immigration(self, name: str, rate: float) -> Any:
        numbers = np.array([rate, self.pace.start, self.pace.span])
        return _matched_immigration(getattr(self.model, name), numbers)

    def shape(self, kernel: Any) -> tuple[float, float]:
        mass, median = np.asarray(_shape_of(kernel, np.float64(self.pace.span)))
        shortest, longest = self.pace.lags[0] / 100, self.pace.span
        return mass, np.clip(np.nan_to_num(median, nan=shortest), shortest, longest)

    def __call__(self, **sides: tuple[float, float]) -> Any:
        """The model with each named kernel at a (mass, median), and the data's mean rate."""
        model = self.model
        changes = {name: self.kernel(name, *shape) for name, shape in sides.items()}
        burst, branching = (sides.get(name, (0.0,))[0] for name in ("ma", "ar"))
        rate = self.pace.rate * max(1 - branching, 0.05)
        if model.background is not None:
            changes["background"], rate = self.immigration("background", rate / 3), rate * 2 / 3
        changes["immigration"] = self.immigration(
            "immigration", rate / (burst + (not model.hidden))
        )
        return replace(model, **changes)


def _filled(model: Any, source: Any) -> Any:
    """`model` with the values of `source` in every part that both have of the same kind."""
    same = {
        name: part
        for name, part in source._parts().items()
        if len({jax.tree.structure(p) for p in (part, getattr(model, name))}) == 1
    }
    return replace(model, **same)


def starts(model: Any, data: Sequence[Any], solve: Solve) -> list[Any]:
    """Starts at several time scales, and at the fits of the models nested in this one."""
    build = _Builder(model, data)
    lags = build.pace.lags
    if model.ma is None and model.ar is None:
        return [build()]
    if not model._filter(data[0]).exact:
        found, simple = [], simplified(model)
        if not hasattr(data[0], "times"):
            simple = replace(simple, ar=model.ar and Exponential())
        for fitted in solve(simple)[:2]:
            shapes = {name: build.shape(k) for name, k in fitted._parts(("ma", "ar")).items()}
            shapes = {name: (max(mass, 0.05), lag) for name, (mass, lag) in shapes.items()}
            start = build(**shapes)
            alive = all(build.shape(k)[0] > 0.05 for k in fitted._parts(("ma", "ar")).values())
            found.append(_filled(start, fitted) if alive else start)
        return found
    if model.ma is None:
        found = [build(ar=(0.5, lag)) for lag in (lags[1], lags[2], lags[0], lags[3])]
        if model._renews or model._ar.latent:
            found += [_filled(found[0], fitted) for fitted in solve(simplified(model))[:1]]
        return found
    if model.ar is None:
        return [build(ma=(2.0, lag)) for lag in (lags[1], lags[2], lags[0])]
    return _two_kernel_starts(model, build, solve)


def _two_kernel_starts(model: Any, build: _Builder, solve: Solve) -> list[Any]:
    """MA and AR can swap the short and the long time scale, so both orders are tried."""
    hawkes, bursts = solve(_without(model, "ma"))[0], solve(_without(model, "ar"))[0]
    lag, burst_lag = build.shape(hawkes.ar)[1], build.shape(bursts.ma)[1]
    slow = build.pace.lags[-1]
    found = [
        build(ma=(3.0, 5 * lag), ar=(0.4, lag / 3)),
        build(ma=(1.0, lag / 5), ar=(0.5, 4 * lag)),
        build(ma=(max(build.shape(bursts.ma)[0], 0.2), burst_lag), ar=(0.4, slow)),
        build(ma=(0.3, build.pace.lags[0]), ar=(0.7, lag)),
        build(ma=(8.0, slow), ar=(0.5, lag / 2)),
    ]
    nothing = np.float64(_NO_MASS)
    found.append(replace(_filled(found[0], bursts), ar=_scaled(found[0].ar, nothing)))
    if not model.hidden:
        nested = replace(_filled(found[0], hawkes), ma=_scaled(found[0].ma, nothing))
        if model.background is not None:
            nested = replace(
                nested, background=build.immigration("background", _NO_MASS * build.pace.rate)
            )
        found.append(nested)
    elif model.background is not None:
        nested = replace(
            _filled(found[0], replace(hawkes, immigration=None)), background=hawkes.immigration
        )
        found.append(replace(nested, ma=_scaled(found[0].ma, nothing)))
    return found


def one_burst_fewer(model: Any, data: Sequence[Any]) -> Any:
    """Where a few large bursts explain the record, each number of them has its own maximum."""
    if model.ma is None or not model.immigration._constant:
        return None
    bursts = float(model.immigration.rate) * sum(record.end - record.start for record in data)
    if not 1.5 < bursts < 8.5 or not _Builder(model, data).shape(model.ma)[0] > 5:
        return None
    share = np.float64((round(bursts) - 1) / bursts)
    fewer = replace(model.immigration, rate=as_array(float(model.immigration.rate) * share))
    return replace(model, immigration=fewer, ma=_scaled(model.ma, 1 / share))


def candidates(model: Any, data: Sequence[Any], solve: Solve) -> list[Any]:
    """The model with each part whose size is left to the data filled in, from coarse to fine."""
    open_parts = {n: p for n, p in model._parts().items() if getattr(p, "_is_open", False)}
    options = {n: p._candidates(data) for n, p in open_parts.items() if n not in ("ma", "ar")}
    if kernels := [name for name in open_parts if name not in options]:
        pilot = replace(model, **{n: o[0] for n, o in options.items()})
        pilot = replace(pilot, **dict.fromkeys(kernels, Exponential()))
        if not pilot._filter(data[0]).exact:
            pilot = simplified(pilot)
        fitted, build = solve(pilot)[0], _Builder(model, data)
        events = round(build.pace.rate * sum(record.end - record.start for record in data))
        for name in kernels:
            scale = build.shape(getattr(fitted, name))[1] / np.log(2)
            options[name] = open_parts[name]._candidates(float(scale), build.pace.span, events)
    # Several open parts are refined together, which keeps the number of fits small.
    return [
        replace(model, **{name: o[min(level, len(o) - 1)] for name, o in options.items()})
        for level in range(max(map(len, options.values()), default=1))
    ]


def in_order(kernel: Any) -> Any:
    """A sum of kernels of one kind with the fastest first; any other kernel as it is."""
    if not isinstance(kernel, Sum) or len({jax.tree.structure(t) for t in kernel.terms}) > 1:
        return kernel
    return replace(kernel, terms=tuple(sorted(kernel.terms, key=lambda t: float(t._time_scale()))))
