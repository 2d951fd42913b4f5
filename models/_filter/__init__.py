"""Filters: the distribution of a record given its observed past, with hidden state summed out."""

from pplx.models._filter.base import Score, SomeFilter
from pplx.models._filter.counts import (
    CountFilter,
    PaddedCounts,
    Predicted,
    Predictive,
    bin_integrals,
    padded_counts,
)
from pplx.models._filter.events import Design, Filter, Filtered, Layout, Probed, checked_by_doubling
