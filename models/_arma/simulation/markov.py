"""Simulation of the exponential Hawkes process from event to event (Dassios and Zhao, 2013).

The state is the expected number of offspring still to come. Only its update is sequential, and
that needs no logarithm, so all costly functions are taken for a chunk of events at a time.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array

from pplx._numerics import Truncation, fused, log
from pplx._types import Key
from pplx.immigration import Constant
from pplx.kernels import Exponential
from pplx.models._arma.parts import ARMAParts
from pplx.models._base import UNLIMITED, Request, SamplePath, Simulator, buffer_for

# The times, how many are drawn, how many of them precede the window, the last, and the state.
_State: TypeAlias = tuple[Array, Array, Array, Array, Array]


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
            return jnp.maximum(pending - draws[0], pending * draws[1]) + mass, pending

        def step(state: _State) -> _State:
            times, drawn, early, now, pending = state
            uniforms = random.uniform(random.fold_in(key, drawn), (2, sizes.chunk), minval=2.0**-54)
            own, immigrant = -log(uniforms)
            wait = immigrant / model.constant_immigration_rate()
            pending, before = lax.scan(born, pending, (own, jnp.exp(-wait / scale)))
            gaps = jnp.minimum(wait, -scale * log(jnp.maximum(1 - own / before, 0.0)))
            chunk = lax.scan(lambda now, gap: (now + gap, now + gap), now, gaps)[1]
            times = lax.dynamic_update_slice(times, chunk, (drawn,))
            return times, drawn + sizes.chunk, early + jnp.sum(chunk <= 0), chunk[-1], pending

        def unfinished(state: _State) -> Array:
            _, drawn, early, now, _ = state
            return (now < request.span) & (drawn - early < request.wanted) & (drawn <= room)

        room, zero = sizes.capacity, jnp.zeros((), int)
        start = (jnp.full(room + sizes.chunk, jnp.inf), zero, zero, request.onset, jnp.zeros(()))
        times, _, early, _, _ = fused(lambda: lax.while_loop(unfinished, step, start))
        through = jnp.searchsorted(times, jnp.minimum(request.span, 1e300), side="right")
        needed = jnp.minimum(through, early + request.wanted)
        rows = early + jnp.arange(room)
        kept = jnp.where(rows < needed, times.at[rows].get(mode="clip"), jnp.inf)
        return SamplePath(kept, {"capacity": needed})
