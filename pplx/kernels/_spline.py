"""The smooth non-parametric kernel."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from pplx._numerics.splines import Pieces, b_spline, clamped_knots
from pplx.kernels._tabulated import Tabulated


class Spline(Tabulated):
    """`sum(masses[k] * M[k](lag))`, for cubic M-splines `M[k]`: B-splines of unit area.

    The kernel is smooth between the outer `edges`, falls to zero at the last, and is zero outside.

    Args:
        edges: The knots, ends included. If they are left out, `fit` chooses them by AIC.
        masses: The expected offspring under each M-spline: one more than there are edges.
        df: The number of masses, at least 3. If it is left out too, `fit` chooses it as well.

    >>> print(f"{Spline(edges=[0, 2], masses=[0.5, 0, 0]).intensity(1.0):.3f}")
    0.125
    """

    df: int | None = eqx.field(default=None, static=True)

    _size_name: ClassVar[str] = "df"
    _surplus: ClassVar[int] = 2

    def __init__(self, edges: Any = None, masses: Any = None, df: int | None = None) -> None:
        self.edges, self.masses, self.df = self._arguments(edges, masses, df)

    def piecewise_shape(self) -> Pieces:
        knots = clamped_knots(self.edges, 3)
        heights = 4 * self.masses / (knots[4:-1] - knots[:-5])
        # The last B-spline is the only one that is not zero at the end.
        return b_spline(self.edges, jnp.append(heights, 0.0))

    def _usual_size(self, events: int) -> float:
        return 1.2 * events ** (1 / 5)
