"""The likelihood of self-excitation by a mixture of exponentials, in one pass over the record.

The record goes through in chunks that fit the cache, and the derivatives are carried forward with
the sums, so neither the value nor its gradient makes an array of the record's length.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from pplx._data.record import Record
from pplx._numerics.scans import linear_scan, previous

Terms = Float[Array, " terms"]
# The sum of `exp(-rate * lag)` over earlier events and, for derivatives, of lag times that.
Sums = tuple[Array, ...]


def _levels(decay: Array, gaps: Array, added: Array, start: Sums) -> tuple[Sums, Sums]:
    """The sums after the last row, and after the row before each."""
    if jax.default_backend() != "cpu":
        added = jnp.broadcast_to(added, decay.shape)
        after = [linear_scan(decay, added.at[0].add(decay[0] * start[0]))]
        inflow = gaps * decay * previous(after[0]).at[0].set(start[0])
        after += [linear_scan(decay, inflow.at[0].add(decay[0] * s)) for s in start[1:]]
        before = (previous(sums).at[0].set(s) for sums, s in zip(after, start, strict=True))
        return tuple(sums[-1] for sums in after), tuple(before)

    def step(sums: Sums, row: tuple[Array, Array, Array]) -> tuple[Sums, Sums]:
        decay, gap, added = row
        level = decay * sums[0]
        return (level + added, *(decay * lagged + gap * level for lagged in sums[1:])), sums

    return lax.scan(step, start, (decay, gaps, added))


def _one_pass(
    base: Array, amplitudes: Terms, rates: Terms, record: Record, slopes: bool
) -> tuple[dict[str, Array], Array | None]:
    rows = len(record.gaps)
    size = min(rows & -rows, 1 << max(2048 // len(rates), 32).bit_length() - 1)

    def chunk(start: Sums, columns: Any) -> tuple[Sums, dict[str, Array], Array | None]:
        gaps, occurred, inside, varying = jax.tree.map(lambda x: x[:, None], columns)
        exponent = rates * gaps
        decay = jnp.exp(-exponent)
        last, before = _levels(decay, gaps, occurred * 1.0, start)
        level = decay * before[0]
        excited = jnp.sum(level * amplitudes, axis=1, keepdims=True)
        intensity = jnp.where(
            occurred & inside, (base if varying is None else varying) + excited, 1.0
        )
        # A short series in place of expm1, which costs more than all the rest.
        series = exponent * (1 - exponent / 2 * (1 - exponent / 3 * (1 - exponent / 4)))
        lost = inside * jnp.where(exponent < 1e-3, series, 1 - decay)
        terms = {"logs": jnp.log(intensity), "spent": before[0] * lost}
        if not slopes:
            return last, terms, None
        inverse = (occurred & inside) / intensity
        terms |= {
            "by_base": inverse,
            "by_amplitude": inverse * level,
            "by_rate": -amplitudes * inverse * (decay * before[1] + gaps * level),
            "spent_by_rate": inside * gaps * level - before[1] * lost,
        }
        return last, terms, None if varying is None else inverse

    def accumulate(carried: Any, columns: Any) -> Any:
        # Adding whole chunks vectorises, where reducing each would not.
        last, terms, inverse = chunk(carried[0], columns)
        return (last, jax.tree.map(jnp.add, carried[1], terms)), inverse

    columns = (record.gaps, record.occurred, record.inside, base if base.ndim else None)
    chunks = jax.tree.map(lambda column: column.reshape(-1, size), columns)
    start = (jnp.zeros_like(rates),) * (1 + slopes)
    shapes = jax.eval_shape(chunk, start, jax.tree.map(lambda x: x[0], chunks))[1]
    (_, totals), inverse = lax.scan(
        accumulate, (start, jax.tree.map(jnp.zeros_like, shapes)), chunks
    )
    return jax.tree.map(
        lambda x: x.sum(axis=0), totals
    ), None if inverse is None else inverse.ravel()


@jax.custom_jvp
def logs_and_spent(
    base: Float[Array, " *rows"], amplitudes: Terms, rates: Terms, record: Record
) -> tuple[Array, Terms]:
    """The sum of the log intensities, and for each term its compensator per unit of mass.

    The intensity is `base` plus `amplitudes * exp(-rates * lag)` for each earlier event.
    """
    sums, _ = _one_pass(base, amplitudes, rates, record, slopes=False)
    return sums["logs"][0], sums["spent"]


@logs_and_spent.defjvp
def _logs_and_spent_jvp(primals: Any, tangents: Any) -> Any:
    base, amplitudes, rates, record = primals
    sums, inverse = _one_pass(base, amplitudes, rates, record, slopes=True)
    d_base, d_amplitudes, d_rates, _ = tangents
    d_logs = sums["by_base"][0] * d_base if inverse is None else inverse @ d_base
    d_logs += sums["by_amplitude"] @ d_amplitudes + sums["by_rate"] @ d_rates
    return (sums["logs"][0], sums["spent"]), (d_logs, sums["spent_by_rate"] * d_rates)
