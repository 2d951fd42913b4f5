"""The grid filter: when it replaces the exact filter, and its check on a finer grid."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array

from pplx._data.padded import PaddedEvents
from pplx._numerics.forward import Weights
from pplx._numerics.truncation import Truncation, merge
from pplx._parameters import replace
from pplx._types import Key, Scalar
from pplx.models._arma.filters.grid import backward
from pplx.models._arma.filters.grid.forward import Points, filter_points
from pplx.models._arma.filters.grid.nodes import Grid
from pplx.models._arma.filters.grid.terms import (
    expected_first_offspring,
    highest_state,
    is_mixture,
    is_possible,
    state_unit,
    terms_of,
)
from pplx.models._arma.filters.observed import ObservedIntensity
from pplx.models._arma.filters.pending import PendingOffspringFilter, pending_filtered
from pplx.models._arma.parts import ARMAParts
from pplx.models._filter.base import Score
from pplx.models._filter.events import Filtered, checked_by_doubling

# The error of a log-likelihood that need not be reported with it.
_NEGLIGIBLE = 1e-4
# The least by which a finer grid cuts the error. It is usually a hundred or more.
_GAIN = 10.0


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
        return Truncation(grid=256) if events <= 3000 and not is_mixture(model) else Truncation()

    def score_given(self, known: ObservedIntensity, sizes: Truncation, key: Key) -> Score:
        padded = known.padded
        if sizes.exact != "never" and _affordable(padded, sizes):
            return super().score_given(known, sizes, key)
        value = self._on_grid(known, sizes.grid)
        if not sizes.check:
            return Score(value, jnp.zeros(()), known.required)
        # Fewer sizes mean less compiling, so a cheap grid is refined in longer steps.
        factor = 2 if is_mixture(known.model) or sizes.grid >= 1024 else 4
        fine = self._on_grid(known, factor * sizes.grid)
        error = lax.stop_gradient(jnp.where(fine == value, 0.0, jnp.abs(fine - value))) / _GAIN
        # What an error costs the estimate is its square over the information.
        allowed = _NEGLIGIBLE * jnp.sqrt(jnp.maximum(jnp.sum(padded.scored), 100) / 2000)
        needed = jnp.where(error > allowed, factor, 1) * sizes.grid
        variance = jnp.where(error > _NEGLIGIBLE, error, 0.0) ** 2
        return Score(fine, variance, merge(known.required, {"grid": needed}))

    def _on_grid(self, known: ObservedIntensity, nodes: int) -> Scalar:
        """The likelihood given a history is that of the whole record over that of the history."""
        model, padded = known.model, known.padded

        def up_to(end: Array, padded: PaddedEvents) -> Array:
            terms = terms_of(known._replace(padded=padded), nodes)
            grid = Grid.reaching(nodes, highest_state(model, padded, terms))
            left = jnp.maximum(end - padded.times, 0.0) / model.pending_offspring_scale()
            share = -state_unit(model) * jnp.expm1(-left)
            value = backward.log_likelihood(grid, terms.charged(share))
            if model.hidden:
                value -= expected_first_offspring(model, end - padded.times[0], nodes)
            return value

        if model.hidden:
            known = known._replace(total=known.total - known.immigration[0] * padded.span)
        value = up_to(padded.span, padded) - known.total
        if self.history:
            history = replace(padded, occurred=padded.occurred & ~padded.inside)
            value -= up_to(jnp.zeros(()), history)
        return jnp.where(is_possible(known), value, -jnp.inf)

    def complete(self, known: ObservedIntensity, sizes: Truncation, key: Key) -> Filtered:
        model, padded = known.model, known.padded
        if model.hidden or _affordable(padded, sizes):
            return super().complete(known, sizes, key)

        def run(sizes: Truncation) -> Filtered:
            terms, unit = terms_of(known, sizes.grid), state_unit(model)
            highest = unit * highest_state(model, padded, terms)
            state, (pending, waited) = filter_points(terms, unit, highest, 4 * sizes.grid)
            return pending_filtered(known, pending, waited)._replace(state=state)

        return checked_by_doubling(run, padded, sizes, "grid", tolerances=(0.05, 2e-3))

    def draw_pending(self, state: Weights | Points, key: Key) -> Array:
        if not isinstance(state, Points):
            return super().draw_pending(state, key)
        keys = random.split(key)
        return random.poisson(keys[0], random.choice(keys[1], state.pending, p=state.weights))
