"""Starting values for the ARMA family, found from the data in whatever unit they have."""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from pplx._compiled import compiled
from pplx._data import Record, counts_in, observed_time
from pplx._numerics import Curve
from pplx._parameters import as_array, replace
from pplx._types import Scalar
from pplx.immigration import Constant
from pplx.kernels import Exponential, Kernel
from pplx.marks._observed import Marks
from pplx.models._arma.parts import ARMAParts, SomeImmigration
from pplx.models._base.time_scales import TimeScales, time_scales

# A mass that leaves a nested model's likelihood as it is, yet has a logarithm.
_NO_MASS = 1e-13

M = TypeVar("M", bound=ARMAParts)
# A kernel's mass and its median lag.
Shape: TypeAlias = tuple[ArrayLike, ArrayLike]


@compiled
def _shape(kernel: Kernel, scales: TimeScales) -> tuple[Scalar, Scalar]:
    """A kernel's mass within the window's length, and the median lag of that mass."""
    mass, shortest = kernel.integral_to(jnp.asarray(scales.span)), scales.lags[0] / 100
    median = jnp.nan_to_num(kernel.inverse(mass / 2), nan=shortest)
    return mass, jnp.clip(median, shortest, scales.span)


def simplified(model: M) -> M:
    """The nearest model with an exact likelihood."""
    immigration = Constant() if model.is_renewal else model.immigration
    marks = None if model.ar_term.latent else model.ar_marks
    return replace(model, immigration=immigration, ma=model.ma and Exponential(), ar_marks=marks)


def _immigration(part: SomeImmigration, rate: ArrayLike, scales: TimeScales) -> Curve:
    return part.matched_to(*map(jnp.asarray, (rate, scales.start, scales.span)))


@compiled
def _built(model: M, scales: TimeScales, shapes: Mapping[str, Shape]) -> M:
    """The model with each named kernel at a (mass, median), and the data's mean rate."""
    changes: dict[str, Curve] = {}
    for name, shape in shapes.items():
        term, (mass, median) = model.excitation_of(name), map(jnp.asarray, shape)
        if isinstance(term.marks, Marks) and term.marks.column == "marks":
            mass /= jnp.mean(term.marks.multiplier(jnp.asarray(scales.marks)))
        changes[name] = term.kernel.matched_to(mass, median)
    burst, branching = (shapes.get(name, (0.0,))[0] for name in ("ma", "ar"))
    rate = scales.rate * jnp.maximum(1 - branching, 0.05)
    if model.background is not None:
        changes["background"], rate = _immigration(model.background, rate / 3, scales), rate * 2 / 3
    rate /= burst + (not model.hidden)
    return replace(model, **changes, immigration=_immigration(model.immigration, rate, scales))


def _each_built(model: M, scales: TimeScales, **shapes_of: list[Shape]) -> list[M]:
    """`_built` for lists of shapes, traced once."""
    tables = {name: tuple(jnp.array(shapes).T) for name, shapes in shapes_of.items()}
    stacked = jax.vmap(lambda shapes: _built(model, scales, shapes))(tables)
    count = max(map(len, shapes_of.values()))
    return [jax.tree.map(itemgetter(index), stacked) for index in range(count)]


def _filled(model: M, source: ARMAParts) -> M:
    """`model` with the values of `source` in every part that both have of the same kind."""
    parts, kind = source.present_parts().items(), jax.tree.structure
    same = {name: x for name, x in parts if len({kind(x), kind(getattr(model, name))}) == 1}
    return replace(model, **same)


@compiled
def guesses(model: M, scales: TimeScales, fitted: list[M]) -> list[M]:
    """Starts at several time scales, and at the fits of the `nested_models`."""
    if model.ma is None and model.ar is None:
        return [_built(model, scales, {})]
    bursts: list[Shape] = [(2.0, scales.lags[i]) for i in (1, 2, 0)]
    if model.ar is None:
        return _each_built(model, scales, ma=bursts)
    if model.ma is None:
        found = _each_built(model, scales, ar=[(0.5, scales.lags[i]) for i in (1, 2, 0, 3)])
        return found + [_filled(found[0], each) for each in fitted]
    return _two_kernel_guesses(model, scales, bursts, *fitted)


