"""The birth-death sampler of hidden immigrants, with shifts of their times and marks."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array

from pplx._data.padded import PaddedEvents
from pplx._numerics.scans import decayed_sums
from pplx._numerics.special import TINY
from pplx._types import Key, Rows
from pplx.models._arma.latent.state import LatentState
from pplx.models._arma.latent.updates import ParentUpdates, pad_column, stretched_marks
from pplx.models._arma.parts import ARMAParts

_BLOCK = 64  # steps whose random numbers are drawn together

# The immigrants' times and marks, their number, the largest number so far, and the intensity.
_State: TypeAlias = tuple[Array, Array, Array, Array, Array]


class _Births:
    """Where a birth is proposed: anywhere, or an exponential lag before some event."""

    def __init__(self, padded: PaddedEvents, lag: Array) -> None:
        self.padded, self.lag, self.through = padded, lag, jnp.cumsum(padded.occurred)
        weights = padded.occurred / (jnp.maximum(self.through[-1], 1) * lag)
        later = decayed_sums(jnp.append(0.0, padded.gaps[:0:-1]), weights[::-1], 1 / lag)[::-1]
        self.ahead = weights + later

    def draw(self, key: Key) -> Array:
        coin, pick, wait = random.uniform(key, (3, _BLOCK))
        event = jnp.searchsorted(self.through, pick * self.through[-1], side="right")
        near = self.padded.times[event] + self.lag * jnp.log(wait)
        # With no events, half the births are void.
        near = jnp.where(self.through[-1] > 0, near, -1.0)
        return jnp.where(coin < 0.5, pick * self.padded.span, near)

    def log_density(self, time: Array, row: Array) -> Array:
        near = self.ahead[row] * jnp.exp(-(self.padded.times[row] - time) / self.lag)
        return jnp.log((1 / self.padded.span + near) / 2)


def hidden_moves(
    model: ARMAParts, padded: PaddedEvents, latent: LatentState, intensity: Rows, key: Key
) -> tuple[LatentState, Rows, Array]:
    """About six steps for each hidden immigrant. Also returns the room that the chain asked for."""
    assert latent.hidden is not None
    term, kernel, capacity = model.ma_term, model.ma_term.kernel, len(latent.hidden)
    reach, counted = ParentUpdates(kernel, padded), pad_column(padded.occurred)
    lag = kernel.lag_holding(0.5, padded.span)
    births, last_row = _Births(padded, lag), len(padded.times) - 1

    def step(state: _State, draws: tuple[Array, ...]) -> tuple[_State, None]:
        times, marks, count, most, intensity = state
        (kind, pick, test), (jump, size, stretch), born, fresh = draws
        birth, death = kind < 1 / 3, kind > 2 / 3
        slot = jnp.where(birth, count, (pick * count).astype(int))
        last = jnp.maximum(count - 1, 0)
        old = jnp.where(birth, born, times[slot])
        new = old + jnp.where(birth | death, 0.0, lag * jump * jnp.exp(size - 1.5))
        valid = (new >= 0) & (new < padded.span) & jnp.where(birth, count < capacity, count > 0)
        pair = jnp.where(valid, jnp.stack([old, new]), padded.span)
        mark, ratio = marks[slot], jnp.zeros(())
        if term.latent:
            mark, ratio = stretched_marks(term, mark, 0.4 * stretch)
            mark, ratio = jnp.where(birth, fresh, mark), jnp.where(birth | death, 0.0, ratio)
        signs = jnp.stack([-1.0 * ~birth, 1.0 * ~death])
        change = signs * jnp.stack([marks[slot], mark]) * term.known_weight(padded.start + pair)
        bounds = jnp.stack([pair.min(), pair.max() + reach.memory])
        first, until = jnp.searchsorted(padded.times, bounds, side="right", method="scan_unrolled")
        place = (pair, first, jnp.minimum(until, reach.stop))
        ratio += reach.gains(intensity, counted, change[None], place)[0]
        rates = model.immigration.intensity_at(padded.start + pair)
        ratio += signs @ jnp.log(jnp.maximum(rates, TINY))
        ratio -= change @ kernel.integral_to(padded.span - pair)
        proposal = births.log_density(pair[0], jnp.minimum(first, last_row))
        ratio -= signs.sum() * (proposal + jnp.log(jnp.maximum(count + birth, 1)))
        accepted = valid & (jnp.log(test) < ratio)
        # The last immigrant takes the slot of one that dies.
        target = jnp.where(accepted, slot, capacity)
        times = times.at[target].set(jnp.where(death, times[last], new), mode="drop")
        marks = marks.at[target].set(jnp.where(death, marks[last], mark), mode="drop")
        intensity = reach.apply(intensity, jnp.where(accepted, change, 0.0), place)
        count += accepted * signs.sum().astype(int)
        return (times, marks, count, jnp.maximum(most, count), intensity), None

    def block(index: Array, state: _State) -> _State:
        keys = random.split(random.fold_in(key, index), 4)
        draws = (random.uniform(keys[0], (_BLOCK, 3)), random.normal(keys[1], (_BLOCK, 3)))
        born = (births.draw(keys[2]), term.draw_latent(keys[3], (_BLOCK,)))
        return lax.scan(step, state, draws + born)[0]

    # The number of steps must not depend on the chain's state.
    clock = padded.start + jnp.linspace(0.01, 0.99, 50) * padded.span
    expected = padded.span * jnp.mean(model.immigration.intensity_at(clock))
    blocks = (6 * jnp.minimum(expected, capacity) // _BLOCK).astype(int) + 1
    count = jnp.sum(jnp.isfinite(latent.hidden))
    marks = jnp.ones(capacity) if latent.ma_marks is None else latent.ma_marks
    state = (latent.hidden, marks, count, count, pad_column(intensity))
    times, marks, count, most, intensity = lax.fori_loop(0, blocks, block, state)
    times, marks = lax.sort((jnp.where(jnp.arange(capacity) < count, times, jnp.inf), marks))
    latent = latent._replace(hidden=times, ma_marks=marks if term.latent else None)
    return latent, intensity[: len(padded.times)], most + 1
