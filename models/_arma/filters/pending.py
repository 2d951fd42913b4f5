"""The exact filter on the number of pending offspring: those drawn but not yet born.

Let a parent draw its number of offspring at once. With an exponential kernel each then waits an
exponential time, so their count is a Markov state, and the filter carries its distribution.
"""

from functools import partial
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Float

from pplx._compiled import compiled
from pplx._data import PaddedEvents
from pplx._numerics import Truncation, gauss_nodes, merge, power_of_two, scan_chunks, series
from pplx._numerics.forward import Recursion, before_each, forward
from pplx._types import Key, Rows
from pplx.models._arma.filters.observed import ClusterFilter, HiddenState, ObservedIntensity
from pplx.models._arma.parts import ARMAParts, ByTerm
from pplx.models._filter import Filtered, checked_by_doubling

Pmf: TypeAlias = Float[Array, " states"]  # of the number pending, perhaps not normalised


class PendingOffspringFilter(ClusterFilter):
    """For an exponential MA kernel, or an exponential AR kernel with unobserved marks."""

    name: ClassVar[str] = "exact filter on pending offspring"

    def sizes(self, model: ARMAParts, padded: PaddedEvents) -> Truncation:
        # Doubling detects too few states only if a single burst fits into them.
        largest = float(np.nan_to_num(_largest_burst(model, padded), posinf=1e9))
        return Truncation().grown({"states": jnp.asarray(min(largest, 2048.0))})

    def traced_sizes(self, model: ARMAParts, padded: PaddedEvents) -> Truncation:
        return Truncation.generous(512 if model.ma_marks or model.ar_term.latent else 128)

    def complete(self, known: ObservedIntensity, sizes: Truncation, key: Key) -> Filtered:
        filtered = checked_by_doubling(partial(_filter, known), known.padded, sizes, "states")
        if not sizes.check:
            return filtered
        burst = jnp.minimum(_largest_burst(known.model, known.padded), 1e9).astype(int)
        return filtered._replace(required=merge(filtered.required, {"states": burst}))

    def draw_hidden_state(
        self, model: ARMAParts, padded: PaddedEvents, state: Pmf, key: Key
    ) -> HiddenState:
        past = HiddenState.empty() if model.ar_term.latent else HiddenState.of_events(model, padded)
        return past._replace(pending=self.draw_pending(state, key))

    def draw_pending(self, state: Pmf, key: Key) -> Array:
        """Draw the number of offspring that are pending at the record's end."""
        return random.choice(key, len(state), p=state)


@compiled
def _largest_burst(model: ARMAParts, padded: PaddedEvents) -> Array:
    """A count that the burst of a parent without an unobserved mark seldom exceeds."""
    term = model.pending_offspring_term()
    weights = term.known_weight(padded.clock) if model.hidden else term.weights(padded)
    mean = lax.stop_gradient(term.exponential.mass * jnp.max(weights))
    return mean + 5 * jnp.sqrt(mean)


def _waited(row: dict[str, Array], alpha: Pmf) -> Pmf:
    """The weights after the gap before a row."""
    alpha *= row["decay"]
    if "arrivals" in row:
        return series.multiply(alpha, series.multiplier(row["arrivals"]))
    return alpha


def _step(shared: ByTerm, gauged: tuple[dict[str, Array], Array], alpha: Pmf) -> Pmf:
    """A gap and a row. A term's offspring count has a law in `row`, or else in `shared`."""
    row = gauged[0]

    def with_offspring(term: str, alpha: Pmf) -> Pmf:
        if term in row:
            return series.multiply(alpha, series.multiplier(row[term]))
        return series.multiply(alpha, shared[term]) if term in shared else alpha

    alpha = _waited(row, alpha)
    births = jnp.pad(alpha[1:], (0, 1)) * np.arange(1.0, len(alpha) + 1)
    after = row["steady"] * alpha + row["birth"] * births
    if "arrivals" not in row:
        after += row["immigration"] * with_offspring("ma", alpha)
    return jnp.where(row["occurred"], with_offspring("ar", after), alpha)


