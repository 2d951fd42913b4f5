"""The likelihood of self-excitation by a mixture of exponentials, in one pass over the record.

The record goes through in chunks that fit the cache. A chunk is cut into segments, which advance
side by side: once from zero, to find what each passes on to the next, and once more from those
starts. The derivatives are carried forward with the sums, so neither the value nor its gradient
makes an array of the record's length.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from pplx._data import PaddedEvents
from pplx._numerics.scans import linear_scan
from pplx._numerics.xla import EXPONENT_BIAS, decay_by, fused, log, on_cpu, split_exponent, unfolded

Terms = Float[Array, " terms"]
# The sum of `exp(-rate * lag)` over earlier events and, for derivatives, of lag times that.
Sums = tuple[Array, ...]
# The sums, the product of the intensities so far, and the running totals by name.
_State = tuple[Sums, Array, dict[str, Array] | None]
_Inputs = tuple[Array, Terms, Terms, PaddedEvents]
_Outputs = tuple[Array, Terms]
_Columns = tuple[Array, tuple[Array, Array] | None, Array | None]

# Rows from which it pays to compile more, or to take more steps, for fewer passes over memory.
_LONG = 2**16


class _Chunk(NamedTuple):
    """A chunk, with the axes [steps, terms, segments]."""

    decay: Array
    gaps: Array
    flags: tuple[Array, Array] | None  # `occurred` and `inside`, unless both hold in every row
    base: Array | None

    @property
    def occurred(self) -> Array | bool:
        return True if self.flags is None else self.flags[0]

    @property
    def inside(self) -> Array | bool:
        return True if self.flags is None else self.flags[1]


def _advanced(sums: Sums, decay: Array, gaps: Array) -> Sums:
    level = decay * sums[0]
    return level, *(decay * lagged + gaps * level for lagged in sums[1:])


def _segment_starts(rows: _Chunk, rates: Terms, first: Sums) -> Sums:
    """The sums before each segment, given those before the first."""
    if rows.gaps.shape[-1] == 1:
        return tuple(x[:, None] for x in first)

    def step(state: tuple[Sums, Array], row: _Chunk) -> tuple[tuple[Sums, Array], None]:
        level, *lagged = _advanced(state[0], row.decay, row.gaps)
        return ((level + row.occurred, *lagged), state[1] + row.gaps), None

    zero = jnp.zeros(rows.decay.shape[1:])
    own, spans = lax.scan(step, ((zero,) * len(first), zero[:1]), rows)[0]
    decay, spans, own = decay_by(rates * spans.T), spans.T, tuple(x.T for x in own)
    if on_cpu():

        def join(sums: Sums, segment: tuple[Sums, Array, Array]) -> tuple[Sums, Sums]:
            return tuple(map(jnp.add, _advanced(sums, *segment[1:]), segment[0])), sums

        return tuple(x.T for x in lax.scan(join, first, (own, decay, spans))[1])

    def scanned(start: Array, forcing: Array) -> Array:
        return linear_scan(jnp.vstack([start, decay]), jnp.vstack([start, forcing]))

    ends = [scanned(first[0], own[0])]
    ends += [scanned(start, own[1] + spans * decay * ends[0][:-1]) for start in first[1:]]
    return tuple(x[:-1].T for x in ends)


def _layout(rows: int, terms: int) -> tuple[int, int]:
    """The rows of a chunk, and its segments. Many terms fill a CPU's vectors in one segment."""
    if not on_cpu():
        size = math.gcd(rows, max(2**22 >> terms.bit_length(), 32))
        return size, size // 16 if rows > _LONG else size
    if terms > 8 or rows < 256:
        return math.gcd(rows, 32), 1
    return math.gcd(rows, 1024), 64


