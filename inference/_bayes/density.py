"""The priors, and the log posterior density as a function of one unconstrained vector.

A parameter's prior is the user's, or else a weak one on the scale of the data.
"""

import difflib
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import distributions as dist
from numpyro.distributions import Distribution, biject_to, constraints
from numpyro.distributions.transforms import Transform

from pplx._compiled import Module, compiled
from pplx._data import Record
from pplx._errors import PplxError
from pplx._numerics import Truncation
from pplx._parameters import Parameter, parameters, with_values
from pplx._types import Numbers, Scalar
from pplx.inference._coordinates import Coordinates, Point
from pplx.inference._entries import Leaders, following
from pplx.inference._optimize.objective import Objective
from pplx.models._base import Likelihood, Model, Sample, tied
from pplx.models._base.time_scales import TimeScales, time_scales

Priors = Mapping[str, Distribution]


def _bounds(constraint: constraints.Constraint) -> tuple[np.ndarray, np.ndarray] | None:
    """The ends of a constraint that is an interval for each entry, and otherwise `None`."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    ends = getattr(constraint, "lower_bound", -np.inf), getattr(constraint, "upper_bound", np.inf)
    is_interval = constraint is constraints.real or any(np.isfinite(end).any() for end in ends)
    return (np.asarray(ends[0], float), np.asarray(ends[1], float)) if is_interval else None


def _default_prior(
    parameter: Parameter, scales: TimeScales, typical: Numbers | None
) -> Distribution:
    power, ends = parameter.time, _bounds(parameter.constraint)
    if parameter.constraint is constraints.real:
        size = (scales.span if power > 0 else 1 / scales.rate) ** power
        return dist.Normal(0.0, 5.0 * (size if typical is None else np.asarray(typical)))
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
        return dist.LogNormal(np.log(1 / entries if typical is None else typical), 2.0)
    if ends is not None and np.isfinite(ends).all():
        return dist.Uniform(*ends)
    transform = biject_to(parameter.constraint)
    normal = dist.Normal(np.zeros(transform.inverse_shape(parameter.value.shape)), 2.0)
    return dist.TransformedDistribution(normal, transform)


def _check_prior(path: str, prior: object, parameter: Parameter) -> None:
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
    model: Model, data: Sequence[Record], free: Sequence[str], given: Priors | None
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
        _check_prior(path, prior, declared[path])
    typical, scales, others = model.typical_values(data), time_scales(data), set(free) - set(given)
    defaults = {path: _default_prior(declared[path], scales, typical.get(path)) for path in others}
    return {path: given[path] if path in given else defaults[path] for path in free}


def tail_warnings(priors: Priors, samples: dict[str, np.ndarray], best: Model | None) -> list[str]:
    """A warning for the default priors whose far tail holds the posterior, or the `best` fit."""
    paths = []
    for path, prior in priors.items():
        if isinstance(prior, dist.Normal | dist.LogNormal):
            values = [np.median(samples[path], axis=0)]
            # A normal prior can pull the median out of its tail. A mass may rightly be near zero.
            if best is not None and isinstance(prior, dist.Normal):
                values.append(np.asarray(parameters(best)[path].value))
            levels = np.asarray(prior.cdf(np.array(values)))
            if np.any((np.abs(levels - 0.5) > 0.4998) & (np.ptp(samples[path], axis=0) > 0)):
                paths.append(path)
    cause = f"The data put {', '.join(paths)} far in the tail of the default prior, which may pull"
    return [f"{cause} on the posterior. Give one that suits, as priors=."] if paths else []


def free_entries(coordinates: Coordinates) -> dict[str, np.ndarray]:
    """For each parameter that is not wholly fixed, which of its entries are free."""
    found, position = {}, 0
    for path, parameter in parameters(coordinates.model).items():
        shape = parameter.value.shape
        size = int(np.prod(biject_to(parameter.constraint).inverse_shape(shape)))
        free = coordinates.free[position : (position := position + size)]
        if free.any():
            found[path] = np.ones(shape, bool) if free.all() else free.reshape(shape)
    return found


def _domain(path: str, parameter: Parameter, prior: Distribution) -> constraints.Constraint:
    """Where both the parameter and its prior may lie."""
    own, allowed = _bounds(prior.support), _bounds(parameter.constraint)
    if own is None or allowed is None:
        return prior.support if own is None else parameter.constraint
    low, high = np.maximum(own[0], allowed[0]), np.minimum(own[1], allowed[1])
    if np.any(low >= high):
        raise PplxError(f"The prior of {path} gives no weight to the values that it may take.")
    bounded_below = np.isfinite(low).all()
    if np.isfinite(high).all():
        return constraints.interval(low, high) if bounded_below else constraints.less_than(high)
    return constraints.greater_than(low) if bounded_below else constraints.real


class _Block(Module):
    """One parameter's coordinates, with its prior."""

    path: str = eqx.field(static=True)
    prior: Distribution
    transform: Transform
    shape: tuple[int, ...] = eqx.field(static=True)  # unconstrained
    free: tuple[int, ...] = eqx.field(static=True)  # flat positions within that

    def value(self, own: Array, held: Array) -> tuple[Array, Scalar]:
        """The parameter, and the log of its prior density in these coordinates."""
        size, where = int(np.prod(self.shape)), np.array(self.free)
        raw = jnp.zeros(size).at[where].set(own).reshape(self.shape)
        moved = self.transform(raw)
        log_jacobian = self.transform.log_abs_det_jacobian(raw, moved)
        if len(where) == size:
            return moved, jnp.sum(self.prior.log_prob(moved)) + jnp.sum(log_jacobian)
        free = np.isin(np.arange(size), where).reshape(self.shape)
        value = jnp.where(free, moved, held)
        if self.prior.event_dim:
            return value, jnp.sum(self.prior.log_prob(value)) + jnp.sum(free * log_jacobian)
        return value, jnp.sum(jnp.where(free, self.prior.log_prob(moved) + log_jacobian, 0.0))


