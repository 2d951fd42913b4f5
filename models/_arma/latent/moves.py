"""The moves of a chain: on the events' labels, on their marks, and on hidden immigrants."""

from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array

from pplx._data import PaddedEvents
from pplx._data.padded import after_last_event
from pplx._numerics import TINY, Required, decayed_sums
from pplx._numerics.xla import log, overwritten_in_chains, searchsorted
from pplx._types import Columns, Key, Rows, Scalar
from pplx.models._arma.filters.observed import ObservedIntensity
from pplx.models._arma.latent.state import LatentState
from pplx.models._arma.latent.updates import (
    ParentUpdates,
    Place,
    pad_column,
    stretched_marks,
    sweep,
    tile,
)
from pplx.models._arma.parts import ARMAParts

_BLOCK = 64  # steps on hidden immigrants whose random numbers are drawn together
# The four labellings of a pair.
_PAIRS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], dtype=bool)
# The labels, any MA marks, the intensity, and the time of the last renewal so far.
_Sweep: TypeAlias = tuple[Array, Array | None, Array, Scalar | None]
# The state after a sweep, its intensity, and the sizes that it needed.
_Swept: TypeAlias = tuple[LatentState, Rows, Required]
# The hidden immigrants' times and marks, their number, the largest so far, and the intensity.
_Hidden: TypeAlias = tuple[Array, Array, Array, Array, Array]


def _log(intensity: Array) -> Array:
    return log(jnp.maximum(intensity, TINY))


def _renewal_prior(
    model: ARMAParts, padded: PaddedEvents, last: Array, pair: Array, following: Array
) -> Array:
    """The log density of the waits that each labelling of a pair makes between its neighbours."""
    end = jnp.minimum(following, padded.span)
    waits = jnp.stack([pair[0], pair[1], pair[1], end, end, end])
    waits -= jnp.stack([last, last, pair[0], last, pair[0], pair[1]])
    ended = jnp.isfinite(following) | (np.arange(6) < 3)
    logs = ended * _log(model.renewal_hazard_at(waits, padded))
    logs -= model.renewal_hazard().integral_to(waits)
    return jnp.stack([logs[3], logs[0] + logs[4], logs[1] + logs[5], logs[0] + logs[2] + logs[5]])


