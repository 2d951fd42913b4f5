"""The birth-death sampler of hidden immigrants, with shifts of their times and marks."""

from typing import Any

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, PRNGKeyArray

from pplx._data.record import Record
from pplx._numerics.scans import decayed_sums
from pplx.models._cluster.chains.latent import TINY, Latent
from pplx.models._cluster.chains.marks import stretched_marks
from pplx.models._cluster.chains.reach import Reach, padded
from pplx.models._filter import Rows

_BLOCK = 64  # steps whose random numbers are drawn together


class _Births:
    """Where a birth is proposed: anywhere, or an exponential lag before some event."""

    def __init__(self, record: Record, lag: Array) -> None:
        self.record, self.lag, self.through = record, lag, jnp.cumsum(record.occurred)
        weights = record.occurred / (jnp.maximum(self.through[-1], 1) * lag)
        later = decayed_sums(jnp.append(0.0, record.gaps[:0:-1]), weights[::-1], 1 / lag)[::-1]
        self.ahead = weights + later

    def draw(self, key: PRNGKeyArray) -> Array:
        coin, pick, wait = random.uniform(key, (3, _BLOCK))
        event = jnp.searchsorted(self.through, pick * self.through[-1], side="right")
        near = self.record.times[event] + self.lag * jnp.log(wait)
        # With no events, half the births are void.
        return jnp.where(
            coin < 0.5, pick * self.record.span, jnp.where(self.through[-1] > 0, near, -1.0)
        )

    def log_density(self, time: Array, row: Array) -> Array:
        near = self.ahead[row] * jnp.exp(-(self.record.times[row] - time) / self.lag)
        return jnp.log((1 / self.record.span + near) / 2)


def hidden_moves(
    model: Any, record: Record, latent: Latent, field: Rows, key: PRNGKeyArray
) -> tuple[Latent, Rows, Array]:
    """About six steps for each hidden immigrant. Also returns the room that the chain asked for."""
    assert latent.hidden is not None
    side, kernel, capacity = model._ma, model.ma, len(latent.hidden)
    reach, counted = Reach(kernel, record), padded(record.occurred)
    lag = kernel._lag_holding(0.5, record.span)
    births, last_row = _Births(record, lag), len(record.times) - 1

    def step(state: Any, draws: Any) -> tuple[Any, None]:
        times, marks, count, most, field = state
        (kind, pick, test), (jump, size, stretch), born, fresh = draws
        birth, death = kind < 1 / 3, kind > 2 / 3
        slot = jnp.where(birth, count, (pick * count).astype(int))
        last = jnp.maximum(count - 1, 0)
        old = jnp.where(birth, born, times[slot])
        new = old + jnp.where(birth | death, 0.0, lag * jump * jnp.exp(size - 1.5))
        valid = (new >= 0) & (new < record.span) & jnp.where(birth, count < capacity, count > 0)
        pair = jnp.where(valid, jnp.stack([old, new]), record.span)
        mark, ratio = marks[slot], jnp.zeros(())
        if side.latent:
            mark, ratio = stretched_marks(side.marks, mark, 0.4 * stretch)
            mark, ratio = jnp.where(birth, fresh, mark), jnp.where(birth | death, 0.0, ratio)
        signs = jnp.stack([-1.0 * ~birth, 1.0 * ~death])
        change = signs * jnp.stack([marks[slot], mark]) * side.known_weight(record.start + pair)
        bounds = jnp.stack([pair.min(), pair.max() + reach.memory])
        first, until = jnp.searchsorted(record.times, bounds, side="right", method="scan_unrolled")
        place = (pair, first, jnp.minimum(until, reach.stop))
        ratio += reach.gains(field, counted, change[None], place)[0]
        ratio += signs @ jnp.log(jnp.maximum(model.immigration._rate(record.start + pair), TINY))
        ratio -= change @ kernel._cumulative(record.span - pair)
        proposal = births.log_density(pair[0], jnp.minimum(first, last_row))
        ratio -= signs.sum() * (proposal + jnp.log(jnp.maximum(count + birth, 1)))
        accepted = valid & (jnp.log(test) < ratio)
        # The last immigrant takes the slot of one that dies.
        target = jnp.where(accepted, slot, capacity)
        times = times.at[target].set(jnp.where(death, times[last], new), mode="drop")
        marks = marks.at[target].set(jnp.where(death, marks[last], mark), mode="drop")
        field = reach.apply(field, jnp.where(accepted, change, 0.0), place)
        count += accepted * signs.sum().astype(int)
        return (times, marks, count, jnp.maximum(most, count), field), None

    def block(index: Array, state: Any) -> Any:
        keys = random.split(random.fold_in(key, index), 4)
        draws = (random.uniform(keys[0], (_BLOCK, 3)), random.normal(keys[1], (_BLOCK, 3)))
        return lax.scan(
            step, state, (*draws, births.draw(keys[2]), side.draw_latent(keys[3], (_BLOCK,)))
        )[0]

    # The number of steps must not hang on the chain's state.
    expected = record.span * jnp.mean(
        model.immigration._rate(record.start + jnp.linspace(0.01, 0.99, 50) * record.span)
    )
    blocks = (6 * jnp.minimum(expected, capacity) // _BLOCK).astype(int) + 1
    count = jnp.sum(jnp.isfinite(latent.hidden))
    marks = jnp.ones(capacity) if latent.ma_marks is None else latent.ma_marks
    state = (latent.hidden, marks, count, count, padded(field))
    times, marks, count, most, field = lax.fori_loop(0, blocks, block, state)
    times, marks = lax.sort((jnp.where(jnp.arange(capacity) < count, times, jnp.inf), marks))
    latent = latent._replace(hidden=times, ma_marks=marks if side.latent else None)
    return latent, field[: len(record.times)], most + 1
