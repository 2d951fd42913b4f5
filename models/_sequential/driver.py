"""The loop that draws a path event by event.

Time is covered in segments that double in length, so that a number of events can be wanted as
well as a span, and a process that has ended is noticed.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, PRNGKeyArray

from pplx._compiled import compiled
from pplx._numerics.sizes import Needs, Sizes, merge
from pplx.models._sequential.inversion import by_inversion
from pplx.models._sequential.process import EXCEEDED, INVALID, UNBOUNDED, Process
from pplx.models._sequential.thinning import by_thinning
from pplx.models._simulator import UNLIMITED, Path, Request, Simulator, buffer_for

_END_OF_TIME = 1e100
# Events that are not recorded count against the buffer at this discount, which stops an explosion.
_UNSEEN_A_SLOT = 4


def sequential(process: type[Process]) -> dict[str, Simulator]:
    """Both methods for one kind of process, by name."""
    return {"inversion": Sequential(process, False), "thinning": Sequential(process, True)}


class _Walk(NamedTuple):
    state: Any
    now: Array
    reach: Array
    columns: dict[str, Array]
    filled: Array
    unseen: Array
    fault: Array
    key: PRNGKeyArray

    @property
    def slots(self) -> Array:
        return jnp.maximum(self.filled, self.unseen // _UNSEEN_A_SLOT)


@compiled
def _usual_rate(process: type[Process], model: Any, request: Request) -> Array:
    rate = process.pace(model._tied(), request)
    return jnp.where((rate > 0) & (rate < jnp.inf), rate, 1 / jnp.minimum(request.span, 1.0))


class Sequential(Simulator):
    """Inversion or thinning."""

    process: type[Process] = eqx.field(static=True)
    thins: bool = eqx.field(static=True)

    def faults(self) -> dict[int, str]:
        return {
            EXCEEDED: "The intensity exceeded its thinning bound, so the draw would be wrong. "
            "Use method='inversion', or give an IntensityModel a bound that holds.",
            UNBOUNDED: "Thinning found no usable bound on the intensity. Use method='inversion'.",
            INVALID: "The simulation met an intensity that is negative, undefined or cannot be "
            "integrated. Check the model's intensity, and whether its parameters are explosive.",
        }

    def sizes(self, model: Any, request: Request) -> Sizes:
        if request.wanted != UNLIMITED:
            return super().sizes(model, request)
        expected = float(_usual_rate(self.process, model, request)) * request.span
        return Sizes(capacity=buffer_for(min(1.1 * expected + 25 * np.sqrt(expected), 2**21)))

    def draw(self, model: Any, request: Request, sizes: Sizes, key: PRNGKeyArray) -> Path:
        gap = 1 / _usual_rate(self.process, model, request)
        open_ended = request.wanted != UNLIMITED
        first_end = jnp.where(open_ended, request.wanted * gap / 8, request.span)
        horizon = jnp.where(open_ended, 1e9 * first_end, request.span) - request.onset
        horizon += 0.0 if request.past is None else request.past.longest_lag
        process = self.process(model, request, sizes, horizon)
        past_key, key = random.split(key)
        state, zero = process.begin(past_key), jnp.zeros((), int)
        shape = jax.eval_shape(lambda: process.struck(state, request.onset, zero, key)[1])
        columns = {"time": jnp.full(sizes.capacity + 1, jnp.inf)} | {
            name: jnp.zeros(sizes.capacity + 1, column.dtype)
            for name in ("mark", "type")
            if (column := getattr(shape, name)) is not None
        }

        def going(walk: _Walk, needs: Needs, end: Array) -> Array:
            sound = (walk.fault == 0) & sizes.suffice(merge(needs, process.needs(walk.state)))
            room = (walk.slots <= sizes.capacity) & (walk.filled < request.wanted)
            return sound & room & (walk.now < end)

        def segment(carry: tuple[_Walk, Needs, Array]) -> tuple[_Walk, Needs, Array]:
            walk, needs, end = carry
            needs = merge(needs, process.cover(walk.now, end, self.thins))
            walk = lax.while_loop(
                lambda walk: going(walk, needs, end),
                lambda walk: self._step(process, walk, end),
                walk,
            )
            return walk, needs, 2 * end

        reach = jnp.minimum(gap, first_end / 16)
        walk = _Walk(state, request.onset, reach, columns, zero, zero, zero, key)
        last = jnp.where(open_ended, _END_OF_TIME, request.span)
        walk, needs, _ = lax.while_loop(
            lambda carry: going(carry[0], carry[1], last),
            segment,
            (walk, {"panels": zero}, first_end),
        )
        columns = {name: column[:-1] for name, column in walk.columns.items()}
        return Path(
            times=columns["time"],
            needs=merge(needs, process.needs(walk.state), {"capacity": walk.slots}),
            marks=columns.get("mark"),
            types=columns.get("type"),
            fault=walk.fault,
        )

    def _step(self, process: Process, walk: _Walk, end: Array) -> _Walk:
        """Move on to the next event, or to the segment's end."""
        key, search_key, channel_key, event_key = random.split(walk.key, 4)
        search = by_thinning if self.thins else by_inversion
        ahead = search(process, walk.state, walk.now, end - walk.now, walk.reach, search_key)
        arrival = jnp.clip(walk.now + ahead.wait, jnp.nextafter(walk.now, jnp.inf), end)
        now = jnp.where(ahead.found, arrival, end)
        aged = process.aged(walk.state, walk.now, ahead.wait)
        struck, event = process.struck(aged, now, _pick(ahead.shares, channel_key), event_key)
        kept = ahead.found & event.visible & (now > 0)
        row = {"time": jnp.where(kept, now, jnp.inf), "mark": event.mark, "type": event.type}
        return _Walk(
            process.either(ahead.found, struck, aged),
            now,
            ahead.reach,
            {name: column.at[walk.filled].set(row[name]) for name, column in walk.columns.items()},
            walk.filled + kept,
            walk.unseen + (ahead.found & ~kept),
            ahead.fault,
            key,
        )


def _pick(shares: Array, key: PRNGKeyArray) -> Array:
    if len(shares) == 1:
        return jnp.zeros((), int)
    running = jnp.cumsum(jnp.minimum(shares, 1e300))
    return jnp.sum(running[:-1] < (1 - random.uniform(key)) * running[-1])
