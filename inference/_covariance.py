"""The covariance of a model with many types, which is too large to hold as one matrix."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from pplx._memory import require

# Up to so many entries, a covariance is a plain array.
MOST_DENSE = 2000

# For some receiving types: the positions of each one's entries, and their covariance.
Blocks: TypeAlias = Iterable[tuple[np.ndarray, np.ndarray]]


class BlockCovariance(np.lib.mixins.NDArrayOperatorsMixin):
    """A block for each receiving type, plus the part of low rank that the shared parameters add.

    It keeps only the diagonal and that part. Indexing it, as in `covariance[np.ix_(rows, rows)]`,
    computes the blocks that are needed. Any other use makes the whole matrix, if that fits.
    """

    def __init__(
        self,
        entries: int,
        known: Int[np.ndarray, " known"],  # the entries that have a variance
        types: Int[np.ndarray, " known"],  # the block of each, or -1
        variances: Float[np.ndarray, " known"],
        loadings: Float[np.ndarray, "known shared"],
    ) -> None:
        self.entries, self.known, self.types = entries, known, types
        self.variances, self.loadings = variances, loadings
        self.blocks: Callable[[Sequence[int]], Blocks] | None = None
        self.places = np.full(entries, -1)
        self.places[known] = np.arange(len(known))
        if not len(known) == len(types) == len(variances) == len(loadings):
            raise ValueError("the parts of the covariance differ in length")

    def fields(self) -> dict[str, object]:
        """The arguments that make it again."""
        names = ("entries", "known", "types", "variances", "loadings")
        return {name: getattr(self, name) for name in names}

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries, self.entries

    @property
    def size(self) -> int:
        return self.entries**2

    def __len__(self) -> int:
        return self.entries

    def diagonal(self) -> np.ndarray:
        """The variances."""
        return np.append(self.variances, np.nan)[self.places]

    def reordered(self, order: Sequence[int]) -> "BlockCovariance":
        """The covariance of the entries in another order."""
        known = np.argsort(order)[self.known]
        return BlockCovariance(self.entries, known, self.types, self.variances, self.loadings)

    def _between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The matrix for these entries, each given once."""
        remedy = "Take a part, as covariance[np.ix_(rows, rows)], or read fit.stderr."
        what = f"A covariance of {len(rows):,} by {len(columns):,} entries"
        require(16.0 * len(rows) * len(columns), what, remedy)
        loadings = np.vstack([self.loadings, np.zeros(self.loadings.shape[1])])
        one, other = self.places[rows], self.places[columns]
        matrix = loadings[one] @ loadings[other].T
        types = np.intersect1d(*(self.types[x[x >= 0]] for x in (one, other)))
        if (types := types[types >= 0]).size:
            assert self.blocks is not None
            for members, block in self.blocks(types.tolist()):
                (_, a, i), (_, b, j) = (
                    np.intersect1d(x, members, True, True) for x in (rows, columns)
                )
                matrix[np.ix_(a, b)] += block[np.ix_(i, j)]
        matrix[one < 0], matrix[:, other < 0] = np.nan, np.nan
        return matrix

    def __getitem__(self, index: Any) -> np.ndarray:
        every = np.broadcast_arrays(*np.ogrid[: self.entries, : self.entries])
        chosen = [axis[index] for axis in every]
        require(48.0 * np.size(chosen[0]), "This part of the covariance", "Take a smaller one.")
        (rows, i), (columns, j) = (np.unique(x, return_inverse=True) for x in chosen)
        return self._between(rows, columns)[i, j].reshape(np.shape(chosen[0]))[()]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._between(*[np.arange(self.entries)] * 2), dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
        arrays = (np.asarray(x) if isinstance(x, BlockCovariance) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __array_function__(self, function: Any, kinds: object, args: Any, kwargs: Any) -> Any:
        if function in (np.diag, np.diagonal) and len(args) == 1 and not kwargs:
            return self.diagonal()
        return function._implementation(*args, **kwargs)  # noqa: SLF001

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __repr__(self) -> str:
        return f"BlockCovariance({self.entries:,} entries, {len(self.known):,} with a variance)"


Covariance: TypeAlias = np.ndarray | BlockCovariance


def unknown_covariance(entries: int) -> Covariance:
    """That of an estimate without errors."""
    if entries <= MOST_DENSE:
        return np.full((entries, entries), np.nan)
    return BlockCovariance(
        entries, np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros((0, 0))
    )
