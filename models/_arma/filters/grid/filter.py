"""The grid filter: what each row does to the expected number of offspring still to come.

The grid replaces the exact filter on pending offspring, and is checked on a finer one.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float

from pplx._data import PaddedEvents
from pplx._numerics import Truncation, decayed_sums, gauss_nodes, merge
from pplx._numerics.xla import fused, log, scatter_windows
from pplx._parameters import replace
from pplx._types import Key, Rows, Scalar
from pplx.models._arma.filters.grid.backward import Jumps, Terms, log_likelihood
from pplx.models._arma.filters.grid.nodes import Grid
from pplx.models._arma.filters.grid.sampling import draw_immigrants
from pplx.models._arma.filters.observed import ObservedIntensity
from pplx.models._arma.filters.pending import PendingOffspringFilter, Pmf, pending_filtered
from pplx.models._arma.parts import ARMAParts, has_latent_values
from pplx.models._filter import Filtered, Score, checked_by_doubling

# Stand in for zero where a logarithm is taken, and where one is divided by.
_LEAST_RATE, _LEAST_MASS = 1e-250, 1e-100
# The error of a log-likelihood that need not be reported with it.
_NEGLIGIBLE = 1e-4
# The least by which a finer grid cuts the error. It is usually a hundred or more.
_GAIN = 10.0
_FIRST_BIN = 1e-10  # offspring, up to which all points share the first bin


def suits_grid(model: ARMAParts, labelled: bool) -> bool:
    """Whether the jumps of a model with one exponential scale need at most a simple quadrature."""
    plain = model.ma_marks is None and model.ma_trend is None and model.immigration.is_constant
    return not labelled and (plain or not model.hidden)


def _state_unit(model: ARMAParts) -> Array:
    """The expected number of offspring that the state 1 stands for."""
    both = model.ma is not None and model.ar_term.latent
    mass = model.pending_offspring_term().exponential.mass
    return mass + (model.ar_term.exponential.mass if both else 0.0) + _LEAST_MASS


def _parents(known: ObservedIntensity, name: str, nodes: int) -> Jumps:
    """The jumps of the MA or the AR parents that are in the record."""
    model, padded, term = known.model, known.padded, known.model.excitation_of(name)
    blank = jnp.zeros((len(padded.times), 1))
    if not (term.varies or term.latent or model.ar_term.latent):
        return Jumps(blank, None, True)
    marks, log_weights = term.latent_marks.quadrature(nodes // 4) if term.latent else (1.0, 0.0)
    weights = term.weights(padded)[:, None] if term.varies else blank + 1
    sizes = weights * marks * (term.exponential.mass / _state_unit(model))
    return Jumps(blank + log_weights, sizes, not term.varies)


def _quadrature_over_mass(mass: Array, elapsed: Array, order: int) -> tuple[Array, Array]:
    """A rule for the integral of `exp(-b) f(b)`, over the kernel's integral `b` up to `elapsed`.

    Its nodes are even in `log(1 + b)`. Returns them with the logs of their weights.
    """
    reach = jnp.log1p(-mass * jnp.expm1(-elapsed))
    logs, weights = gauss_nodes(jnp.zeros_like(reach), reach, order)
    integrals = jnp.expm1(logs)
    return integrals, log(jnp.maximum(weights, _LEAST_RATE)) + logs - integrals


def _first_offspring(known: ObservedIntensity, nodes: int) -> Jumps:
    """A hidden immigrant's first offspring acts as an immigrant that adds what is left of a burst.

    One that comes when the kernel's integral is `b` has the rate `immigration * exp(-b) db`.
    """
    kernel, times = known.model.ma_term.exponential, known.padded.times
    elapsed = (times - times[0]) / kernel.scale
    integrals, log_weights = _quadrature_over_mass(kernel.mass, elapsed, nodes // 8)
    return Jumps(log_weights, (kernel.mass - integrals) / _state_unit(known.model), False)


def _expected_first_offspring(model: ARMAParts, duration: Array, nodes: int) -> Array:
    """The number of hidden immigrants that have an offspring within this time of the onset."""
    mass, scale = model.ma_term.exponential.mass + _LEAST_MASS, model.ma_term.exponential.scale
    integrals, log_weights = _quadrature_over_mass(mass, duration / scale, min(nodes // 2, 128))
    waiting = jnp.exp(log_weights) @ (jnp.expm1(integrals - mass) / (integrals - mass))
    return model.constant_immigration_rate() * (-duration * jnp.expm1(-mass) - scale * waiting)


def _terms_of(known: ObservedIntensity, nodes: int) -> Terms:
    """The terms, with quadratures that refine with the grid. Probes get those of no change."""
    model, padded = known.model, known.padded
    occurred, scale = padded.occurred, model.pending_offspring_scale()
    rate = known.immigration * (known.ma_share if model.hidden else known.may_immigrate)
    steady = known.background + known.ar
    immigrant = None
    if model.ma is None:
        steady += rate
    else:
        jumps = _first_offspring(known, nodes) if model.hidden else _parents(known, "ma", nodes)
        log_rate = jnp.where(occurred, log(jnp.maximum(rate, _LEAST_RATE)), -1e30)
        immigrant = Jumps(jumps.log_weights + log_rate[:, None], jumps.sizes, jumps.shared)
    exponent, birth = padded.gaps / scale, occurred * known.ma_share * (_state_unit(model) / scale)
    event = _parents(known, "ar", nodes) if model.ar_term.latent else None
    return Terms(occurred, exponent, jnp.where(occurred, steady, 1.0), birth, immigrant, event)


def _is_possible(known: ObservedIntensity) -> Array:
    """Whether every event has a cause, which the stand-ins for zero would hide."""
    model, padded = known.model, known.padded
    rows, rate = jnp.arange(len(padded.times)), known.immigration
    if model.hidden:
        rate *= (model.ma_term.exponential.mass > 0) & (padded.times > padded.times[0])
    caused = padded.occurred & (rate + known.background + known.ar > 0)
    fertile = padded.occurred & ((rate > 0) | model.ar_term.latent)
    fertile &= _state_unit(model) > _LEAST_MASS
    first_parent = jnp.min(jnp.where(fertile, rows, len(rows)))
    return jnp.all(caused | ~padded.occurred | (rows > first_parent))


def _highest_state(model: ARMAParts, padded: PaddedEvents, terms: Terms) -> Array:
    """A state that the posterior hardly exceeds, whichever events are immigrants.

    The state is at most the decayed sum of all jumps. And offspring that are pending are seen, so
    it is not much above the decayed count of events, or a few jumps.
    """
    model, terms = lax.stop_gradient((model, terms))
    scale, occurred = model.pending_offspring_scale(), 1.0 * padded.occurred
    largest = jnp.max(occurred * sum(j.amounts().max(axis=1) for j in terms.jumps().values()))
    count = 1 + jnp.max(decayed_sums(padded.gaps, occurred, 1 / scale))
    seen = (20 + 4 * count * (1 + scale / padded.longest_lag)) / _state_unit(model)
    return jnp.minimum(count * largest, seen + 2.5 * largest) + _LEAST_MASS


def _on_nodes(known: ObservedIntensity, nodes: int, end: Array) -> tuple[Grid, Terms]:
    """The grid, and the terms with each parent's compensator up to `end`."""
    model, padded, terms = known.model, known.padded, _terms_of(known, nodes)
    grid = Grid.reaching(nodes, _highest_state(model, padded, terms))
    left = jnp.maximum(end - padded.times, 0.0) / model.pending_offspring_scale()
    return grid, terms.compensated(-_state_unit(model) * jnp.expm1(-left))