def pair_sweep(
    known: ObservedIntensity, latent: LatentState, intensity: Rows, odd: Array, band: int, key: Key
) -> _Swept:
    """Gibbs updates of adjacent pairs, which let an immigrant move to its neighbour in one step."""
    assert latent.labels is not None
    model, padded = known.model, known.padded
    rows, keys = len(padded.times), random.split(key)
    # The wait for a renewal ties a pair to immigrants at any distance.
    band, required = 0 if model.is_renewal else band, {}
    # Each pair is visited once. Reading the arrays that the loop writes would copy them each step.
    read = {
        "labels": latent.labels,
        "occurred": padded.occurred,
        "log_rate": jnp.zeros(rows) if model.is_renewal else _log(known.immigration),
        "uniforms": jnp.repeat(random.uniform(keys[0], (rows // 2,)), 2),
    }
    if model.ma is not None:
        reach = ParentUpdates(model.ma, padded, in_step=True, band=band)
        band, required = reach.band, reach.required()
        read["counted"] = padded.occurred & ~latent.labels
        read["weights"] = model.ma_term.weights(padded)
        read["shares"] = model.ma.integrate_over_window(padded)
        read["until"], read["neighbour"] = reach.until(padded.times), reach.rate(padded.gaps)
    if latent.ma_marks is not None:
        read["coins"] = jnp.repeat(random.bernoulli(keys[1], shape=(rows // 2,)), 2)
    columns = jax.tree.map(pad_column, read) | {"times": pad_column(padded.times, padded.span)}
    if latent.ma_marks is not None:
        columns["marks"] = pad_column(latent.ma_marks, 1)
    immigrants = jnp.where(latent.labels, padded.times, jnp.inf)
    following = pad_column(lax.cummin(immigrants, reverse=True), jnp.inf)

    def move(row: Array, columns: Columns, state: _Sweep) -> _Sweep:
        (labels, marks, intensity, last), both = state, partial(tile, first=row, length=2)
        now, pair = both(columns["labels"]), both(columns["times"])
        own, score = jnp.broadcast_to(both(intensity), (4, 2)), jnp.zeros(4)
        if model.ma is not None:
            held = options = jnp.ones((4, 2))
            if marks is not None:
                # An immigrant takes its mark along. A coin pairs up the other labellings' marks.
                held, coin = both(columns["marks"]), columns["coins"][row]
                swapped = jnp.where(now[0] == now[1], coin, now[1])
                flips = jnp.stack([coin, False, True, coin]) ^ swapped
                options = jnp.where(flips[:, None], held[::-1], held)
            changes = (_PAIRS * options - now * held) * both(columns["weights"])
            own += np.array([0, 1]) * changes[:, :1] * columns["neighbour"][row + 1]
            own = jnp.where(own < 1e-13 * both(intensity), 0.0, own)
            place = Place(pair, columns["times"], row + 2, columns["until"][row + 1])
            score = reach.gains(intensity, columns["counted"], changes, place)
            score -= jnp.sum(changes * both(columns["shares"]), axis=1)
        terms = jnp.where(_PAIRS, both(columns["log_rate"]), _log(own))
        impossible = jnp.where(_PAIRS, -jnp.inf, 0.0)
        score += jnp.where(both(columns["occurred"]), terms, impossible).sum(axis=1)
        if last is not None:
            score += _renewal_prior(model, padded, last, pair, following[row + 2])
        odds = jnp.cumsum(jnp.exp(score - jnp.max(score)))
        choice = jnp.sum(odds[:-1] <= columns["uniforms"][row] * odds[-1])
        new = jnp.asarray(_PAIRS)[choice]
        if model.ma is not None:
            intensity = overwritten_in_chains(intensity, row, own[choice])
            intensity = reach.apply(intensity, changes[choice], place)
            if marks is not None:
                marks = overwritten_in_chains(marks, row, options[choice])
        last = None if last is None else jnp.max(jnp.where(new, pair, last))
        return overwritten_in_chains(labels, row, new), marks, intensity, last

    onset = padded.times[0] if model.is_renewal else None
    state = (columns["labels"], columns.get("marks"), pad_column(intensity), onset)
    stop = after_last_event(padded)
    labels, marks, intensity, _ = sweep(move, columns, state, odd, 2, stop, band)
    latent = latent._replace(labels=labels[:rows], ma_marks=None if marks is None else marks[:rows])
    return latent, intensity[:rows], required


def birth_death(
    known: ObservedIntensity, latent: LatentState, intensity: Rows, key: Key
) -> tuple[LatentState, Rows]:
    """As many Metropolis-Hastings steps as there are events; each makes or unmakes an immigrant.

    This is the E-step of Wheatley, Schatz and Sornette, section 4.3.
    """
    assert latent.labels is not None
    padded, term = known.padded, known.model.ma_term
    rows, events = len(padded.times), jnp.sum(padded.occurred)
    reach, log_rate = ParentUpdates(term.kernel, padded), _log(known.immigration)
    weights = latent.marked("ma", term.weights(padded))
    shares, until = term.kernel.integrate_over_window(padded), reach.until(padded.times)
    uniforms = random.uniform(key, (rows, 3))

    def step(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        # `order` lists the immigrants and then the other events, so either is picked in one step.
        order, count, counted, intensity = state
        kind, pick, test = uniforms[index]
        birth = kind < 0.5
        choices, sign = jnp.where(birth, events - count, count), jnp.where(birth, 1, -1)
        position = jnp.where(birth, count, 0) + (pick * choices).astype(int)
        border = jnp.where(birth, count, jnp.maximum(count - 1, 0))
        row, other = order[position], order[border]
        change = sign * weights[row][None]
        place = Place(padded.times[row][None], reach.times, row + 1, until[row])
        ratio = reach.gains(intensity, counted, change[None], place)[0] - change[0] * shares[row]
        proposal = jnp.log(choices / (events - choices + 1))
        ratio += sign * (log_rate[row] - _log(intensity[row])) + proposal
        accepted = jnp.log(test) < ratio
        swapped = jnp.where(accepted, jnp.stack([other, row]), jnp.stack([row, other]))
        order = order.at[jnp.stack([position, border])].set(swapped)
        counted = counted.at[row].set(counted[row] ^ accepted)
        intensity = reach.apply(intensity, accepted * change, place)
        return order, count + sign * accepted, counted, intensity

    others = padded.occurred & ~latent.labels
    order = jnp.argsort(2 * ~padded.occurred + others)
    state = (order, jnp.sum(latent.labels), pad_column(others), pad_column(intensity))
    _, _, counted, intensity = lax.fori_loop(0, events, step, state)
    return latent._replace(labels=padded.occurred & ~counted[:rows]), intensity[:rows]


def mark_sweep(
    name: str, known: ObservedIntensity, latent: LatentState, intensity: Rows, band: int, key: Key
) -> _Swept:
    """A Metropolis-Hastings step for each MA or AR parent's mark; other rows get fresh ones."""
    padded, term, keys = known.padded, known.model.excitation_of(name), random.split(key, 4)
    parents = latent.labels if name == "ma" else padded.occurred
    marks, rows = latent.ma_marks if name == "ma" else latent.ar_marks, len(padded.times)
    assert parents is not None and marks is not None
    counted = padded.occurred if latent.labels is None else padded.occurred & ~latent.labels
    reach = ParentUpdates(term.kernel, padded, in_step=True, band=band)
    # A fresh draw suits a parent with few offspring, and a small step one with many.
    fresh = random.bernoulli(keys[0], shape=(rows,)) | ~parents
    nudged, ratio = stretched_marks(term, marks, 0.6 * random.normal(keys[1], (rows,)))
    proposed = jnp.where(fresh, term.draw_latent(keys[2], (rows,)), nudged)
    changes = (proposed - marks) * (term.weights(padded) * parents)
    thresholds = jnp.log(random.uniform(keys[3], (rows,))) - jnp.where(fresh, 0.0, ratio)
    thresholds += changes * term.kernel.integrate_over_window(padded)
    read = {"changes": changes, "thresholds": thresholds, "counted": counted}
    read["until"] = reach.until(padded.times)
    columns = jax.tree.map(pad_column, read) | {"times": reach.times}

    def move(row: Array, columns: Columns, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (taken, intensity), times, change = state, columns["times"], columns["changes"][row][None]
        place = Place(times[row][None], times, row + 1, columns["until"][row])
        gain = reach.gains(intensity, columns["counted"], change[None], place)[0]
        accepted = gain > columns["thresholds"][row]
        taken = overwritten_in_chains(taken, row, accepted[None])
        return taken, reach.apply(intensity, accepted * change, place)

    start = (pad_column(~parents), pad_column(intensity))
    taken, intensity = sweep(move, columns, start, jnp.zeros((), int), 1, reach.stop, reach.band)
    marks = jnp.where(taken[:rows], proposed, marks)
    latent = latent._replace(ma_marks=marks) if name == "ma" else latent._replace(ar_marks=marks)
    return latent, intensity[:rows], reach.required()


class _Births:
    """Where a birth is proposed: anywhere, or an exponential lag before some event."""

    def __init__(self, padded: PaddedEvents, lag: Array) -> None:
        self.padded, self.lag, self.through = padded, lag, jnp.cumsum(padded.occurred)
        weights = padded.occurred / (jnp.maximum(self.through[-1], 1) * lag)
        later = decayed_sums(jnp.append(0.0, padded.gaps[:0:-1]), weights[::-1], 1 / lag)[::-1]
        self.ahead = weights + later

    def draw(self, key: Key) -> Array:
        coin, pick, wait = random.uniform(key, (3, _BLOCK))
        event = searchsorted(self.through, pick * self.through[-1], side="right")
        near = self.padded.times[event] + self.lag * jnp.log(wait)
        # With no events, half the births are void.
        near = jnp.where(self.through[-1] > 0, near, -1.0)
        return jnp.where(coin < 0.5, pick * self.padded.span, near)

    def log_density(self, time: Array, row: Array) -> Array:
        near = self.ahead[row] * jnp.exp(-(self.padded.times[row] - time) / self.lag)
        return jnp.log((1 / self.padded.span + near) / 2)


def hidden_moves(
    known: ObservedIntensity, latent: LatentState, intensity: Rows, key: Key
) -> _Swept:
    """About six births, deaths or shifts for each hidden immigrant; and the room that they need."""
    assert latent.hidden is not None
    model, padded = known.model, known.padded
    term, kernel, capacity = model.ma_term, model.ma_term.kernel, len(latent.hidden)
    reach, counted = ParentUpdates(kernel, padded), pad_column(padded.occurred)
    lag = kernel.lag_holding(0.5, padded.span)
    births, last_row = _Births(padded, lag), len(padded.times) - 1

    def step(state: _Hidden, draws: tuple[Array, ...]) -> tuple[_Hidden, None]:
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
        place = Place(pair, reach.times, first, jnp.minimum(until, reach.stop))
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

    def block(index: Array, state: _Hidden) -> _Hidden:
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
    return latent, intensity[: len(padded.times)], {"capacity": most + 1}
