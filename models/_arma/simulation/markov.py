"""Simulation of the exponential Hawkes process from event to event (Dassios and Zhao, 2013).

The state is the expected number of offspring still to come. Only its update is sequential, and
that needs no logarithm, so all costly functions are taken for a chunk of events at a time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from pplx._numerics import Truncation, log
from pplx._numerics.threefry import uniform_rows
from pplx._numerics.xla import fused, overwritten, window
from pplx._types import Key
from pplx.immigration import Constant
from pplx.kernels import Exponential
from pplx.models._arma.parts import ARMAParts
from pplx.models._base import UNLIMITED, Request, SamplePath, Simulator, buffer_for


class _State(NamedTuple):
    times: Array
    drawn: Array  # events so far
    early: Array  # those of them that precede the window
    through: Array  # those that precede its end
    now: Array
    pending: Array
    uniforms: list[Array]  # the next chunk's; drawn where they are used, XLA would repeat the work


def is_markov(model: ARMAParts) -> bool:
    """Whether the model is a constant rate with an exponential AR kernel, and nothing else."""
    kinds = {name: type(part) for name, part in model.present_parts().items()}
    return kinds == {"immigration": Constant, "ar": Exponential}


class MarkovSimulator(Simulator[ARMAParts]):
    """Exact, and the fastest on a CPU. It knows no family tree and continues no history."""

    def suits(self, request: Request) -> bool:
        return request.past is None and not request.tree

    def sizes(self, model: ARMAParts, request: Request) -> Truncation:
        calm = max(1 - float(model.ar_term.exponential.mass), 0.02)
        timed = float((request.span if request.wanted == UNLIMITED else 0.0) - request.onset)
        random_part = min(float(model.constant_immigration_rate()) / calm * timed, 2.0**24)
        expected = random_part + request.wanted % UNLIMITED
        spare = min(6 * np.sqrt(random_part) / calm, 2 * random_part)
        chunk = 32 if expected < 200 else 128 if expected < 2e4 else 1024
        return Truncation(capacity=buffer_for(expected + spare), chunk=chunk)

    def draw(self, model: ARMAParts, request: Request, sizes: Truncation, key: Key) -> SamplePath:
        mass, scale = model.ar_term.exponential.mass, model.ar_term.exponential.scale

        def born(pending: Array, draws: tuple[Array, Array]) -> tuple[Array, Array]:
            # Whichever comes first, an offspring or an immigrant, leaves more of them pending.
            first, second = pending - draws[0], pending * draws[1]
            return jnp.where(first > second, first, second) + mass, pending  # quicker than maximum

        def step(state: _State) -> _State:
            own, immigrant = (-log(each) for each in state.uniforms)
            wait = immigrant / model.constant_immigration_rate()
            pending, before = lax.scan(born, state.pending, (own, jnp.exp(-wait / scale)))
            gaps = jnp.minimum(wait, -scale * log(jnp.maximum(1 - own / before, 0.0)))
            now, chunk = lax.scan(lambda now, gap: (now + gap, now + gap), state.now, gaps)
            # What precedes the window is not kept.
            early, within = jnp.sum(chunk <= 0), chunk <= jnp.minimum(request.span, 1e300)
            kept = window(jnp.append(jnp.where(within, chunk, jnp.inf), blank), early, size)
            times = overwritten(state.times, state.drawn - state.early, kept)
            counts = (state.drawn + size, state.early + early, state.through + jnp.sum(within))
            return _State(times, *counts, now, pending, uniform_rows(key, counts[0], 2, size))

        def unfinished(state: _State) -> Array:
            short = (state.now < request.span) & (state.drawn - state.early < request.wanted)
            return short & (state.drawn <= room)

        room, size, zero = sizes.capacity, sizes.chunk, jnp.zeros((), int)
        blank, empty = jnp.full(size, jnp.inf), jnp.full(room + size, jnp.inf)
        uniforms = uniform_rows(key, zero, 2, size)
        start = _State(empty, zero, zero, zero, request.onset, jnp.zeros(()), uniforms)
        last = fused(lambda: lax.while_loop(unfinished, step, start))
        needed = jnp.minimum(last.through, last.early + request.wanted)
        kept = jnp.where(jnp.arange(room) < request.wanted, last.times[:room], jnp.inf)
        return SamplePath(kept, {"capacity": needed})
