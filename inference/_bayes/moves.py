"""The two Markov moves, each of which leaves the posterior as it is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array
from numpyro.infer.hmc_util import build_tree, euclidean_kinetic_energy, velocity_verlet

from pplx._compiled import compiled
from pplx._types import Key
from pplx.inference._bayes.density import Density
from pplx.inference._bayes.mixture import Mixture

BLOCK = 25  # iterations between returns to the host
_DEEPEST_TREE, _ACCEPTANCE = 8, 0.85
# In standard deviations. Longer steps are accepted, but diverge in the steep tail of a skewed mode.
_LONGEST_STEP = 0.8


class Tuning(NamedTuple):
    """The step size of NUTS in each mode, which moves towards a target rate of acceptance."""

    steps: Any
    updates: Any  # so far; infinite once the steps are to stay

    @classmethod
    def first(cls, modes: int, coordinates: int) -> "Tuning":
        """Steps that suit a Gaussian."""
        return cls(np.full(modes, _LONGEST_STEP / coordinates**0.25), np.zeros(modes))

    def after(self, mode: Array, acceptance: Array) -> "Tuning":
        """A Robbins-Monro update."""
        change = 1.5 * (jnp.nan_to_num(acceptance) - _ACCEPTANCE) / (self.updates[mode] + 4) ** 0.6
        steps = jnp.minimum(self.steps.at[mode].mul(jnp.exp(change)), _LONGEST_STEP)
        return Tuning(steps, self.updates.at[mode].add(1))


class Position(NamedTuple):
    """A chain's point, the log density there, and whether the trajectory to it diverged."""

    point: Any
    value: Any
    diverged: Any


def _jump(density: Density, mixture: Mixture, here: Position, key: Key) -> Any:
    """A Metropolis-Hastings step to a draw from the mixture, with its chance of acceptance."""
    draw_key, test_key = random.split(key)
    trial = mixture.draw(draw_key)
    value = density(trial)
    proposals = [jax.nn.logsumexp(mixture.log_terms(x)) for x in (here.point, trial)]
    ratio = value - here.value + proposals[0] - proposals[1]
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(ratio, 0.0)))
    taken = random.uniform(test_key) < chance
    point, value = jnp.where(taken, trial, here.point), jnp.where(taken, value, here.value)
    return Position(point, value, jnp.array(False)), chance


@compiled
def nuts(
    density: Density, mixture: Mixture, point: Any, tuning: Tuning, seed: Any
) -> tuple[Position, Tuning]:
    """A NUTS transition, with the metric and the step size of a mode that is drawn for the point.

    The target is the density times that mode's share, which makes the choice a Gibbs step.
    """
    keys = random.split(random.key(seed), 3)
    shares = jax.nn.softmax(mixture.log_terms(point))
    mode = jnp.sum(jnp.cumsum(shares)[:-1] < random.uniform(keys[0]))

    def place(offset: Array) -> Array:
        return point + mixture.roots[mode] @ offset

    def log_share(offset: Array) -> Array:
        return jax.nn.log_softmax(mixture.log_terms(place(offset)))[mode]

    start, update = velocity_verlet(
        lambda offset: -density(place(offset)) - log_share(offset), euclidean_kinetic_energy
    )
    state = start(jnp.zeros_like(point), random.normal(keys[1], point.shape))
    tree = build_tree(
        *(update, euclidean_kinetic_energy, state, jnp.ones_like(point), tuning.steps[mode]),
        keys[2],
        max_tree_depth=_DEEPEST_TREE,
    )
    value = -tree.z_proposal_pe - log_share(tree.z_proposal)
    tuning = tuning.after(mode, tree.sum_accept_probs / tree.num_proposals)
    return Position(place(tree.z_proposal), value, tree.diverging), tuning


@compiled
def jumps_and_nuts(
    density: Density, mixture: Mixture, here: Position, tuning: Tuning, plan: Any, seeds: Any
) -> tuple[Position, Array, Tuning]:
    """A block of iterations. `plan` has a 0 for none, 1 for a jump, and 2 for a jump and NUTS."""

    def iterate(state: Any, row: Any) -> Any:
        (here, tuning), (moves, seeds) = state, row
        here, chance = lax.cond(
            moves > 0,
            lambda: _jump(density, mixture, here, random.key(seeds[0])),
            lambda: (here, 0.0),
        )
        state = lax.cond(
            moves > 1,
            lambda: nuts(density, mixture, here.point, tuning, seeds[1]),
            lambda: (here, tuning),
        )
        return state, (state[0], chance)

    (_, tuning), (positions, chances) = lax.scan(iterate, (here, tuning), (plan, seeds))
    return positions, chances, tuning
