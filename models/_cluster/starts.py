"""Starting values for the ARMA family, found from the data in whatever unit they have."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pplx._compiled import compiled
from pplx._parameters import as_array, replace
from pplx.immigration import Constant
from pplx.kernels import Exponential, Sum
from pplx.models._base import Solve
from pplx.models._pace import Pace, pace_of

# A mass that leaves a nested model's likelihood as it is, yet has a logarithm.
_NO_MASS = 1e-13


@compiled
def _shape(kernel: Any, pace: Pace) -> tuple[Any, Any]:
    """A kernel's mass within the window's length, and the median lag of that mass."""
    mass, shortest = kernel._cumulative(pace.span), pace.lags[0] / 100
    median = jnp.nan_to_num(kernel.inverse(mass / 2), nan=shortest)
    return mass, jnp.clip(median, shortest, pace.span)


def _without_bursts(model: Any) -> Any:
    dropped = dict.fromkeys(("ma", "ma_marks", "ma_trend", "background"))
    if model.hidden:
        immigration = model.immigration if model.background is None else model.background
        return replace(model, **dropped, immigration=immigration, hidden=False)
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


def _immigration(part: Any, rate: Any, pace: Pace) -> Any:
    return part._matched(rate, pace.start, pace.span)


@compiled
def _built(model: Any, pace: Pace, shapes: dict[str, Any]) -> Any:
    """The model with each named kernel at a (mass, median), and the data's mean rate."""
    changes = {}
    for name, (mass, median) in shapes.items():
        side = getattr(model, f"_{name}")
        if side.marks is not None and not side.latent:
            mass /= jnp.mean(side.marks._multiplier(pace.marks))
        changes[name] = side.kernel._matched(mass, median)
    burst, branching = (shapes.get(name, (0.0,))[0] for name in ("ma", "ar"))
    rate = pace.rate * jnp.maximum(1 - branching, 0.05)
    if model.background is not None:
        changes["background"], rate = _immigration(model.background, rate / 3, pace), rate * 2 / 3
    rate /= burst + (not model.hidden)
    return replace(model, **changes, immigration=_immigration(model.immigration, rate, pace))


def _each_built(model: Any, pace: Pace, **sides: list[tuple[Any, Any]]) -> list[Any]:
    """`_built` for lists of shapes, traced once."""
    tables = {name: tuple(jnp.array(shapes).T) for name, shapes in sides.items()}
    stacked = jax.vmap(lambda shapes: _built(model, pace, shapes))(tables)
    count = max(map(len, sides.values()))
    return [jax.tree.map(itemgetter(index), stacked) for index in range(count)]


def _filled(model: Any, source: Any) -> Any:
    """`model` with the values of `source` in every part that both have of the same kind."""
    same = {
        name: part
        for name, part in source._parts().items()
        if len({jax.tree.structure(p) for p in (part, getattr(model, name))}) == 1
    }
    return replace(model, **same)


def simpler(model: Any) -> list[Any]:
    """The models nested in this one whose fits make good starts."""
    if model.ar is None:
        return []
    if model.ma is None:
        return [simplified(model)] if model._renews or model._ar.latent else []
    return [_without_bursts(model)]


@compiled
def guesses(model: Any, pace: Pace, fitted: list[Any]) -> list[Any]:
    """Starts at several time scales, and at the fits of the `simpler` models."""
    if model.ma is None and model.ar is None:
        return [_built(model, pace, {})]
    if model.ar is None:
        return _each_built(model, pace, ma=_burst_shapes(pace))
    if model.ma is None:
        found = _each_built(model, pace, ar=[(0.5, pace.lags[i]) for i in (1, 2, 0, 3)])
        return found + [_filled(found[0], each) for each in fitted]
    return _two_kernel_guesses(model, pace, *fitted)


def _burst_shapes(pace: Pace) -> list[tuple[float, Any]]:
    return [(2.0, pace.lags[i]) for i in (1, 2, 0)]


def _two_kernel_guesses(model: Any, pace: Pace, hawkes: Any) -> list[Any]:
    """MA and AR can swap the short and the long time scale, so both orders are tried.

    A part with no mass keeps none, so the last starts lead to the nested models' maxima.
    """
    (mass, lag), fast, slow = _shape(hawkes.ar, pace), pace.lags[0], pace.lags[-1]
    burst, alone = jnp.clip(mass / jnp.maximum(1 - mass, 0.02), 0.2, 30.0), _burst_shapes(pace)
    # Where the Hawkes fit has few immigrants, each may have one vast burst, as long as its gaps.
    # Elsewhere this start repeats the first, and is left out.
    clock = pace.start + pace.span * (np.arange(64) + 0.5) / 64
    immigrants = 1 + pace.span * jnp.mean(hawkes.immigration._rate(clock))
    size = pace.rate * pace.span / immigrants
    vast = (jnp.where(size > 30, size, 3.0), jnp.where(size > 30, 4 * size * fast, 5 * lag))
    shapes = [
        ((3.0, 5 * lag), (0.4, lag / 3)),
        ((1.0, lag / 5), (0.5, 4 * lag)),
        ((burst, 2 * lag), (0.4, slow)),
        ((0.3, fast), (0.7, lag)),
        ((8.0, slow), (0.5, lag / 2)),
        (vast, (0.4, lag / 3)),
        *((each, (_NO_MASS, lag)) for each in alone),
    ]
    found = _each_built(model, pace, ma=[ma for ma, _ in shapes], ar=[ar for _, ar in shapes])
    first = found[0]
    if not model.hidden:
        nested = _filled(first, hawkes)
        if model.background is not None:
            nothing = _immigration(model.background, _NO_MASS * pace.rate, pace)
            nested = replace(nested, background=nothing)
    elif model.background is not None:
        nested = _filled(first, replace(hawkes, immigration=None))
        nested = replace(nested, background=hawkes.immigration)
    else:
        return found
    return [*found, replace(nested, ma=first.ma._scaled(_NO_MASS))]


