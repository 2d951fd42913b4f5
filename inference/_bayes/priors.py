"""Which prior each parameter gets: the user's, or a weak one on the scale of the data."""

import difflib
from collections.abc import Mapping, Sequence

import numpy as np
from numpyro import distributions as dist
from numpyro.distributions import Distribution, biject_to, constraints

from pplx._data.record import Record
from pplx._errors import PplxError
from pplx._parameters import Parameter, parameters
from pplx.models._base.model import Model
from pplx.models._base.time_scales import time_scales


def bounds(constraint: constraints.Constraint) -> tuple[np.ndarray, np.ndarray] | None:
    """The ends of a constraint that is an interval for each entry, and otherwise `None`."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    ends = getattr(constraint, "lower_bound", -np.inf), getattr(constraint, "upper_bound", np.inf)
    is_interval = constraint is constraints.real or any(np.isfinite(end).any() for end in ends)
    return (np.asarray(ends[0], float), np.asarray(ends[1], float)) if is_interval else None


def _default(parameter: Parameter, data: Sequence[Record], typical: float | None) -> Distribution:
    scales, power, ends = time_scales(data), parameter.time, bounds(parameter.constraint)
    if parameter.constraint is constraints.real:
        return dist.Normal(0.0, 5.0 * (scales.span if power > 0 else 1 / scales.rate) ** power)
    if ends is not None and np.all((ends[0] == 0) & (ends[1] > 100)):
        if power > 0:
            short, long = np.log([scales.lags[0] / 10, scales.span])
            spread = max((long - short) / 4, 1.5)
            return dist.LogNormal(power * (short + long) / 2, power * spread)
        if power < 0:
            return dist.LogNormal(-power * np.log(scales.rate / 2), -power * 2.5)
        # A row of masses shares one offspring among its entries.
        is_mass = parameter.constraint is constraints.nonnegative
        entries = parameter.value.shape[-1] if is_mass and parameter.value.ndim else 1
        return dist.LogNormal(np.log(typical or 1 / entries), 2.0)
    if ends is not None and np.isfinite(ends).all():
        return dist.Uniform(*ends)
    transform = biject_to(parameter.constraint)
    normal = dist.Normal(np.zeros(transform.inverse_shape(parameter.value.shape)), 2.0)
    return dist.TransformedDistribution(normal, transform)


def _check(path: str, prior: object, parameter: Parameter) -> None:
    if not isinstance(prior, Distribution) or prior.support.is_discrete:
        raise PplxError(
            f"The prior of {path} must be a continuous NumPyro distribution, such as "
            f"dist.LogNormal(0, 1); got {prior!r:.100}. To hold a value, use fixed=."
        )
    shape, own = parameter.value.shape, tuple(prior.shape())
    if len(own) > len(shape) or any(
        size not in (wanted, 1) or (size != wanted and axis < prior.event_dim)
        for axis, (size, wanted) in enumerate(zip(own[::-1], shape[::-1], strict=False))
    ):
        raise PplxError(f"The prior of {path} has shape {own}, but the parameter has {shape}.")


def chosen_priors(
    model: Model,
    data: Sequence[Record],
    free: Sequence[str],
    given: Mapping[str, Distribution] | None,
) -> dict[str, Distribution]:
    """A prior for each of the paths that are free."""
    given, declared = {} if given is None else given, parameters(model)
    if not isinstance(given, Mapping):
        raise PplxError("priors is a dict by path, such as {'ar.mass': dist.Beta(2, 2)}.")
    for path, prior in given.items():
        if path not in free:
            near = difflib.get_close_matches(str(path), free, 1) if path not in declared else []
            raise PplxError(
                f"priors names {path!r}, which is no free parameter of this model. "
                + (f"Did you mean {near[0]!r}? " if near else "")
                + f"Those are {', '.join(free)}."
            )
        _check(path, prior, declared[path])
    typical = model.typical_values(data)
    return {
        path: given[path] if path in given else _default(declared[path], data, typical.get(path))
        for path in free
    }


def tail_warnings(priors: Mapping[str, Distribution], samples: dict[str, np.ndarray]) -> list[str]:
    """A warning for the default priors whose far tail holds the posterior."""
    paths = []
    for path, prior in priors.items():
        if isinstance(prior, dist.Normal | dist.LogNormal):
            levels = np.asarray(prior.cdf(np.median(samples[path], axis=0)))
            if np.any((np.abs(levels - 0.5) > 0.4998) & (np.ptp(samples[path], axis=0) > 0)):
                paths.append(path)
    text = (
        f"The posterior of {', '.join(paths)} lies far in the tail of the default prior, which may "
        "pull on it. Give one that suits, as priors=."
    )
    return [text] if paths else []