class Prior(Module):
    """Maps points to models. Unlike `Coordinates`, it keeps within the priors' supports."""

    model: Model
    blocks: tuple[_Block, ...]
    leaders: Leaders | None

    def __init__(
        self,
        model: Model,
        free: Mapping[str, np.ndarray],
        priors: Priors,
        leaders: Leaders | None = None,
    ) -> None:
        blocks = []
        for path, prior in priors.items():
            transform = biject_to(_domain(path, parameters(model)[path], prior))
            shape = tuple(transform.inverse_shape(free[path].shape))
            if shape != free[path].shape and not free[path].all():
                raise PplxError(f"The prior of {path} ties its entries together; fix all or none.")
            where = np.flatnonzero(np.ones(shape) if free[path].all() else free[path])
            # As arrays, other priors of the same kinds compile nothing.
            prior, transform = jax.device_put(jax.tree.map(np.asarray, (prior, transform)))
            blocks.append(_Block(path, prior, transform, shape, tuple(where.tolist())))
        self.model, self.blocks, self.leaders = model, tuple(blocks), leaders

    def __call__(self, point: Point) -> tuple[Model, Scalar]:
        """The model at a point, and the log prior density there."""
        held, values, total, position = parameters(self.model), {}, jnp.zeros(()), 0
        for block in self.blocks:
            own = point[position : (position := position + len(block.free))]
            values[block.path], density = block.value(jnp.asarray(own), held[block.path].value)
            total += density
        return tied(following(with_values(self.model, values), self.leaders)), total

    @compiled
    def unpack(self, point: Point) -> Model:
        return self(point)[0]

    @compiled
    def values(self, points: np.ndarray) -> dict[str, Array]:
        """Every parameter by its path, with a row for each point."""
        return jax.vmap(lambda x: {k: p.value for k, p in parameters(self(x)[0]).items()})(points)

    @compiled
    def pack(self, model: Model) -> Point:
        """The point of a model. A value outside its prior's support moves to the middle of it."""
        values = parameters(model)
        raw = [(b.transform.inv(values[b.path].value), np.array(b.free)) for b in self.blocks]
        point = jnp.concatenate([jnp.ravel(each)[free] for each, free in raw])
        return jnp.where(jnp.abs(point) < 100, point, 0.0)


class LogPosterior(Objective):
    """With a `sample` of the hidden state, the density given that; otherwise with it summed out."""

    events: np.ndarray
    prior: Prior
    likelihood: Likelihood
    sizes: Truncation = Truncation()
    sample: Sample | None = None

    def __call__(self, point: Point) -> Scalar:
        model, value = self.prior(point)
        if self.sample is not None:
            shared, blocks = self.sample.terms(model)
            value += shared + jnp.sum(blocks)
        else:
            unchecked = self.sizes.but(check=False)
            value += self.likelihood.score(model, unchecked, jax.random.key(0)).value
        value += self.likelihood.beyond_times(model)
        return jnp.where(value < jnp.inf, value, -jnp.inf)

    @compiled
    def at(self, point: Point) -> Scalar:
        return self(point)
