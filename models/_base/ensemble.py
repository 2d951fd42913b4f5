"""Markov chains over a model's hidden state, as Monte Carlo EM and the Gibbs posterior use them."""

import abc
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from pplx._compiled import Module
from pplx.models._base.model import Model

T = TypeVar("T")

SAMPLERS = ("sweep", "birth-death")
BLOCK_ROWS = 32  # rows whose terms are summed into one block


class Sample(Module):
    """Draws of the missing data, from every chain."""

    @abc.abstractmethod
    def terms(self, model: Model) -> tuple[Array, Float[Array, "draws chains blocks"]]:
        """The complete-data log-likelihood: a part that all draws share, and the rest by block.

        Blocks are consecutive stretches of the data, or just one.
        """

    def signs(self) -> np.ndarray | float:
        """-1 for the blocks of a likelihood that is subtracted, as a history's is."""
        return 1.0


class Ensemble(abc.ABC):
    """Chains over the missing data, which are carried on as the parameters move."""

    @abc.abstractmethod
    def draw(self, model: Model, burn_in: int, draws: int, spacing: int) -> Sample:
        """After `burn_in` sweeps, so many draws, each `spacing` sweeps after the one before."""

    def dependence(self, model: Model) -> float:
        """Over how many blocks the missing data are dependent, given the observed."""
        return np.inf


def draws_of_one_size(advance: Callable[[], T], count: int) -> list[T]:
    """So many results of `advance`. They begin anew if the chains' buffers grow meanwhile."""
    drawn: list[T] = []
    while len(drawn) < count:
        latest = advance()
        shapes = [[leaf.shape for leaf in jax.tree.leaves(x)] for x in (latest, *drawn[:1])]
        drawn = [*drawn, latest] if shapes[0] == shapes[-1] else [latest]
    return drawn
