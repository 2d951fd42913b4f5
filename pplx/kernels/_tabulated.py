"""What the non-parametric kernels share: free masses on fixed edges."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpyro.distributions import constraints

from pplx._data.edges import tolerance
from pplx._data.record import Record
from pplx._errors import Diagnostic, PplxError
from pplx._numerics.arguments import agreed_size, increasing, length
from pplx._numerics.splines import Pieces
from pplx._parameters import as_array, is_traced, names_from_record, param, replace, setting
from pplx.kernels._base import Kernel

# The layouts that a fit tries, as (size, support, knee): the size relative to the usual one, the
# others in the pilot's scale. Edges are even below the knee, and geometric above it. The last
# layout is for power laws.
_LAYOUTS = ((0.6, 3.0, 2.0), (1.0, 6.0, 1.0), (2.0, 8.0, 1.0), (3.0, 60.0, 0.25))


class Tabulated(Kernel):
    """A sum of fixed densities between `edges`, each with a fitted mass."""

    edges: Any = eqx.field(default=None, converter=as_array)
    masses: Any = param(constraints.nonnegative, default=None)
    # Far from time 0 a record's lags are rounded, and may fall short of an edge by so much.
    rounding: Array | None = setting(converter=as_array, repr=False)
    from_record: tuple[str, ...] = names_from_record()

    amplitude_name: ClassVar[str] = "masses"
    _size_name: ClassVar[str]  # the field that holds the number of masses
    _surplus: ClassVar[int]  # masses beyond one for each interval

    @abc.abstractmethod
    def piecewise_shape(self) -> Pieces:
        """The kernel between its edges."""

    @abc.abstractmethod
    def _usual_size(self, events: int) -> float:
        """About how many masses a record of this length supports."""

    @classmethod
    def _arguments(cls, edges: Any, masses: Any, size: Any) -> tuple[Any, Any, int | None]:
        """The constructor's arguments, checked and completed."""
        name = cls.__name__
        if isinstance(edges, int):
            raise PplxError(f"{name}: edges are lags. For their number, pass {cls._size_name}=.")
        edges = increasing(f"{name}: edges", edges)
        if edges is not None and not is_traced(edges) and np.asarray(edges)[0] < 0:
            raise PplxError(f"{name}: edges are lags, so they must be 0 or more; got {edges}.")
        implied = {
            "edges": length("edges", edges, cls._surplus - 1),
            "masses": length(f"{name}: masses", masses),
        }
        size = agreed_size(name, cls._size_name, size, cls._surplus + 1, **implied)
        if masses is None and size is not None:
            masses = np.full(size, 0.5 / size)
        return edges, masses, size

    @property
    def lacks_size(self) -> bool:
        return self.edges is None

    def _filled(self) -> Self:
        if self.lacks_size:
            raise PplxError(
                f"This {type(self).__name__} kernel has no edges yet. Give edges=, or let "
                "pplx.fit choose them and use the fitted model."
            )
        return self

    def intensity(self, lag: ArrayLike) -> Array:
        lag, pieces = jnp.asarray(lag, dtype=float), self._filled().piecewise_shape()
        edges, upper = pieces.lower_edges(), lag if self.rounding is None else lag + self.rounding
        heights = pieces.at(lag if self._surplus else upper)
        return jnp.where((upper < edges[0]) | (upper >= edges[-1]), 0.0, heights)

    def bind_to(self, data: Sequence[Record]) -> Self:
        if self.lacks_size:
            return self
        rounding = tolerance(max(abs(r.start) + abs(r.end - r.start) for r in data), 0.0)
        fine = (
            not is_traced(self.edges) and rounding < tolerance(0.0, np.diff(self.edges).min()) / 10
        )
        return replace(self, rounding=None if fine else as_array(rounding))

    def integral(self, lag: ArrayLike) -> Array:
        return self._filled().piecewise_shape().integrated().at(jnp.asarray(lag, dtype=float))

    def total_mass(self) -> Array:
        return jnp.sum(self._filled().masses)

    def memory(self) -> Array:
        return self._filled().edges[-1]

    def guess_time_scale(self) -> Array:
        return self._filled().edges[-1] / 2

    def make_lag_grid(self) -> Array:
        return self._filled().edges

    def sized_versions(self, scale: float, span: float, events: int) -> list[Kernel]:
        if not self.lacks_size:
            return [self]
        layouts: dict[tuple[int, float], Kernel] = {}
        for relative_size, reach, knee in _LAYOUTS:
            usual = round(relative_size * self._usual_size(events))
            size = getattr(self, self._size_name) or min(max(usual, self._surplus + 2), 64)
            # A pilot without clusters may have any scale, and lags near the span are hardly seen.
            support = min(reach * scale, span / 2)
            steps = np.linspace(0, np.log1p(reach / knee), size - self._surplus + 1)
            edges = support * np.expm1(steps) / np.expm1(steps[-1])
            filled = type(self)(edges, self.masses)
            chosen = ("edges",) if getattr(self, self._size_name) else ("edges", self._size_name)
            layouts.setdefault((size, support), replace(filled, from_record=chosen))
        return list(layouts.values())

    def unbound(self, data: Sequence[Record], warm: bool) -> Self:
        if warm or not self.from_record:
            return self
        size = None if self._size_name in self.from_record else getattr(self, self._size_name)
        masses = as_array(self._arguments(None, None, size)[1])
        return replace(
            self,
            edges=None,
            masses=masses,
            rounding=None,
            **{self._size_name: size},
            from_record=(),
        )

    def matched_to(self, mass: Array, median: Array) -> Self:
        # The edges stay. An even share keeps every mass away from zero, where a fit would stall.
        cuts = jnp.pad(self._filled().edges - self.edges[0], self._surplus, mode="edge")
        cuts = jnp.convolve(cuts, jnp.ones(self._surplus + 1), mode="valid") / (self._surplus + 1)
        shares = jnp.diff(-jnp.expm1(-np.log(2) * cuts / median))
        return replace(self, masses=mass * (0.9 * shares / shares.sum() + 0.1 / len(shares)))

    def numerical_diagnostics(self) -> list[Diagnostic]:
        return []