def draw_on_grid(known: ObservedIntensity, nodes: int, draws: int, key: Key) -> tuple[Array, Array]:
    """`draw_immigrants` for a record, which may have labels."""
    rates = {
        name: getattr(known, name) * known.may_descend for name in ("background", "ar", "ma_share")
    }
    return draw_immigrants(
        *_on_nodes(known._replace(**rates), nodes, known.padded.span), draws, key
    )


class Points(NamedTuple):
    """A distribution of the expected number of offspring still to come."""

    weights: Float[Array, " points"]
    pending: Float[Array, " points"]


def _position(pending: Array) -> Array:
    """Bins are even in this: in the log for few offspring, in standard deviations for many."""
    return log(1 + pending / _FIRST_BIN) + jnp.sqrt(pending)


def _merged(points: Points, bins: int, highest: Array) -> Points:
    weights, pending = points
    position = jnp.minimum(_position(pending) * (bins / _position(highest)), bins - 1)
    powers = jnp.stack([jnp.ones_like(pending), pending, pending**2], axis=1)
    sums = scatter_windows(weights, 3 * position.astype(jnp.int32), powers, 3 * bins).reshape(-1, 3)
    total = jnp.where(sums[:, 0] > 1e-280, sums[:, 0], jnp.inf)
    mean = sums[:, 1] / total
    spread = jnp.sqrt(jnp.clip(sums[:, 2] / total - mean**2, 0.0, mean**2))
    return Points(jnp.tile(sums[:, 0] / 2, 2), jnp.concatenate([mean - spread, mean + spread]))


def _jumped(points: Points, jumps: Jumps, unit: Array) -> Points:
    weights = jnp.exp(jumps.log_weights)[:, None] * points.weights
    return Points(weights.ravel(), (unit * jumps.amounts()[:, None] + points.pending).ravel())


