"""Type aliases that all packages share. The axes have the same names everywhere."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

Key: TypeAlias = PRNGKeyArray
KeyLike: TypeAlias = int | np.integer | Key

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
