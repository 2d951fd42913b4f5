"""Two Markov moves that leave the posterior invariant: NUTS, and jumps between modes.

Both use a mixture of Student distributions, one at each mode. It is the proposal of the jumps, an
independence sampler, and its components are the metrics of NUTS.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.infer.hmc_util import build_tree, euclidean_kinetic_energy, velocity_verlet

from pplx._compiled import compiled
from pplx._numerics.batching import map_devices
from pplx._types import Key, Scalar
from pplx.inference._bayes.density import LogPosterior
from pplx.inference._coordinates import Point

BLOCK = 25  # iterations between returns to the host
_MAX_TREE_DEPTH, _ACCEPTANCE = 8, 0.85
# In standard deviations. Longer steps are accepted, but diverge in the steep tail of a skewed mode.
_LONGEST_STEP = 0.8
_DEGREES = 5
# Even a mode that seems slight is proposed now and then, in case it is not.
_LEAST_WEIGHT = 0.02


class Proposal(NamedTuple):
    """A mixture. Each component is `centre + root @ t`, for a standard Student vector `t`."""

    weights: Float[np.ndarray, " modes"]
    centres: Float[np.ndarray, "modes coordinates"]
    roots: Float[np.ndarray, "modes coordinates coordinates"]
    inverse_roots: Float[np.ndarray, "modes coordinates coordinates"]

    @classmethod
    def of(cls, weights: np.ndarray, centres: np.ndarray, covariances: np.ndarray) -> Self:
        """The mixture with about these moments."""
        weights = np.maximum(weights / weights.sum(), _LEAST_WEIGHT)
        roots = np.linalg.cholesky(covariances)
        return cls(weights / weights.sum(), centres, roots, np.linalg.inv(roots))

    def log_terms(self, point: Point) -> Float[Array, " modes"]:
        """The log of each weighted component's density, up to a common constant."""
        whitened = jnp.einsum("kij,kj->ki", self.inverse_roots, point - self.centres)
        distances = jnp.sum(whitened**2, 1)
        volumes = jnp.sum(jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)), axis=1)
        tails = (_DEGREES + len(point)) / 2 * jnp.log1p(distances / _DEGREES)
        return jnp.log(self.weights) - volumes - tails

    def draw(self, key: Key) -> Array:
        keys = random.split(key)
        mode = jnp.sum(jnp.cumsum(self.weights)[:-1] < random.uniform(keys[0]))
        normal = random.normal(keys[1], (_DEGREES + self.centres.shape[1],))
        student = normal[_DEGREES:] / jnp.sqrt(jnp.mean(normal[:_DEGREES] ** 2))
        return self.centres[mode] + self.roots[mode] @ student

    def shares(self, points: np.ndarray) -> Float[np.ndarray, "points modes"]:
        """The responsibility of each component for each point."""
        return np.array([_shares(self, point) for point in points])

    def refitted(self, points: np.ndarray) -> Self:
        """A step of EM towards the points. The old components count as some points themselves."""
        shares, size = self.shares(points), points.shape[1]
        # A chain that stands still tells nothing new.
        shares *= len(np.unique(points[:, 0])) / len(points)
        old, counts = 10 + 5 * size, shares.sum(axis=0)
        centres = (old * self.centres + shares.T @ points) / (old + counts[:, None])
        offsets, moves = points[:, None] - centres, self.centres - centres
        scatter = np.einsum("nk,nki,nkj->kij", shares, offsets, offsets)
        before = self.roots @ self.roots.swapaxes(1, 2) + moves[:, :, None] * moves[:, None]
        covariances = (old * before + scatter) / (old + counts[:, None, None])
        return self.of(10 * self.weights + counts, centres, covariances)


@jax.jit
def _shares(mixture: Proposal, point: np.ndarray) -> Array:
    return jax.nn.softmax(mixture.log_terms(jnp.asarray(point)))


class Tuning(NamedTuple):
    """The step size of NUTS in each mode, which moves towards a target rate of acceptance."""

    steps: Float[Array | np.ndarray, " modes"]
    updates: Float[Array | np.ndarray, " modes"]  # so far; infinite once the steps are to stay

    @classmethod
    def first(cls, modes: int, coordinates: int) -> "Tuning":
        """Steps that suit a Gaussian."""
        return cls(np.full(modes, _LONGEST_STEP / coordinates**0.25), np.zeros(modes))

    def after(self, mode: Array, acceptance: Array) -> "Tuning":
        """A Robbins-Monro update."""
        change = 1.5 * (jnp.nan_to_num(acceptance) - _ACCEPTANCE) / (self.updates[mode] + 4) ** 0.6
        steps = jnp.asarray(self.steps).at[mode].mul(jnp.exp(change))
        return Tuning(jnp.minimum(steps, _LONGEST_STEP), jnp.asarray(self.updates).at[mode].add(1))

    def pooled(self, each: "Tuning") -> "Tuning":
        """The mean of what several chains made of this, weighted by their updates in each mode."""
        with np.errstate(invalid="ignore"):
            visits = np.nan_to_num(each.updates - self.updates)
        shares = visits / np.maximum(visits.sum(axis=0), 1)
        steps = np.where(visits.any(axis=0), np.sum(shares * each.steps, axis=0), self.steps)
        return Tuning(steps, self.updates + visits.max(axis=0))


class Position(NamedTuple):
    """A chain's point, the log density there, and whether the trajectory to it diverged."""

    point: Point
    value: Float[Array | np.ndarray, ""]
    diverged: Bool[Array | np.ndarray, ""]


_State: TypeAlias = tuple[Position, Tuning]


def _jump(
    density: LogPosterior, mixture: Proposal, here: Position, key: Key
) -> tuple[Position, Scalar]:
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
    density: LogPosterior, mixture: Proposal, point: Point, tuning: Tuning, seed: ArrayLike
) -> _State:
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
    dynamics = (update, euclidean_kinetic_energy, state, jnp.ones_like(point), tuning.steps[mode])
    tree = build_tree(*dynamics, keys[2], max_tree_depth=_MAX_TREE_DEPTH)
    value = -tree.z_proposal_pe - log_share(tree.z_proposal)
    tuning = tuning.after(mode, tree.sum_accept_probs / tree.num_proposals)
    return Position(place(tree.z_proposal), value, tree.diverging), tuning


@compiled
def jumps_and_nuts(
    density: LogPosterior,
    mixture: Proposal,
    starts: Position,
    tuning: Tuning,
    plan: np.ndarray,
    seeds: np.ndarray,
) -> tuple[Position, Array, Tuning]:
    """A block of iterations of some chains, which are the first axis of `starts` and `seeds`.

    `plan` has a 0 for no move, 1 for a jump, and 2 for a jump and NUTS.
    """

    def iterate(state: _State, row: Sequence[np.ndarray]) -> tuple[_State, tuple[Position, Scalar]]:
        (here, tuning), (moves, seeds) = state, row
        jump = partial(_jump, density, mixture, here, random.key(seeds[0]))
        here, chance = lax.cond(moves > 0, jump, lambda: (here, 0.0))
        transition = partial(nuts, density, mixture, here.point, tuning, seeds[1])
        state = lax.cond(moves > 1, transition, lambda: (here, tuning))
        return state, (state[0], chance)

    def one_chain(chain: tuple[Position, np.ndarray]) -> tuple[Position, Array, Tuning]:
        (_, tuned), (positions, chances) = lax.scan(iterate, (chain[0], tuning), (plan, chain[1]))
        return positions, chances, tuned

    return map_devices(one_chain, (starts, seeds))