def _filter_points(
    terms: Terms, unit: Array, highest: Array, bins: int
) -> tuple[Points, tuple[Rows, Rows]]:
    """The last distribution; and at each row the mean pending, and the gap's compensator.

    The law of the state given the past is kept as weighted points. A gap decays and reweights them
    exactly. An event multiplies their number, so they are then merged: those in each bin become two
    points with the same weight, mean and variance.
    """

    def step(before: Points, row: Terms) -> tuple[Points, tuple[Array, Array]]:
        exposure = -before.pending * jnp.expm1(-row.exponent)
        least = jnp.min(jnp.where(before.weights > 0, exposure, jnp.inf))
        weights = before.weights * jnp.exp(jnp.minimum(least - exposure, 0.0))
        survival = weights.sum()
        waited = Points(weights / survival, before.pending * jnp.exp(-row.exponent))
        rate = row.steady + row.birth / unit * waited.pending
        after = waited._replace(weights=waited.weights * rate)
        if row.immigrant is not None:
            after = Points(*map(jnp.append, after, _jumped(waited, row.immigrant, unit)))
        after = _merged(after, bins, highest)
        if row.event is not None:
            after = _merged(_jumped(after, row.event, unit), bins, highest)
        after = after._replace(weights=after.weights / after.weights.sum())
        after = Points(*(jnp.where(row.occurred, *x) for x in zip(after, waited, strict=True)))
        return after, (waited.weights @ waited.pending, least - jnp.log(survival))

    empty = Points(jnp.asarray(jnp.arange(2 * bins) == 0, float), jnp.zeros(2 * bins))
    return fused(lambda: lax.scan(step, empty, terms))


def _affordable(padded: PaddedEvents, sizes: Truncation) -> bool:
    """Whether the exact filter, whose cost is the square of its states, ends in seconds."""
    few = sizes.states <= 1024 and len(padded.times) * sizes.states**2 <= 2**32
    return few or sizes.states <= 256 or sizes.exact == "always"


class GridFilter(PendingOffspringFilter):
    """Scores a record on the grid. The exact filter serves the rest while that is affordable."""

    history: bool = eqx.field(static=True, default=False)

    name: ClassVar[str] = "grid filter on pending offspring"

    def search_sizes(self, model: ARMAParts, events: float) -> Truncation:
        # For little work, a finer grid costs less than compiling for a second one would.
        return Truncation() if has_latent_values(model) or events > 3000 else Truncation(grid=256)

    def score_given(self, known: ObservedIntensity, sizes: Truncation, key: Key) -> Score:
        if sizes.exact != "never" and _affordable(known.padded, sizes):
            return super().score_given(known, sizes, key)
        value = self._on_grid(known, sizes.grid)
        if not sizes.check:
            return Score(value, jnp.zeros(()), known.required)
        # Fewer sizes mean less compiling, so a cheap grid is refined in longer steps.
        factor = 2 if has_latent_values(known.model) or sizes.grid >= 1024 else 4
        fine = self._on_grid(known, factor * sizes.grid)
        error = lax.stop_gradient(jnp.where(fine == value, 0.0, jnp.abs(fine - value))) / _GAIN
        # What an error costs the estimate is its square over the information.
        allowed = _NEGLIGIBLE * jnp.sqrt(jnp.maximum(jnp.sum(known.padded.scored), 100) / 2000)
        needed = jnp.where(error > allowed, factor, 1) * sizes.grid
        variance = jnp.where(error > _NEGLIGIBLE, error, 0.0) ** 2
        return Score(fine, variance, merge(known.required, {"grid": needed}))

    def _on_grid(self, known: ObservedIntensity, nodes: int) -> Scalar:
        """The likelihood given a history is that of the whole record over that of the history."""
        model, padded = known.model, known.padded

        def up_to(end: Array, padded: PaddedEvents) -> Array:
            value = log_likelihood(*_on_nodes(known._replace(padded=padded), nodes, end))
            if model.hidden:
                value -= _expected_first_offspring(model, end - padded.times[0], nodes)
            return value

        if model.hidden:
            known = known._replace(total=known.total - known.immigration[0] * padded.span)
        value = up_to(padded.span, padded) - known.total
        if self.history:
            history = replace(padded, occurred=padded.occurred & ~padded.inside)
            value -= up_to(jnp.zeros(()), history)
        return jnp.where(_is_possible(known), value, -jnp.inf)

    def complete(self, known: ObservedIntensity, sizes: Truncation, key: Key) -> Filtered:
        model, padded = known.model, known.padded
        if model.hidden or _affordable(padded, sizes):
            return super().complete(known, sizes, key)

        def run(sizes: Truncation) -> Filtered:
            terms, unit = _terms_of(known, sizes.grid), _state_unit(model)
            highest = unit * _highest_state(model, padded, terms)
            state, (pending, waited) = _filter_points(terms, unit, highest, 4 * sizes.grid)
            return pending_filtered(known, pending, waited)._replace(state=state)

        return checked_by_doubling(run, padded, sizes, "grid", tolerances=(0.05, 2e-3))

    def draw_pending(self, state: Pmf | Points, key: Key) -> Array:
        if not isinstance(state, Points):
            return super().draw_pending(state, key)
        keys = random.split(key)
        return random.poisson(keys[0], random.choice(keys[1], state.pending, p=state.weights))