def _filter(known: ObservedIntensity, sizes: Truncation) -> Filtered:
    model, padded = known.model, known.padded
    states, scale = sizes.states, model.pending_offspring_scale()
    count = np.arange(float(states))
    names = model.kernels_with_latent_weights()
    terms = {name: model.excitation_of(name) for name in names if name == "ar" or not model.hidden}
    shared = {
        name: series.multiplier(term.offspring_pmf(jnp.ones(()), states), reused=True)
        for name, term in terms.items()
        if not term.varies
    }

    def advance(alpha: Pmf, rows: dict[str, Array]) -> tuple[Pmf, tuple[Array, ...]]:
        rows = rows | {"decay": jnp.exp(-count * (rows["gap"] / scale)[:, None])}
        rows |= {n: term.offspring_pmf(rows[n], states) for n, term in terms.items() if term.varies}
        gap, clock = rows.pop("gap"), rows.pop("clock")
        factor = error = jnp.zeros_like(gap)
        if model.hidden:
            logs, error = _hidden_arrivals(model, clock, gap, sizes)
            rows["arrivals"], factor = series.exponential(logs)
        weights, after, _ = forward(Recursion(_step), shared, rows, alpha)
        waited = jax.vmap(_waited)(rows, before_each(alpha, weights))
        return weights[-1], (waited @ np.ones(states), waited @ count, after, factor, error)

    rows = {
        "gap": padded.gaps,
        "clock": padded.clock,
        "occurred": padded.occurred,
        "immigration": known.may_immigrate * known.immigration,
        "steady": known.may_descend * (known.background + known.ar),
        "birth": known.may_descend * known.ma_share / scale,
        **{name: term.weights(padded) for name, term in terms.items() if term.varies},
    }
    chunk = max(2**17 // states, 1024 if states <= 512 else 32)
    first = jnp.asarray(count == 0, float)
    alpha, sums = scan_chunks(advance, first, rows, power_of_two(chunk))
    survival, births, after, factor, error = sums
    required = merge(known.required, sizes.doubled_unless("nodes", ~(jnp.max(error) > 1e-6)))
    filtered = pending_filtered(known, births / survival, -jnp.log(survival) - factor)
    return filtered._replace(required=required, own=after / survival, state=alpha)


def pending_filtered(known: ObservedIntensity, pending: Rows, waited: Rows) -> Filtered:
    """From the mean number of offspring pending at each row, and their compensator in each gap."""
    model, rate = known.model, pending / known.model.pending_offspring_scale()
    immigration = 0.0 if model.hidden else known.immigration
    parts = known.by_cause(ar=rate) if model.ma is None else known.by_cause(ma=rate)
    if model.ma is not None and model.ar_term.latent:  # one count cannot tell the two kinds apart
        parts["ma + ar"] = parts.pop("ma") + parts.pop("ar")
    return known.filtered(immigration + known.background + known.ar + rate, waited, parts)


def _hidden_arrivals(
    model: ARMAParts, clock: Array, gap: Array, sizes: Truncation
) -> tuple[Float[Array, "rows states"], Array]:
    """How many hidden immigrants a gap expects whose m offspring are all pending at its end.

    Returns that for each m, and the distance from a coarser quadrature.
    """
    term, count = model.ma_term, jnp.arange(sizes.states)
    scale = term.exponential.scale
    if model.immigration.is_constant and term.trend is None:
        decayed = -jnp.expm1(-count * (gap / scale)[:, None]) * scale / jnp.maximum(count, 1)
        exposure = jnp.where(count == 0, gap[:, None], decayed)
        pmf = term.offspring_pmf(jnp.ones(()), sizes.states)
        return model.constant_immigration_rate() * pmf * exposure, jnp.zeros_like(gap)

    # Panels are even in the log of the lag, down to the mean wait for the first of many births.
    shortest = lax.stop_gradient(scale) / sizes.states
    edges = jnp.log1p(gap / shortest)[:, None] * np.linspace(0, 1, sizes.nodes // 8 + 1)

    def integral(order: int) -> Array:
        def panel(total: Array, ends: tuple[Array, Array]) -> tuple[Array, None]:
            logs, weights = gauss_nodes(*ends, order)
            lag = shortest * jnp.expm1(logs)
            when = clock[:, None] - lag
            weights *= (lag + shortest) * model.immigration.intensity_at(when)
            known = jnp.ones(()) if term.trend is None else term.known_weight(when)
            pending = term.offspring_pmf(known, sizes.states)
            pending *= jnp.exp(-count * lag[..., None] / scale)
            return total + jnp.sum(weights[..., None] * pending, axis=1), None

        start = jnp.zeros((len(gap), sizes.states))
        return lax.scan(eqx.filter_checkpoint(panel), start, (edges.T[:-1], edges.T[1:]))[0]

    fine = integral(8)
    if not sizes.check:
        return fine, jnp.zeros_like(gap)
    return fine, lax.stop_gradient(jnp.sum(jnp.abs(fine - integral(6)), axis=1))
