"""What each row of a record does to the expected number of offspring still to come."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from pplx._compiled import Module
from pplx._data.padded import PaddedEvents
from pplx._numerics.calculus import gauss_nodes
from pplx._numerics.scans import decayed_sums
from pplx._numerics.xla import log
from pplx._types import Rows
from pplx.models._arma.filters.observed import ObservedIntensity
from pplx.models._arma.parts import ARMAParts, Excitation

# Stand in for zero where a logarithm is taken, and where one is divided by.
_LEAST_RATE, _LEAST_MASS = 1e-250, 1e-100


class Jumps(Module):
    """The amounts that a parent may add to the state: one, or the nodes of a quadrature."""

    log_weights: Float[Array, "rows jumps"]
    sizes: Float[Array, "rows jumps"] | None  # `None` for a single jump of 1
    shared: bool = eqx.field(static=True)  # whether all rows have the same sizes

    def like(self, log_weights: Array, sizes: Array | None) -> "Jumps":
        """Jumps of this kind with other values."""
        return Jumps(log_weights, sizes, self.shared)

    def amounts(self) -> Array:
        """The sizes, also where there is only the one."""
        return jnp.ones_like(self.log_weights) if self.sizes is None else self.sizes


class Terms(NamedTuple):
    """A row is an offspring at the rate `steady + birth * state`, or else an immigrant."""

    occurred: Bool[Array, " rows"]
    exponent: Rows  # the gap before the row, over the kernel's scale
    steady: Rows
    birth: Rows
    immigrant: Jumps | None  # the weights include the rate of immigration
    event: Jumps | None  # what every event adds, if the AR kernel has unobserved marks

    def jumps(self) -> dict[str, Jumps]:
        """The kinds of jump that there are."""
        both = {"immigrant": self.immigrant, "event": self.event}
        return {name: jumps for name, jumps in both.items() if jumps is not None}

    def charged(self, share: Rows) -> "Terms":
        """With each parent's compensator in its weight; `share` is that of a jump of 1."""

        def charge(jumps: Jumps | None) -> Jumps | None:
            if jumps is None:
                return None
            return jumps.like(jumps.log_weights - jumps.amounts() * share[:, None], jumps.sizes)

        return self._replace(immigrant=charge(self.immigrant), event=charge(self.event))


def has_terms(model: ARMAParts, labelled: bool) -> bool:
    """Whether the jumps of a model with one exponential scale need at most a simple quadrature."""
    plain = model.ma_marks is None and model.ma_trend is None and model.immigration.is_constant
    return not labelled and (plain or not model.hidden)


def is_mixture(model: ARMAParts) -> bool:
    """Whether some jump has a random size."""
    return model.hidden or model.ma_term.latent or model.ar_term.latent


def unit(model: ARMAParts) -> Array:
    """The expected number of offspring that the state 1 stands for."""
    both = model.ma is not None and model.ar_term.latent
    return (
        model.pending_offspring_term().exponential.mass
        + (model.ar_term.exponential.mass if both else 0.0)
        + _LEAST_MASS
    )


