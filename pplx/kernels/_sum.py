"""Sums of kernels."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from pplx._data.observed import Observed
from pplx._data.record import Record
from pplx._errors import PplxError
from pplx._numerics.sizes import Sizes, merge
from pplx._parameters import replace
from pplx.kernels._base import Excitation, Kernel, Mixture


class Sum(Kernel):
    """The sum of kernels, written `a + b`. Its parameters are `terms[0].mass` and so on.

    >>> from pplx.kernels import Exponential
    >>> print((Exponential(mass=0.25) + Exponential(mass=0.5, scale=10.0)).total_mass())
    0.75
    """

    terms: tuple[Kernel, ...]

    def __init__(self, terms: Any) -> None:
        self.terms = tuple(terms)
        if not self.terms or not all(isinstance(term, Kernel) for term in self.terms):
            raise PplxError(f"Sum takes one or more kernels as its terms; got {terms!r}.")

    def intensity(self, lag: ArrayLike) -> Array:
        return jnp.sum(jnp.stack([term._rate(lag) for term in self.terms]), axis=0)

    def integral(self, lag: ArrayLike) -> Array:
        lag = jnp.asarray(lag, dtype=float)
        return jnp.sum(jnp.stack([term._cumulative(lag) for term in self.terms]), axis=0)

    def total_mass(self) -> Array:
        return jnp.sum(jnp.stack([term.total_mass() for term in self.terms]))

    def memory(self) -> Array:
        return jnp.max(jnp.stack([term.memory() for term in self.terms]))

    def _terms(self) -> tuple[Kernel, ...]:
        return self.terms

    @property
    def _is_open(self) -> bool:
        return any(term._is_open for term in self.terms)

    def _adapted(self, data: Sequence[Observed]) -> Self:
        return replace(self, terms=tuple(term._adapted(data) for term in self.terms))

    def _candidates(self, scale: float, span: float, events: int) -> list[Kernel]:
        # The terms are refined together, so that their candidates do not multiply.
        each = [term._candidates(scale, span, events) for term in self.terms]
        return [
            replace(self, terms=tuple(own[min(level, len(own) - 1)] for own in each))
            for level in range(max(map(len, each)))
        ]

    def _extra_df(self) -> float:
        return sum(term._extra_df() for term in self.terms)

    def _mixture(self, longest_lag: Array, sizes: Sizes) -> Mixture | None:
        mixtures = [term._mixture(longest_lag, sizes) for term in self.terms]
        if any(mixture is None for mixture in mixtures):
            return None
        amplitudes, rates, needs = zip(*mixtures, strict=True)
        return Mixture(jnp.concatenate(amplitudes), jnp.concatenate(rates), merge(*needs))

    def _excite(self, record: Record, weights: Array, sizes: Sizes) -> Excitation:
        each = [term._excite(record, weights, sizes) for term in self.terms]
        intensities, compensators, needs = zip(*each, strict=True)
        return Excitation(
            reduce(jnp.add, intensities), reduce(jnp.add, compensators), merge(*needs)
        )

    def _scaled(self, factor: Any) -> Self:
        return replace(self, terms=tuple(term._scaled(factor) for term in self.terms))

    def _matched(self, mass: Array, median: Array) -> Self:
        # Equal terms would stay equal under every optimiser, so they start a decade apart.
        count = len(self.terms)
        spread = [10.0 ** (index - (count - 1) / 2) for index in range(count)]
        terms = zip(self.terms, spread, strict=True)
        return replace(self, terms=tuple(t._matched(mass / count, median * s) for t, s in terms))

    def _doubts(self) -> list[str]:
        return [doubt for term in self.terms for doubt in term._doubts()]
