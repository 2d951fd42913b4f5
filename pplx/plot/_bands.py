"""Which of a model's curves a plot shows, over which lags, and their pointwise 95% bands."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pplx._compiled import compiled
from pplx._numerics import Curve
from pplx._parameters import (
    as_array,
    child_parts,
    parameters,
    parts_of,
    replace,
    with_parts,
    with_values,
)
from pplx._types import Scalar
from pplx.immigration import RecordCovariates
from pplx.inference import Fit, Posterior
from pplx.inference._bayes.result import spaced_models
from pplx.inference._entries import by_path, covered, entry_count, entry_values
from pplx.inference._result import problem_of
from pplx.kernels import Kernel, Signed
from pplx.models._base import Model, ModelLike, NetworkModel, as_model, tied
from pplx.models._base.model import held_paths

_MOST_CURVES, _FEW_CURVES = 16, 6  # of more pairs or types than the first, a plot shows the second


class Shown(NamedTuple):
    """The curves that a plot draws. Of many types, it takes only a few and their subnetwork."""

    kind: type[Curve]
    names: tuple[str, ...]
    types: tuple[int, ...] | None = None
    title: str | None = None

    def part_of(self, model: Model) -> Model:
        return model if self.types is None else cast(NetworkModel, model).subnetwork(self.types)

    def curves(self, model: Model) -> list[Curve]:
        found = model.named_curves(self.kind)
        return [found[name] for name in self.names]


def shown_curves(kind: type[Curve], model: Model) -> Shown:
    labels = model.process_traits().labels or ()
    count = len(labels) ** (2 if kind is Kernel else 1)
    if not isinstance(model, NetworkModel) or count <= _MOST_CURVES:
        return Shown(kind, tuple(model.named_curves(kind)))
    if kind is Kernel:
        sizes = np.abs(np.asarray(model.mass_matrix()))
    else:  # the first parameter with a value for each type stands for their immigration
        each = (np.ravel(p.value) for path, p in parameters(model).items() if path.endswith("rate"))
        sizes = np.resize(
            np.concatenate([x for x in each if len(x) == count] or [np.zeros(1)]), count
        )
    chosen = np.transpose(
        np.unravel_index(np.argsort(-sizes, None, "stable")[:_FEW_CURVES], sizes.shape)
    )
    types = tuple(np.unique(chosen).tolist())
    names = list(model.subnetwork(types).named_curves(kind))
    if kind is Kernel:
        bursts = [name for name in names if not name.startswith("ar[")][:_FEW_CURVES]
        names = [model.entry_label(f"ar[{i},{j}]") for i, j in chosen] + bursts
    title = f"{_FEW_CURVES} of {count:,}" + ", the largest" * bool(sizes.any())
    return Shown(kind, tuple(names), types, title)


@compiled
def _values(shown: Shown, model: Model, at: np.ndarray) -> Float[Array, "curves points"]:
    model = tied(model)
    # A rate that has no one record is drawn where its covariates are zero.
    parts = child_parts(model, RecordCovariates).items()
    bare = {
        k: replace(x, values=jnp.zeros(len(x.covariates))) for k, x in parts if x.values is None
    }
    return jnp.stack([curve.intensity_at(at) for curve in shown.curves(with_parts(model, bare))])


@compiled
def _jacobian(shown: Shown, model: Model, at: np.ndarray) -> Array:
    """The derivatives of `_values` by every entry of the parameters, along a last axis."""
    values = {path: p.value for path, p in parameters(model).items()}
    blocks = jax.jacfwd(lambda values: _values(shown, with_values(model, values), at))(values)
    return jnp.concatenate([blocks[p].reshape(*blocks[p].shape[:2], -1) for p in values], 2)


def _delta_method(shown: Shown, fit: Fit, at: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The bands, on the log scale unless a curve has a sign; NaN where an error is missing."""
    model = fit.model
    numbered = with_values(model, by_path(model, np.arange(entry_count(model))))
    jacobian = np.asarray(_jacobian(shown, shown.part_of(model), at))
    used = (jacobian != 0).any(axis=(0, 1))
    rows, jacobian = entry_values(shown.part_of(numbered)).astype(int)[used], jacobian[..., used]
    fitted = ~covered(model, (*problem_of(fit).fixed, *held_paths(model)))
    covariance = fit.covariance[np.ix_(rows, rows)]
    unknown = fitted[rows] & np.isnan(np.diag(covariance))
    variance = np.sum(jacobian @ np.nan_to_num(covariance) * jacobian, axis=2)
    known = (variance > 0) & ~(jacobian[..., unknown] != 0).any(axis=2)
    with np.errstate(all="ignore"):
        reach = np.where(known, 1.96 * np.sqrt(variance), np.nan) * np.array([-1, 1])[:, None, None]
        if (
            any(isinstance(part, Signed) for part in parts_of(model).values())
            and shown.kind is Kernel
        ):
            return values + reach
        return np.where(values > 0, values * np.exp(np.clip(reach / values, -50, 50)), np.nan)


def with_bands(shown: Shown, source: ModelLike, at: np.ndarray) -> np.ndarray:
    """The curves, their lower and their upper bounds, as `[curves, 3, points]`; NaN for no band."""
    if isinstance(source, Posterior):
        drawn = [_values(shown, shown.part_of(model), at) for model in spaced_models(source, 400)]
        return np.quantile(drawn, [0.5, 0.025, 0.975], axis=0).swapaxes(0, 1)
    values = np.asarray(_values(shown, shown.part_of(as_model(source)), at))
    bands = np.full((2, *values.shape), np.nan)
    if isinstance(source, Fit) and source.covariance.size:
        bands = _delta_method(shown, source, at, values)
    return np.stack([values, *bands], axis=1)


@compiled
def _quantiles(shown: Shown, model: Model, span: Scalar) -> tuple[Array, Array]:
    """Each kernel's mass within the span, and the lags below which 2%, 50% and 99% of it lie."""
    found: list[Kernel] = []
    for kernel in cast(list[Kernel], shown.curves(model)):
        terms = kernel.split_terms()  # signed ones may cancel
        found += terms if isinstance(terms[0], Signed) else [kernel]
    masses = jnp.stack([kernel.integral_to(span) for kernel in found])
    shares = np.array([0.02, 0.5, 0.99])
    return jnp.abs(masses), jnp.stack(
        [k.inverse(m * shares) for k, m in zip(found, masses, strict=True)]
    )


def lag_range(model: Model, span: float) -> tuple[float, float, bool]:
    """The shortest and longest lags that matter, and whether they need a log scale."""
    shown = shown_curves(Kernel, model)
    masses, lags = map(np.asarray, _quantiles(shown, shown.part_of(model), as_array(span)))
    lags = np.minimum(lags[(masses > 1e-4 * masses.max()) & np.isfinite(lags).all(axis=1)], span)
    if not lags.size:
        return min(span, 1e3) / 1e3, min(span, 1e3), False
    return lags[:, 0].min(), lags.max(), lags.max() > 20 * lags[:, 1].min()


def has_curves(model: Model, kind: type[Curve]) -> bool:
    return bool(shown_curves(kind, model).names)