def _parents(model: ARMAParts, side: Excitation, padded: PaddedEvents, nodes: int) -> Jumps:
    """The jumps of parents that are in the record."""
    blank = jnp.zeros((len(padded.times), 1))
    if not (side.varies or side.latent or model.ar_term.latent):
        return Jumps(blank, None, True)
    marks, log_weights = side.marks.quadrature(nodes // 4) if side.latent else (1.0, 0.0)
    known = side.weights(padded)[:, None] if side.varies else blank + 1
    sizes = known * marks * (side.exponential.mass / unit(model))
    return Jumps(blank + log_weights, sizes, not side.varies)


def _spent_before(mass: Array, elapsed: Array, order: int) -> tuple[Array, Array]:
    """A rule for the integral of `exp(-b) f(b)`, over the mass `b` that a burst can have spent.

    Its nodes are even in `log(1 + b)`. Returns them with the logs of their weights.
    """
    reach = jnp.log1p(-mass * jnp.expm1(-elapsed))
    logs, weights = gauss_nodes(jnp.zeros_like(reach), reach, order)
    spent = jnp.expm1(logs)
    return spent, log(jnp.maximum(weights, _LEAST_RATE)) + logs - spent


def _first_offspring(model: ARMAParts, padded: PaddedEvents, nodes: int) -> Jumps:
    """A hidden immigrant's first offspring acts as an immigrant that adds what is left of a burst.

    One that comes when the mass `b` is spent does so at the rate `immigration * exp(-b) db`.
    """
    elapsed = (padded.times - padded.times[0]) / model.ma_term.exponential.scale
    spent, log_weights = _spent_before(model.ma_term.exponential.mass, elapsed, nodes // 8)
    return Jumps(log_weights, (model.ma_term.exponential.mass - spent) / unit(model), False)


def expected_first_offspring(model: ARMAParts, duration: Array, nodes: int) -> Array:
    """The number of hidden immigrants that have an offspring within this time of the onset."""
    mass, scale = model.ma_term.exponential.mass + _LEAST_MASS, model.ma_term.exponential.scale
    spent, log_weights = _spent_before(mass, duration / scale, min(nodes // 2, 128))
    waiting = jnp.exp(log_weights) @ (jnp.expm1(spent - mass) / (spent - mass))
    return model.constant_immigration_rate() * (-duration * jnp.expm1(-mass) - scale * waiting)


def terms_of(model: ARMAParts, padded: PaddedEvents, known: ObservedIntensity, nodes: int) -> Terms:
    """The terms, with quadratures that refine with the grid. Probes get those of no change."""
    occurred, scale = padded.occurred, model.pending_offspring_scale()
    rate = known.immigration * (1.0 if model.hidden else known.may_immigrate)
    steady = known.background + known.ar
    immigrant = None
    if model.ma is None:
        steady += rate
    else:
        jumps = (
            _first_offspring(model, padded, nodes)
            if model.hidden
            else _parents(model, model.ma_term, padded, nodes)
        )
        log_rate = jnp.where(occurred, log(jnp.maximum(rate, _LEAST_RATE)), -1e30)
        immigrant = jumps.like(jumps.log_weights + log_rate[:, None], jumps.sizes)
    return Terms(
        occurred,
        padded.gaps / scale,
        jnp.where(occurred, steady, 1.0),
        occurred * (unit(model) / scale),
        immigrant,
        _parents(model, model.ar_term, padded, nodes) if model.ar_term.latent else None,
    )


def is_possible(model: ARMAParts, padded: PaddedEvents, known: ObservedIntensity) -> Array:
    """Whether every event has a cause, which the stand-ins for zero would hide."""
    rows, rate = jnp.arange(len(padded.times)), known.immigration
    if model.hidden:
        rate *= (model.ma_term.exponential.mass > 0) & (padded.times > padded.times[0])
    caused = padded.occurred & (rate + known.background + known.ar > 0)
    fertile = padded.occurred & ((rate > 0) | model.ar_term.latent) & (unit(model) > _LEAST_MASS)
    first_parent = jnp.min(jnp.where(fertile, rows, len(rows)))
    return jnp.all(caused | ~padded.occurred | (rows > first_parent))


def highest_state(model: ARMAParts, padded: PaddedEvents, terms: Terms) -> Array:
    """A state that the posterior hardly exceeds, whichever events are immigrants.

    The state is at most the decayed sum of all jumps. And offspring that are pending are seen, so
    it is not much above the decayed count of events, or a few jumps.
    """
    model, terms = lax.stop_gradient((model, terms))
    scale, occurred = model.pending_offspring_scale(), 1.0 * padded.occurred
    largest = jnp.max(occurred * sum(j.amounts().max(axis=1) for j in terms.jumps().values()))
    count = 1 + jnp.max(decayed_sums(padded.gaps, occurred, 1 / scale))
    seen = (20 + 4 * count * (1 + scale / padded.longest_lag)) / unit(model)
    return jnp.minimum(count * largest, seen + 2.5 * largest) + _LEAST_MASS