def starts(model: Any, data: Sequence[Any], solve: Solve) -> list[Any]:
    """The guesses, or for a likelihood from particles, the fits of the nearest exact model."""
    pace = pace_of(data)
    if not model._parts(("ma", "ar")) or model._filter(data[0]).exact:
        return guesses(model, pace, [solve(each)[0] for each in simpler(model)])
    found, simple = [], simplified(model)
    if not hasattr(data[0], "times"):
        simple = replace(simple, ar=model.ar and Exponential())
    for fitted in solve(simple)[:2]:
        shapes = {name: _shape(k, pace) for name, k in fitted._parts(("ma", "ar")).items()}
        alive = all(float(mass) > 0.05 for mass, _ in shapes.values())
        start = _built(model, pace, {n: (np.maximum(m, 0.05), t) for n, (m, t) in shapes.items()})
        found.append(_filled(start, fitted) if alive else start)
    return found


def other_bursts(model: Any, data: Sequence[Any], lower: bool) -> list[Any]:
    """Where large bursts explain the record, there are other maxima with larger ones.

    A few bursts may be one too many, and a vast one can pass for several at the same time. It can
    also pass for a small and brief one, which AR offspring multiply and draw out. With `lower`,
    there is also a start with one burst more.
    """
    pace, rate = pace_of(data), float(model.immigration.rate)
    bursts = rate * sum(record.end - record.start for record in data)
    if not bursts > 0.5 or not (size := float(_shape(model.ma, pace)[0])) > 5:
        return []
    count, vast = round(bursts), size > 30
    beside = {count - 1, count + 1 if lower else 0} if count <= 8 else set()
    numbers = {*beside, count // 2 if vast else 0} - {0}
    found = [
        replace(
            model,
            immigration=replace(model.immigration, rate=as_array(rate * number / bursts)),
            ma=model.ma._scaled(np.float64(bursts / number)),
        )
        for number in sorted(numbers)
    ]
    if vast and model.ar is not None:
        mass, delay = map(float, _shape(model.ar, pace))
        generations = 1 / (1 - min(mass, 0.98))
        lag = float(_shape(model.ma, pace)[1]) + (generations - 1) * delay
        for factor in (0.05, 5.0) if generations > 2 else ():
            shapes = {"ma": (0.7 * size * generations, lag), "ar": (0.3, factor * lag)}
            built = _built(model, pace, jax.tree.map(np.float64, shapes))
            found.append(replace(built, immigration=model.immigration))
    return found


def candidates(model: Any, data: Sequence[Any], solve: Solve) -> list[Any]:
    """The model with each part whose size is left to the data filled in, from coarse to fine."""
    open_parts = {n: p for n, p in model._parts().items() if getattr(p, "_is_open", False)}
    options = {n: p._candidates(data) for n, p in open_parts.items() if n not in ("ma", "ar")}
    if kernels := [name for name in open_parts if name not in options]:
        pilot = replace(model, **{n: o[0] for n, o in options.items()})
        pilot = replace(pilot, **dict.fromkeys(kernels, Exponential()))
        if not pilot._filter(data[0]).exact:
            pilot = simplified(pilot)
        fitted, pace = solve(pilot)[0], pace_of(data)
        events = round(pace.rate * sum(record.end - record.start for record in data))
        for name in kernels:
            scale = _shape(getattr(fitted, name), pace)[1] / np.log(2)
            options[name] = open_parts[name]._candidates(float(scale), pace.span, events)
    # Several open parts are refined together, which keeps the number of fits small.
    return [
        replace(model, **{name: o[min(level, len(o) - 1)] for name, o in options.items()})
        for level in range(max(map(len, options.values()), default=1))
    ]


def in_order(kernel: Any) -> Any:
    """A sum of kernels with those of one kind the fastest first; any other kernel as it is."""
    if not isinstance(kernel, Sum):
        return kernel
    kinds: list[object] = [jax.tree.structure(term) for term in kernel.terms]
    ranked = sorted(zip(kinds, kernel.terms, strict=True), key=lambda x: float(x[1]._time_scale()))
    queues = {kind: iter([term for own, term in ranked if own == kind]) for kind in kinds}
    return replace(kernel, terms=tuple(next(queues[kind]) for kind in kinds))
