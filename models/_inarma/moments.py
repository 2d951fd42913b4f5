"""Counts with hidden innovations or unobserved bins that are too large to sum over."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pplx._numerics import Truncation
from pplx._numerics.count_laws import CountLaw, NegativeBinomial
from pplx.models._filter import PaddedCounts
from pplx.models._filter.moments import Bin, MomentFilter, Row, System
from pplx.models._inarma.means import LinearCounts

_MOST_UNCERTAIN = 128  # cells that keep their covariance


class LinearCountsFilter(MomentFilter[LinearCounts]):
    """A series has a cell for its count, and if need be for its innovation and for its mean."""

    law: ClassVar[type[CountLaw]] = NegativeBinomial
    name: ClassVar[str] = "approximate: Kalman filter on the moments of counts"

    def approximation(self) -> str:
        return (
            f"{super().approximation()} The hidden innovations and unobserved counts have too many "
            "values to sum over one by one."
        )

    def system(self, model: LinearCounts, bins: PaddedCounts, sizes: Truncation) -> System:
        terms, orders, series = model.terms_on(bins, sizes), model.lag_orders(), self.series
        kinds = ["rest", *["innovation"] * bool(orders.innovations), *["mean"] * bool(orders.means)]
        rest, innovation, mean = (np.equal(kinds, x) * 1.0 for x in ("rest", "innovation", "mean"))
        lags, same = max(*orders, 1), np.eye(series)
        ar, ma, feedback = (
            jnp.pad(x, (0, lags - len(x))) for x in (terms.lags, terms.ma, terms.feedback)
        )
        totals = np.kron(rest + innovation, same)
        unseen = jnp.einsum(
            "lk,ij->ilkj", ma[:, None] * innovation + feedback[:, None] * mean, same
        )

        def noise(means: Array, covariance: Array) -> Array:
            poisson = jnp.diag(means * totals.sum(axis=0))
            if terms.dispersion is None:
                return poisson
            # One gamma factor multiplies all of a series' cells.
            shared = totals.T * terms.dispersion @ totals
            return poisson + shared * (jnp.outer(means, means) + covariance)

        def bin(row: Row) -> Bin:
            masses = jnp.diag(row["own"])
            masses += 0.0 if terms.weights is None else row["spread"][:, None] * terms.weights
            lagged = jnp.einsum("l,k,ij->ilkj", ar, rest + innovation, masses) + unseen
            lagged = jnp.tensordot(rest + mean, lagged, 0).reshape(-1, lags, totals.shape[1])
            arrivals = (innovation if orders.innovations else rest) + mean
            return Bin(jnp.outer(arrivals, row["endemic"]).ravel(), lagged, noise)

        causes = {} if terms.weights is None else {"neighbours": np.kron(rest, 1 - same)}
        causes |= {"feedback": np.kron(mean, same)} if orders.means else {}
        window = max(_MOST_UNCERTAIN // totals.shape[1], 2)
        return System(terms.by_bin, bin, totals, lags, window, causes, terms.required)
