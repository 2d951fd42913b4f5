"""Marks that are read from `Events.marks`."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, PRNGKeyArray

from pplx._errors import PplxError
from pplx._parameters import as_array, is_traced, names_from_record
from pplx.marks._unobserved import Marks

_SAMPLE_SIZE = 4096


class ObservedMarks(Marks):
    """Marks that every event carries in the record."""

    # Parameters of the marks' own distribution, on which the likelihood of the times does not hang.
    _density_parameters: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def _check(self, marks: np.ndarray) -> None:
        """Refuse marks that this part cannot have drawn."""

    @abc.abstractmethod
    def _cdf(self, marks: Array) -> Array:
        """The probability of a mark no larger than each."""

    def _adapted(self, marks: np.ndarray) -> Self:
        return self

    def _for_fitting(self, marks: np.ndarray) -> Self:
        """The part with what only an estimate may take from the marks."""
        return self

    def _doubts(self, marks: np.ndarray, history: np.ndarray) -> list[str]:
        """Reasons to doubt this part as an estimate from the marks in the window, and before it."""
        return []

    def _transform(self, marks: np.ndarray, jitter: np.ndarray) -> np.ndarray | None:
        """The marks as uniform numbers, with uniform `jitter` to undo any rounding."""
        return None


class Observed(ObservedMarks):
    """The event's own mark multiplies its kernel.

    Simulation draws marks from `values`. A fit fills those in from its record, and without either
    they are unit exponential.
    """

    values: Any = eqx.field(default=None, converter=as_array, repr=False)
    from_record: tuple[str, ...] = names_from_record()

    def __check_init__(self) -> None:
        if self.values is not None and not is_traced(self.values):
            if self.values.ndim != 1 or not self.values.size:
                raise PplxError("Observed: values must be a flat, non-empty list of marks.")
            self._check(np.asarray(self.values))

    def _check(self, marks: np.ndarray) -> None:
        if not np.all(marks >= 0):
            raise PplxError(
                f"marks.Observed multiplies a kernel by the mark, so marks must be 0 or more; the "
                f"least is {marks.min():g}. For magnitudes, use marks.GutenbergRichter."
            )

    def _adapted(self, marks: np.ndarray) -> Self:
        if self.values is not None or not marks.size:
            return self
        # The means of equally likely slices: one shape for any record, and the same mean.
        sums = np.append(0, np.cumsum(np.sort(marks)))
        cuts = np.interp(np.linspace(0, len(marks), _SAMPLE_SIZE + 1), np.arange(len(sums)), sums)
        return self._filled_in(values=as_array(np.diff(cuts) * _SAMPLE_SIZE / len(marks)))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        if self.values is None:
            return random.exponential(key, shape)
        return random.choice(key, self.values, shape)

    def _moments(self) -> tuple[Array, Array]:
        if self.values is None:
            return jnp.ones(()), jnp.full((), 2.0)
        return jnp.mean(self.values), jnp.mean(self.values**2)

    def _log_density(self, marks: Array) -> Array:
        raise PplxError(
            "marks.Observed gives its marks no density. Leave include_marks out, or use "
            "marks.GutenbergRichter."
        )

    def _cdf(self, marks: Array) -> Array:
        return self._log_density(marks)