def _one_pass(
    base: Array, amplitudes: Terms, rates: Terms, padded: PaddedEvents, gradient: bool
) -> tuple[dict[str, Array], Array | None]:
    size, segments = _layout(len(padded.gaps), len(rates))

    def step(state: _State, row: _Chunk) -> tuple[_State, Array | None]:
        before, product, totals = state
        level, *lagged = _advanced(before, row.decay, row.gaps)
        scored = jnp.asarray(row.occurred & row.inside, float)
        excited = amplitudes * level if len(rates) == 1 else (amplitudes @ level)[None]
        intensity = jnp.where(scored > 0, (base if row.base is None else row.base) + excited, 1.0)
        # One logarithm serves a segment, whose product is kept apart from its power of two.
        product, twos = split_exponent(product * intensity)
        # A short series in place of expm1, which costs more than all the rest.
        x = rates[:, None] * row.gaps
        decayed = jnp.where(x < 1e-3, x * (1 + x * (x * (1 / 6 - x / 24) - 1 / 2)), 1 - row.decay)
        terms = {"twos": twos, "compensator": row.inside * before[0] * decayed}
        inverse = scored / intensity
        if gradient:
            terms |= {
                "by_base": inverse,
                "by_amplitude": inverse * level,
                "by_rate": inverse * lagged[0],
                "compensator_by_rate": row.inside * (row.gaps * level - before[1] * decayed),
            }
        totals = terms if totals is None else jax.tree.map(jnp.add, totals, terms)
        after = ((level + row.occurred, *lagged), product, totals)
        return after, inverse if gradient and base.ndim else None

    def laid_out(columns: _Columns) -> _Chunk:
        gaps, *others = jax.tree.map(lambda x: x.reshape(segments, -1).T[:, None], columns)
        return _Chunk(decay_by(rates[:, None] * gaps), gaps, *others)

    def chunk(state: _State, columns: _Columns) -> tuple[_State, Array | None]:
        rows = laid_out(columns)
        starts = _segment_starts(rows, rates, state[0])
        (ends, product, totals), inverse = lax.scan(step, (starts, *state[1:]), rows)
        last = tuple(x[:, -1] for x in ends)
        return (last, product, totals), None if inverse is None else inverse[:, 0].T.ravel()

    columns = (padded.gaps, (padded.occurred, padded.inside), base if base.ndim else None)
    chunks = jax.tree.map(lambda column: column.reshape(-1, size), columns)
    sums, ones = (jnp.zeros_like(rates),) * (1 + gradient), jnp.ones((1, segments))
    row = jax.tree.map(lambda x: x[0], laid_out(jax.tree.map(lambda x: x[0], chunks)))
    shapes = jax.eval_shape(step, (tuple(x[:, None] for x in sums), ones, None), row)[0][2]
    start = (sums, ones, jax.tree.map(jnp.zeros_like, shapes))
    ended = (padded.times[::size] == padded.span) & (padded.gaps[::size] == 0)
    # Under a caller's `jit` the record is a constant.
    occurred, inside = unfolded(chunks[1])
    busy = ~ended | occurred.any(axis=1)

    def of_padding(state: _State, _: _Columns) -> tuple[_State, Array | None]:
        return state, jnp.zeros(size) if gradient and base.ndim else None

    def of_events(state: _State, columns: _Columns) -> tuple[_State, Array | None]:
        return chunk(state, (columns[0], None, columns[2]))

    kinds, visits = busy.astype(int), [of_padding, chunk]
    if on_cpu() and len(padded.gaps) > _LONG:
        kinds += (occurred & inside).astype(jnp.uint8).min(axis=1)  # far quicker than `all`
        visits.append(of_events)

    def visit(state: _State, work: tuple[Array, _Columns]) -> tuple[_State, Array | None]:
        return lax.switch(work[0], visits, state, work[1])

    (_, product, totals), inverse = fused(lambda: lax.scan(visit, start, (kinds, chunks)))
    totals = jax.tree.map(lambda x: x.sum(axis=1), totals)
    twos = totals.pop("twos")[0].astype(int) - EXPONENT_BIAS * size * busy.sum()
    totals["logs"] = jnp.sum(log(product)) + np.log(2) * twos
    return totals, None if inverse is None else inverse.ravel()


@jax.custom_jvp
def logs_and_compensator(
    base: Float[Array, " *rows"], amplitudes: Terms, rates: Terms, padded: PaddedEvents
) -> _Outputs:
    """The sum of the log intensities, and for each term its compensator per unit of mass.

    The intensity is `base` plus `amplitudes * exp(-rates * lag)` for each earlier event.
    """
    sums, _ = _one_pass(base, amplitudes, rates, padded, gradient=False)
    return sums["logs"], sums["compensator"]


@logs_and_compensator.defjvp
def _logs_and_compensator_jvp(primals: _Inputs, tangents: _Inputs) -> tuple[_Outputs, _Outputs]:
    sums, inverse = _one_pass(*primals, gradient=True)
    amplitudes, (d_base, d_amplitudes, d_rates, _) = primals[1], tangents
    d_logs = sums["by_base"][0] * d_base if inverse is None else inverse @ d_base
    d_logs += sums["by_amplitude"] @ d_amplitudes - (amplitudes * sums["by_rate"]) @ d_rates
    return (sums["logs"], sums["compensator"]), (d_logs, sums["compensator_by_rate"] * d_rates)
