"""The intensities of all types. They are linear in the immigration rates and the masses."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from pplx._data.record import Record
from pplx._numerics.sizes import Needs, Sizes, merge
from pplx._parameters import parameters, with_values
from pplx.kernels import Exponential
from pplx.models._filter import Design, Filtered, Score
from pplx.models._multivariate import pairs
from pplx.models._multivariate.markov import source_levels, typed_logs
from pplx.models._typed import TypedFilter


class _Share(NamedTuple):
    """What the immigration, or one term of the kernel, contributes."""

    design: Design
    intensity: Float[Array, "rows types"]
    compensator: Float[Array, "rows types"]
    needs: Needs


def level_of(part: Any) -> str | None:
    """The one number to which an immigration is proportional, if it has one."""
    level = parameters(part).get(part._level)
    return part._level if level is not None and not level.value.ndim else None


def _immigration(model: Any, record: Record, is_type: Array, sizes: Sizes) -> _Share:
    needs: Needs = {}
    if isinstance(model.immigration, tuple):
        flows, levels = [], []
        for part in model.immigration:
            name = level_of(part)
            levels.append(1.0 if name is None else parameters(part)[name].value)
            flows.append(
                with_values(part, {name: jnp.ones(())} if name else {})._flow(record, sizes)
            )
        rates = jnp.array(levels)
        shapes, areas, totals = (jnp.stack(x, axis=-1) for x in list(zip(*flows, strict=True))[:3])
        own, needs = jnp.sum(shapes * is_type, axis=1), merge(*(flow.needs for flow in flows))
    else:
        rates, own = model.immigration.rate, jnp.ones_like(record.gaps)
        shapes, areas, totals = (
            own[:, None],
            record.gaps[:, None],
            jnp.full_like(rates, record.span),
        )
    design = Design(own[:, None], totals[:, None], rates[:, None])
    return _Share(design, shapes * rates, areas * rates, needs)


def _excitation(term: Any, record: Record, is_type: Array, sizes: Sizes) -> _Share:
    types, _, bins = pairs.amplitudes(term).shape
    weights = pairs.amplitudes(term).reshape(types, -1)
    parents = is_type * record.occurred[:, None]

    def from_all_sources(target: Any) -> Any:
        """The kernels' sums at unit amplitude, with a last axis of sources and bins."""

        def one(source: Array, parents: Array, unit: Array) -> Any:
            kernel = pairs.of_pair(term, target, source, unit)
            *sums, needs = kernel._excite(record, parents, sizes)
            return [*sums, parents @ kernel._window_shares(record)], needs

        def by_source(unit: Array) -> Any:
            return jax.vmap(one, (0, 1, None), (-1, 0))(jnp.arange(types), parents, unit)

        # Mapping over a single bin would hide that the sources share one kernel.
        if bins == 1:
            return by_source(jnp.ones(1))
        sums, needs = jax.vmap(by_source, 0, (-1, 0))(jnp.eye(bins))
        return [x.reshape(*x.shape[:-2], -1) for x in sums], needs

    if pairs.variety(term)[0] == 1:
        (sums, areas, totals), needs = from_all_sources(0)
        design = Design(sums, jnp.broadcast_to(totals, weights.shape), weights)
        return _Share(design, sums @ weights.T, areas @ weights.T, merge(needs))

    # One target at a time, so that memory grows with the types and not with their square.
    @jax.checkpoint
    def step(own: Array, target: Array) -> tuple[Array, Any]:
        (sums, areas, totals), needs = from_all_sources(target)
        own += jnp.where((jnp.asarray(record.types) == target)[:, None], sums, 0.0)
        return own, (sums @ weights[target], areas @ weights[target], totals, needs)

    own = jnp.zeros((len(parents), weights.shape[1]))
    own, (intensity, compensator, totals, needs) = lax.scan(step, own, jnp.arange(types))
    return _Share(Design(own, totals, weights), intensity.T, compensator.T, merge(needs))


def _shares(model: Any, record: Record, sizes: Sizes) -> tuple[list[_Share], Array]:
    is_type = jax.nn.one_hot(record.types, model.types, dtype=float)
    shares = [_excitation(term, record, is_type, sizes) for term in model.ar._terms()]
    return [_immigration(model, record, is_type, sizes), *shares], is_type


def _streams(model: Any) -> bool:
    """Whether one loop over the events serves. An accelerator does better with a tree."""
    plain = type(model.ar) is Exponential and not isinstance(model.immigration, tuple)
    return plain and not model.ar.scale.ndim and jax.default_backend() == "cpu"


def _streamed_totals(model: Any, record: Record) -> Float[Array, " terms"]:
    shares = pairs.of_pair(model.ar, 0, 0, jnp.ones(1))._window_shares(record) * record.occurred
    return jnp.append(record.span, jnp.zeros(model.types).at[record.types].add(shares))


class ByType(TypedFilter):
    """Sums each pair's kernel over the past."""

    name: ClassVar[str] = "exact sum over the past"

    def run(self, model: Any, record: Record, sizes: Sizes, key: PRNGKeyArray) -> Filtered:
        shares, is_type = _shares(model, record, sizes)
        designs, intensities, compensators, needs = zip(*shares, strict=True)
        intensity, compensator = (
            jnp.sum(jnp.stack(x), axis=0) for x in (intensities, compensators)
        )
        own = [
            jnp.sum(jnp.where(record.scored[:, None], d.features, 0.0) * (is_type @ d.weights), 1)
            for d in designs
        ]
        parts = {"immigration": intensities[0], "ar": sum(intensities[1:])}
        typed = model._labels() is not None
        return Filtered(
            intensity=intensity.sum(axis=1),
            compensator=compensator.sum(axis=1),
            needs=merge(*needs),
            own=sum(own[1:], own[0]),
            total=jnp.asarray(sum(jnp.sum(design.totals * design.weights) for design in designs)),
            parts=parts if typed else {name: part[:, 0] for name, part in parts.items()},
            by_type=(intensity, compensator) if typed else None,
        )

    def score(self, model: Any, record: Record, sizes: Sizes, key: PRNGKeyArray) -> Score:
        if not _streams(model):
            return super().score(model, record, sizes, key)
        rates, masses, decay = model.immigration.rate, model.ar.mass, 1 / model.ar.scale
        logs = typed_logs(jnp.column_stack([rates, masses * decay]), decay, record)
        total = jnp.sum(jnp.column_stack([rates, masses]) * _streamed_totals(model, record))
        return Score(logs - total, jnp.zeros(()), {})

    def design(self, model: Any, record: Record, sizes: Sizes) -> Design:
        if _streams(model):
            weights = jnp.column_stack([model.immigration.rate, model.ar.mass])
            totals = jnp.broadcast_to(_streamed_totals(model, record), weights.shape)
            return Design(source_levels(1 / model.ar.scale, record, model.types), totals, weights)
        designs = [share.design for share in _shares(model, record, sizes)[0]]
        return Design(*(jnp.concatenate(x, axis=1) for x in zip(*designs, strict=True)))
