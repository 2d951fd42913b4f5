"""Counts the sequential steps of some jobs on an accelerator's path. It needs no accelerator.

On a GPU each step of a scan is at least one launch, and each test of a `while` or a `cond` waits
for the host. So pplx is told that it has one, and its programs are run with a counter in each loop.
"""

import argparse
import contextlib
import warnings
from collections import Counter
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

import pplx
from pplx import _compiled
from pplx.kernels import Exponential, Weibull

HAWKES = pplx.Hawkes(0.5, Exponential(0.5, 1.0))
ARMA = pplx.ARMA(0.1, Exponential(5.0, 2.0), Exponential(0.5, 0.1))


def _called(equation):
    """The programs that an equation runs."""
    if equation.primitive.name == "custom_linear_solve":
        return [equation.params["jaxprs"].solve]
    return [x for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns")]


def _loops(equation):
    inner = (each for program in _called(equation) for each in program.eqns)
    return equation.primitive.name in ("scan", "while", "cond") or any(map(_loops, inner))


def _scan(inputs, jaxpr, num_consts, num_carry, length, reverse, **_):
    fixed, rest = inputs[:num_consts], inputs[num_consts:]

    def step(state, row):
        outputs, steps = run(jaxpr, [*fixed, *state[0], *row])
        return (outputs[:num_carry], state[1] + steps + 1), outputs[num_carry:]

    start = (rest[:num_carry], 0)
    (last, steps), stacked = lax.scan(step, start, rest[num_carry:], length, reverse)
    return [*last, *stacked], steps


def _while(inputs, cond_jaxpr, cond_nconsts, body_jaxpr, body_nconsts):
    tested, fixed = inputs[:cond_nconsts], inputs[cond_nconsts:][:body_nconsts]

    def with_test(values, steps):
        (going,), more = run(cond_jaxpr, [*tested, *values])
        return list(map(jnp.asarray, values)), going, steps + more + 1

    def step(state):
        old, going, steps = state
        new, more = run(body_jaxpr, [*fixed, *old])
        # Under `vmap`, members that have finished keep their values.
        new = [jnp.where(going.T, jnp.transpose(x), y.T).T for x, y in zip(new, old, strict=True)]
        return with_test(new, steps + more)

    start = with_test(inputs[cond_nconsts + body_nconsts :], 0)
    values, _, steps = lax.while_loop(lambda state: state[1].any(), step, start)
    return values, steps


def _cond(inputs, branches, **_):
    outputs, steps = lax.switch(inputs[0], [partial(run, each) for each in branches], inputs[1:])
    return outputs, steps + 1


def run(program, inputs):
    """A program's outputs, and the steps and tests of all its loops and branches."""
    jaxpr, steps = getattr(program, "jaxpr", program), jnp.zeros((), int)
    known = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    known |= zip(jaxpr.invars, inputs, strict=True)

    def values(names):
        return [x.val if isinstance(x, core.Literal) else known[x] for x in names]

    for equation in jaxpr.eqns:
        arguments, more = values(equation.invars), 0
        if rule := {"scan": _scan, "while": _while, "cond": _cond}.get(equation.primitive.name):
            outputs, more = rule(arguments, **equation.params)
        elif _loops(equation):
            (inner,) = _called(equation)
            if lengths := equation.params.get("const_lengths"):
                first = lengths.matvec + lengths.vecmat
                arguments = arguments[first:][: lengths.solve] + arguments[sum(lengths) :]
            outputs, more = run(inner, arguments)
        else:
            free = list({x: None for x in equation.invars if not isinstance(x, core.Literal)})
            about = jaxpr.debug_info.with_unknown_names()
            alone = core.Jaxpr([], free, equation.outvars, [equation], equation.effects, about)
            outputs = jax.core.eval_jaxpr(alone, (), *values(free))
        known |= zip(equation.outvars, outputs, strict=True)
        steps += more
    return values(jaxpr.outvars), steps


def counted(function):
    """A compiled function of arrays, which returns its steps too."""

    @jax.jit
    def with_steps(*arrays):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
        live, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
        outputs, steps = run(core.ClosedJaxpr(live, traced.consts), list(arrays))
        return jax.tree.structure(shapes).unflatten(outputs), steps

    return with_steps


@contextlib.contextmanager
def counting():
    """Take the accelerator's branches, and count the steps of each program, by its name."""
    steps, programs, made = Counter(), _compiled._Programs(10**9), {}
    plain = programs.get

    def get(function, split):
        program = plain(function, split)
        if any(isinstance(x, jax.core.Tracer) for x in split.arrays):
            return program

        def call(*arrays):
            outputs, more = made.setdefault(program, counted(program))(*arrays)
            steps[function.__name__] += int(more)
            return outputs

        call.trace = program.trace
        return call

    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(_compiled, "_PROGRAMS", programs),
        mock.patch.object(programs, "get", get),
        # Another precision keeps these traces apart from those that JAX has for the CPU.
        jax.default_matmul_precision("highest"),
    ):
        yield steps


def _gradient():
    events = pplx.simulate(ARMA, n=10**5, key=0)
    likelihood = pplx.models._base.Likelihood(ARMA, [events])
    sizes, key = pplx._numerics.Truncation(check=False), jax.random.key(0)

    @_compiled.compiled
    def gradient(model, likelihood):
        return jax.value_and_grad(lambda m: likelihood.score(m, sizes, key).value)(model)

    return partial(gradient, ARMA, likelihood)


def _mcem():
    events = pplx.simulate(pplx.NeymanScott(0.1, Weibull(4.0, 1.0, 2.0)), n=1000, key=0)
    return partial(pplx.fit, pplx.NeymanScott(0.2, Weibull(2.0, 2.0, 1.5)), events, starts=1)


# Each prepares what is not counted, and returns the call that is.
JOBS = {
    "path": lambda: partial(pplx.simulate, HAWKES, end=1e6, key=0),
    "gradient": _gradient,
    "mcem": _mcem,
    "posterior": lambda: partial(pplx.posterior, pplx.Hawkes(), pplx.datasets.load("coal"), key=0),
}


def measure(job):
    """A job's result, and its steps by program."""
    call = JOBS[job]()
    with counting() as steps:
        return call(), steps


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"by default all of {list(JOBS)}")
    warnings.simplefilter("ignore", pplx.PplxWarning)
    print("| Job | Sequential steps | Most are in |\n|---|---|---|")
    for job in parser.parse_args().jobs or JOBS:
        steps = measure(job)[1]
        most = ", ".join(f"{name} ({count:,})" for name, count in steps.most_common(4))
        print(f"| {job} | {steps.total():,} | {most} |", flush=True)
