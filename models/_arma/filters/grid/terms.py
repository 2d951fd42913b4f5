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
from pplx.models._arma.parts import ARMAParts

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


def state_unit(model: ARMAParts) -> Array:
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
    sizes = weights * marks * (term.exponential.mass / state_unit(model))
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
    return Jumps(log_weights, (kernel.mass - integrals) / state_unit(known.model), False)


def expected_first_offspring(model: ARMAParts, duration: Array, nodes: int) -> Array:
    """The number of hidden immigrants that have an offspring within this time of the onset."""
    mass, scale = model.ma_term.exponential.mass + _LEAST_MASS, model.ma_term.exponential.scale
    integrals, log_weights = _quadrature_over_mass(mass, duration / scale, min(nodes // 2, 128))
    waiting = jnp.exp(log_weights) @ (jnp.expm1(integrals - mass) / (integrals - mass))
    return model.constant_immigration_rate() * (-duration * jnp.expm1(-mass) - scale * waiting)


def terms_of(known: ObservedIntensity, nodes: int) -> Terms:
    """The terms, with quadratures that refine with the grid. Probes get those of no change."""
    model, padded = known.model, known.padded
    occurred, scale = padded.occurred, model.pending_offspring_scale()
    rate = known.immigration * (1.0 if model.hidden else known.may_immigrate)
    steady = known.background + known.ar
    immigrant = None
    if model.ma is None:
        steady += rate
    else:
        jumps = _first_offspring(known, nodes) if model.hidden else _parents(known, "ma", nodes)
        log_rate = jnp.where(occurred, log(jnp.maximum(rate, _LEAST_RATE)), -1e30)
        immigrant = jumps.like(jumps.log_weights + log_rate[:, None], jumps.sizes)
    event = _parents(known, "ar", nodes) if model.ar_term.latent else None
    steady, birth = jnp.where(occurred, steady, 1.0), occurred * (state_unit(model) / scale)
    return Terms(occurred, padded.gaps / scale, steady, birth, immigrant, event)


def is_possible(known: ObservedIntensity) -> Array:
    """Whether every event has a cause, which the stand-ins for zero would hide."""
    model, padded = known.model, known.padded
    rows, rate = jnp.arange(len(padded.times)), known.immigration
    if model.hidden:
        rate *= (model.ma_term.exponential.mass > 0) & (padded.times > padded.times[0])
    caused = padded.occurred & (rate + known.background + known.ar > 0)
    fertile = padded.occurred & ((rate > 0) | model.ar_term.latent)
    fertile &= state_unit(model) > _LEAST_MASS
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
    seen = (20 + 4 * count * (1 + scale / padded.longest_lag)) / state_unit(model)
    return jnp.minimum(count * largest, seen + 2.5 * largest) + _LEAST_MASS
