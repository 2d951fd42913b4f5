"""Type aliases that all packages share. The axes have the same names everywhere."""

import datetime
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Bool, Float, PRNGKeyArray

Key: TypeAlias = PRNGKeyArray
KeyLike: TypeAlias = int | np.integer | Key

# What users may pass: a number, an array, a pandas object, or nested lists of them.
Numbers: TypeAlias = npt.ArrayLike
# One time or length of time: a number, a date, a duration, or a date as text.
TimeLike: TypeAlias = (
    float | str | datetime.date | datetime.timedelta | np.generic | np.ndarray | Array
)
# One such time, or many.
TimesLike: TypeAlias = TimeLike | Sequence[TimeLike] | Numbers

Scalar: TypeAlias = Float[Array, ""]
# One entry for each row of a padded record.
Rows: TypeAlias = Float[Array, " rows"]
RowMask: TypeAlias = Bool[Array, " rows"]

# What events carry besides their times, by the name of the column.
Columns: TypeAlias = dict[str, Array]
# The name of a type of event.
Label: TypeAlias = str | int | float
# For each record, a weight for each event in its window.
Weights: TypeAlias = Sequence[Float[Array | np.ndarray, " events"]]
