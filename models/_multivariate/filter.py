"""The intensities of all types. They are linear in the immigration rates and the masses."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pplx._data import PaddedEvents
from pplx._numerics import Required, Truncation, fused, merge, on_cpu
from pplx._parameters import parameters, with_values
from pplx._types import Key
from pplx.immigration import Immigration
from pplx.kernels import Exponential, Kernel
from pplx.models._base.typed import TypedFilter
from pplx.models._filter import Design, Filtered, Score
from pplx.models._multivariate import pairs
from pplx.models._multivariate.parts import MultivariateParts

_Sums = tuple[list[Array], Required]  # intensities, compensators and integrals over the window
_Arrays = tuple[Array, ...]
_Jumps = Float[Array, "types terms"]  # each target's immigration rate, then its jump by source


def _one_pass(weights: _Jumps, rate: Array, padded: PaddedEvents, gradient: bool) -> _Arrays:
    """Under one exponential decay, the sum of the log intensities and its two derivatives.

    The state is a level for each source. The derivatives are carried forward with it, so no array
    has both a row for each event and a column for each type.
    """
    terms = jnp.arange(weights.shape[1])

    def step(state: _Arrays, row: _Arrays) -> tuple[_Arrays, Array]:
        (levels, lagged, by_weight, by_rate), (decay, gap, kind, occurred, scored) = state, row
        levels = jnp.where(terms == 0, 1.0, decay * levels)
        own = lax.dynamic_index_in_dim(weights, kind, keepdims=False)
        intensity = jnp.where(scored, jnp.sum(own * levels), 1.0)
        if gradient:
            lagged, inverse = decay * lagged + (terms > 0) * gap * levels, scored / intensity
            sums = lax.dynamic_index_in_dim(by_weight, kind, keepdims=False) + inverse * levels
            by_weight = lax.dynamic_update_index_in_dim(by_weight, sums, kind, 0)
            by_rate -= inverse * own * lagged
        return (levels + (occurred & (terms == kind + 1)), lagged, by_weight, by_rate), intensity

    zero, decays = jnp.zeros(len(terms)), jnp.exp(-rate * padded.gaps)
    rows = (decays, padded.gaps, padded.columns["types"], padded.occurred, padded.scored)
    start: _Arrays = (zero, zero, jnp.zeros_like(weights), zero)
    state, intensities = fused(lambda: lax.scan(step, start, rows))
    return jnp.sum(jnp.log(intensities)), *state[2:]


@jax.custom_jvp
def typed_logs(weights: _Jumps, rate: Array, padded: PaddedEvents) -> Array:
    """The sum over the events of the log intensity of their own type."""
    return _one_pass(weights, rate, padded, gradient=False)[0]


@typed_logs.defjvp
def _jvp(primals: tuple[_Jumps, Array, PaddedEvents], tangents: _Arrays) -> tuple[Array, Array]:
    logs, by_weight, by_rate = _one_pass(*primals, gradient=True)
    return logs, jnp.sum(by_weight * tangents[0]) + jnp.sum(by_rate) * tangents[1]


def source_levels(rate: Array, padded: PaddedEvents, types: int) -> Float[Array, "rows terms"]:
    """For each row a one, and then each source's sum of `rate * exp(-rate * lag)`."""
    terms = jnp.arange(types + 1)

    def step(levels: Array, row: _Arrays) -> tuple[Array, Array]:
        levels = jnp.where(terms == 0, 1.0, row[0] * levels)
        return levels + rate * (row[2] & (terms == row[1] + 1)), levels

    rows = (jnp.exp(-rate * padded.gaps), padded.columns["types"], padded.occurred)
    return fused(lambda: lax.scan(step, jnp.zeros(types + 1), rows)[1])


class _Share(NamedTuple):
    """What the immigration, or one term of the kernel, contributes."""

    design: Design
    intensity: Float[Array, "rows types"]
    compensator: Float[Array, "rows types"]
    required: Required


def level_of(part: Immigration) -> str | None:
    """The one number to which an immigration is proportional, if it has one."""
    level = parameters(part).get(part.level_name)
    return part.level_name if level is not None and not level.value.ndim else None


def _immigration(
    model: MultivariateParts, padded: PaddedEvents, is_type: Array, sizes: Truncation
) -> _Share:
    required: Required = {}
    if isinstance(model.immigration, tuple):
        bases, levels = [], []
        for part in model.immigration:
            name = level_of(part)
            levels.append(1.0 if name is None else parameters(part)[name].value)
            unit = with_values(part, {name: jnp.ones(())} if name else {})
            bases.append(unit.along_rows(padded, sizes))
        rates = jnp.array(levels)
        shapes, areas, totals = (jnp.stack(x, axis=-1) for x in list(zip(*bases, strict=True))[:3])
        own, required = jnp.sum(shapes * is_type, axis=1), merge(*(x.required for x in bases))
    else:
        rates, own = model.immigration.rate, jnp.ones_like(padded.gaps)
        shapes, areas = own[:, None], padded.gaps[:, None]
        totals = jnp.full_like(rates, padded.span)
    design = Design(own[:, None], totals[:, None], rates[:, None])
    return _Share(design, shapes * rates, areas * rates, required)