def _two_kernel_guesses(model: M, scales: TimeScales, alone: list[Shape], hawkes: M) -> list[M]:
    """MA and AR can swap the short and the long time scale, so both orders are tried.

    A part with no mass keeps none, so the last starts lead to the nested models' maxima.
    """
    (mass, lag), fast, slow = _shape(hawkes.ar_term.kernel, scales), scales.lags[0], scales.lags[-1]
    burst = jnp.clip(mass / jnp.maximum(1 - mass, 0.02), 0.2, 30.0)
    # Where the Hawkes fit has few immigrants, each may have one vast burst, as long as its gaps.
    # Elsewhere this start repeats the first, and is left out.
    clock = scales.start + scales.span * (np.arange(64) + 0.5) / 64
    immigrants = 1 + scales.span * jnp.mean(hawkes.immigration.intensity_at(clock))
    size = scales.rate * scales.span / immigrants
    vast = (jnp.where(size > 30, size, 3.0), jnp.where(size > 30, 4 * size * fast, 5 * lag))
    shapes: list[tuple[Shape, Shape]] = [
        ((3.0, 5 * lag), (0.4, lag / 3)),
        ((1.0, lag / 5), (0.5, 4 * lag)),
        ((burst, 2 * lag), (0.4, slow)),
        ((0.3, fast), (0.7, lag)),
        ((8.0, slow), (0.5, lag / 2)),
        (vast, (0.4, lag / 3)),
        *((each, (_NO_MASS, lag)) for each in alone),
    ]
    found = _each_built(model, scales, ma=[ma for ma, _ in shapes], ar=[ar for _, ar in shapes])
    first = found[0]
    if not model.hidden:
        nested = _filled(first, hawkes)
        if model.background is not None:
            nothing = _immigration(model.background, _NO_MASS * scales.rate, scales)
            nested = replace(nested, background=nothing)
    elif model.background is not None:
        nested = _filled(first, replace(hawkes, immigration=None))
        nested = replace(nested, background=hawkes.immigration)
    else:
        return found
    return [*found, replace(nested, ma=first.ma_term.kernel.scaled_by(_NO_MASS))]


def _has_exact_starts(model: ARMAParts, data: Sequence[Record]) -> bool:
    return not model.present_kernels() or model.filter_for(data[0]).exact


def nested_models(model: M, data: Sequence[Record]) -> list[M]:
    """The models whose fits make good starts. For particles, that is the nearest exact model."""
    if not _has_exact_starts(model, data):
        exact = simplified(model)
        return [replace(exact, ar=model.ar and Exponential()) if counts_in(data) else exact]
    if model.ar is None:
        return []
    if model.ma is None:
        return [simplified(model)] if model.is_renewal or model.ar_term.latent else []
    hawkes = replace(model, ma=None, ma_marks=None, ma_trend=None, background=None, hidden=False)
    if model.hidden and model.background is not None:
        return [replace(hawkes, immigration=model.background)]
    return [hawkes]


def initial_values(model: M, data: Sequence[Record], nested: Sequence[list[M]]) -> list[M]:
    """`guesses`; or for a likelihood from particles, starts at the maxima of the exact model."""
    scales, found = time_scales(data), []
    if _has_exact_starts(model, data):
        return guesses(model, scales, [maxima[0] for maxima in nested])
    for fitted in nested[0][:2]:
        shapes = {name: _shape(k, scales) for name, k in fitted.present_kernels().items()}
        alive = all(float(mass) > 0.05 for mass, _ in shapes.values())
        start = _built(model, scales, {n: (np.maximum(m, 0.05), t) for n, (m, t) in shapes.items()})
        found.append(_filled(start, fitted) if alive else start)
    return found


def other_bursts(model: M, data: Sequence[Record], lower: bool) -> list[M]:
    """Where large bursts explain the record, there are other maxima with larger ones.

    A few bursts may be one too many, and a vast one can pass for several at the same time. It can
    also pass for a small and brief one, which AR offspring multiply and draw out. With `lower`,
    there is also a start with one burst more.
    """
    scales, rate = time_scales(data), float(model.constant_immigration_rate())
    bursts, ma = rate * observed_time(data), model.ma_term.kernel
    if not bursts > 0.5 or not (size := float(_shape(ma, scales)[0])) > 5:
        return []
    count, vast = round(bursts), size > 30
    beside = {count - 1, count + 1 if lower else 0} if count <= 8 else set()
    numbers = {*beside, count // 2 if vast else 0} - {0}
    found = []
    for number in sorted(numbers):
        immigration = replace(model.immigration, rate=as_array(rate * number / bursts))
        scaled = ma.scaled_by(np.float64(bursts / number))
        found.append(replace(model, immigration=immigration, ma=scaled))
    if vast and model.ar is not None:
        mass, delay = map(float, _shape(model.ar, scales))
        generations = 1 / (1 - min(mass, 0.98))
        lag = float(_shape(ma, scales)[1]) + (generations - 1) * delay
        for factor in (0.05, 5.0) if generations > 2 else ():
            shapes = {"ma": (0.7 * size * generations, lag), "ar": (0.3, factor * lag)}
            built = _built(model, scales, jax.tree.map(np.float64, shapes))
            found.append(replace(built, immigration=model.immigration))
    return found