def _excitation(term: Kernel, padded: PaddedEvents, is_type: Array, sizes: Truncation) -> _Share:
    types, _, bins = pairs.amplitudes(term).shape
    weights = pairs.amplitudes(term).reshape(types, -1)
    parents = is_type * padded.occurred[:, None]

    def from_all_sources(target: Array | int) -> _Sums:
        """The kernels' sums at unit amplitude, with a last axis of sources and bins."""

        def one(source: Array, parents: Array, unit: Array) -> _Sums:
            kernel = pairs.of_pair(term, target, source, unit)
            *sums, required = kernel.sum_over_past(padded, parents, sizes)
            return [*sums, parents @ kernel.integrate_over_window(padded)], required

        def by_source(unit: Array) -> _Sums:
            return jax.vmap(one, (0, 1, None), (-1, 0))(jnp.arange(types), parents, unit)

        # Mapping over a single bin would hide that the sources share one kernel.
        if bins == 1:
            return by_source(jnp.ones(1))
        sums, required = jax.vmap(by_source, 0, (-1, 0))(jnp.eye(bins))
        return [x.reshape(*x.shape[:-2], -1) for x in sums], required

    if pairs.variety(term)[0] == 1:
        (sums, areas, totals), required = from_all_sources(0)
        design = Design(sums, jnp.broadcast_to(totals, weights.shape), weights)
        return _Share(design, sums @ weights.T, areas @ weights.T, merge(required))

    # One target at a time, so that memory grows with the types and not with their square.
    @jax.checkpoint
    def step(own: Array, target: Array) -> tuple[Array, tuple[Array, Array, Array, Required]]:
        (sums, areas, totals), required = from_all_sources(target)
        own += jnp.where((jnp.asarray(padded.columns["types"]) == target)[:, None], sums, 0.0)
        return own, (sums @ weights[target], areas @ weights[target], totals, required)

    own = jnp.zeros((len(parents), weights.shape[1]))
    own, (intensity, compensator, totals, required) = lax.scan(step, own, jnp.arange(types))
    return _Share(Design(own, totals, weights), intensity.T, compensator.T, merge(required))


def _shares(
    model: MultivariateParts, padded: PaddedEvents, sizes: Truncation
) -> tuple[list[_Share], Array]:
    is_type = jax.nn.one_hot(padded.columns["types"], model.count_types(), dtype=float)
    shares = [_excitation(term, padded, is_type, sizes) for term in model.ar.split_terms()]
    return [_immigration(model, padded, is_type, sizes), *shares], is_type


def _markov_parameters(model: MultivariateParts) -> tuple[Array, Array, Array] | None:
    """The rates, masses and decay, if one loop serves. An accelerator does better with a tree."""
    ar, immigration = model.ar, model.immigration
    if type(ar) is not Exponential or isinstance(immigration, tuple) or ar.scale.ndim:
        return None
    return (immigration.rate, ar.mass, 1 / ar.scale) if on_cpu() else None


def _markov_totals(model: MultivariateParts, padded: PaddedEvents) -> Float[Array, " terms"]:
    unit, zeros = pairs.of_pair(model.ar, 0, 0, jnp.ones(1)), jnp.zeros(model.count_types())
    shares = unit.integrate_over_window(padded) * padded.occurred
    return jnp.append(padded.span, zeros.at[padded.columns["types"]].add(shares))


class MultivariateFilter(TypedFilter[MultivariateParts]):
    """Sums each pair's kernel over the past."""

    name: ClassVar[str] = "exact sum over the past"

    def run(
        self, model: MultivariateParts, padded: PaddedEvents, sizes: Truncation, key: Key
    ) -> Filtered:
        shares, is_type = _shares(model, padded, sizes)
        designs, intensities, compensators, required = zip(*shares, strict=True)
        intensity, compensator = (jnp.stack(x).sum(axis=0) for x in (intensities, compensators))
        own = [
            jnp.sum(jnp.where(padded.scored[:, None], d.features, 0.0) * (is_type @ d.weights), 1)
            for d in designs
        ]
        parts = {"immigration": intensities[0], "ar": sum(intensities[1:])}
        typed = model.process_traits().labels is not None
        return Filtered(
            intensity=intensity.sum(axis=1),
            compensator=compensator.sum(axis=1),
            required=merge(*required),
            own=sum(own[1:], own[0]),
            total=jnp.asarray(sum(jnp.sum(design.totals * design.weights) for design in designs)),
            parts=parts if typed else {name: part[:, 0] for name, part in parts.items()},
            by_type=(intensity, compensator) if typed else None,
        )

    def score(
        self, model: MultivariateParts, padded: PaddedEvents, sizes: Truncation, key: Key
    ) -> Score:
        if (markov := _markov_parameters(model)) is None:
            return super().score(model, padded, sizes, key)
        rates, masses, decay = markov
        logs = typed_logs(jnp.column_stack([rates, masses * decay]), decay, padded)
        total = jnp.sum(jnp.column_stack([rates, masses]) * _markov_totals(model, padded))
        return Score(logs - total, jnp.zeros(()), {})


def design(model: MultivariateParts, padded: PaddedEvents, sizes: Truncation) -> Design:
    """The features in which the intensities are linear."""
    if (markov := _markov_parameters(model)) is not None:
        weights = jnp.column_stack(markov[:2])
        totals = jnp.broadcast_to(_markov_totals(model, padded), weights.shape)
        return Design(source_levels(markov[2], padded, len(weights)), totals, weights)
    designs = [share.design for share in _shares(model, padded, sizes)[0]]
    return Design(*(jnp.concatenate(x, axis=1) for x in zip(*designs, strict=True)))
