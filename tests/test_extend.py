"""Mistakes in code on `pplx.extend`, which must be refused and never give a number."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from specimens import DOZEN, TIMES

import pplx
from pplx import extend

MARKED = pplx.Events(TIMES, end=6.0, marks=np.arange(12.0))


class Sizes(extend.Marks):
    mean: extend.Param = pplx.param(default=5.0)

    def distribution(self, t, past):
        return dist.Normal(self.mean)


def poisson(result=extend.Filtered, marks=None, **changes):
    """A Poisson process of rate 2, with another result of its filter or other methods to draw."""

    class Rates(extend.Filter):
        def run(self, model, padded, sizes, key):
            return result(model.rate + 0 * padded.gaps, model.rate * padded.gaps)

    class Draws(extend.ConditionalIntensity):
        def init(self, key):
            return jnp.zeros(())

        def intensity(self, state, now, wait):
            return self.model.rate[None]

        def compensator(self, state, now, low, high):
            return self.model.rate[None] * (high - low)

        def update(self, state, now, channel, key):
            return state, extend.Event()

    class Own(extend.Model):
        marks: Sizes | None
        rate: extend.Param = pplx.param(dist.constraints.positive, default=2.0, time=-1)

        def filter_for(self, record):
            return Rates()

        def simulators(self):
            return extend.sequential_simulators(type("Changed", (Draws,), changes))

    return Own(marks)


def test_a_family_without_hidden_state_needs_none():
    assert pplx.log_likelihood(poisson(), DOZEN) == pytest.approx(12 * np.log(2) - 12)
    ahead = pplx.forecast(poisson(), DOZEN, horizon=1.0, key=0)
    assert abs(ahead.mean - 2) < 4 * ahead.mean_error


@pytest.mark.parametrize(
    "result, message",
    [
        (lambda a, b: (a, b), r"return pplx\.extend\.Filtered"),
        (lambda a, b: extend.Filtered(a[:, None], b), "intensity of shape"),
        (lambda a, b: extend.Filtered(a, b.sum()), "compensator of shape"),
        (lambda a, b: extend.Filtered(a, b, own=a[1:]), "own of shape"),
        (lambda a, b: extend.Filtered(a, b, total=b), "total of shape"),
    ],
)
def test_a_filter_gives_an_entry_for_each_row(result, message):
    for verb in (pplx.log_likelihood, pplx.residuals):
        with pytest.raises(pplx.PplxError, match=message):
            verb(poisson(result), DOZEN)
    with pytest.raises(pplx.PplxError, match=message):
        pplx.log_likelihood(poisson(result), DOZEN, weights=np.ones(12))


def test_a_filter_that_is_undefined_in_the_padding():
    with pytest.raises(pplx.PplxError, match="row of padding"):
        pplx.fit(poisson(lambda a, b: extend.Filtered(a, b * b / b)), DOZEN, starts=1)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"init": lambda self, key: self.request.state}, "gave no state"),
        ({"intensity": lambda self, *_: self.model.rate}, "each channel"),
        ({"compensator": lambda *_: jnp.ones(2)}, "each channel"),
        ({"update": lambda self, state, *_: state}, r"\(state, Event"),
        ({"marks": Sizes()}, "record_event"),
    ],
)
def test_a_simulator_keeps_to_its_protocol(changes, message):
    with pytest.raises(pplx.PplxError, match=message):
        pplx.simulate(poisson(**changes), history=MARKED, n=2, key=0)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"distribution": lambda _, t, past: dist.Normal(past.recent(0, "marks"))}, "from 1"),
        ({"distribution": lambda *_: dist.Normal(jnp.zeros(2))}, r"shape \(2,\)"),
        ({"multiplier": lambda self, marks: marks - self.mean}, "0 or more"),
        ({"multiplier": lambda self, marks: marks[:, None]}, "for each mark"),
    ],
)
def test_marks_keep_to_their_protocol(changes, message):
    model = pplx.Hawkes(ar_marks=type("Changed", (Sizes,), changes)())
    with pytest.raises(pplx.PplxError, match=message):
        pplx.log_likelihood(model, MARKED, include_marks=True)


def test_a_multiplier_that_turns_negative_during_a_fit_is_refused():
    class Linear(Sizes):
        def multiplier(self, marks):
            return marks - self.mean

    with pytest.raises(pplx.PplxError, match="0 or more"):
        pplx.fit(pplx.Hawkes(ar_marks=Linear(-1.0)), MARKED, fixed="ar", starts=1)


def test_a_running_total_is_no_compensator():
    with pytest.raises(pplx.PplxError, match="not a running total"):
        pplx.fit(poisson(lambda a, b: extend.Filtered(a, jnp.cumsum(b))), DOZEN)


@pytest.mark.parametrize("labels", [(0, 1), (1, 0), (1, 2), ("small", "big")])
def test_a_filter_knows_types_by_their_position_among_the_labels(labels):
    class ByType(extend.Filter):
        def run(self, model, padded, sizes, key):
            own = jnp.array([1.0, 3.0])[padded.columns["types"]]
            return extend.Filtered(4 + 0 * own, 4 * padded.gaps, own=own)

    class Typed(type(poisson())):
        def filter_for(self, record):
            return ByType()

        def process_traits(self):
            return extend.Traits(labels=labels)

    events = pplx.Events([1.0, 2.0, 3.0], types=[labels[0], labels[1], labels[0]])
    table = pplx.pointwise_log_likelihood(Typed(None), events)
    np.testing.assert_allclose(table["type"], np.log([0.25, 0.75, 0.25]))
    for other in (DOZEN, pplx.Events([1.0], types=[7])):
        with pytest.raises(pplx.PplxError, match="with the model's labels"):
            pplx.log_likelihood(Typed(None), other)


class Depths(extend.Marks):
    mean: extend.Param = pplx.param(default=0.0)
    spread: extend.Param = pplx.param(dist.constraints.positive)
    alpha: extend.Param = pplx.param(default=0.0)

    def distribution(self, t, past):
        return dist.Normal(self.mean, self.spread)

    def multiplier(self, marks):
        return jnp.exp(self.alpha * marks)


def deep(unit):
    """Events whose marks are near 80 km, in a unit of so many km."""
    truth = pplx.Hawkes(0.5, pplx.kernels.Exponential(0.3, 0.1), Depths(80.0, 150.0, 0.003))
    events = pplx.simulate(truth, n=400, key=0)
    return events.with_columns({"marks": events.marks / unit})


ALL_BUT_THE_MARKS = ["immigration", "ar", "ar_marks.alpha"]


@pytest.mark.parametrize("unit", [1.0, 1e-3])
def test_the_mean_of_marks_is_found_in_kilometres_and_in_metres(unit):
    events = deep(unit)
    fit = pplx.fit(pplx.Hawkes(ar_marks=Depths()), events, fixed=ALL_BUT_THE_MARKS)
    error = events.marks.std() / 400**0.5
    assert fit.params["ar_marks.mean"] == pytest.approx(events.marks.mean(), abs=0.01 * error)
    assert fit.stderr["ar_marks.mean"] == pytest.approx(error, rel=0.01)


def test_a_steep_multiplier_is_not_taken_for_a_jump():
    km, scaled = (pplx.fit(pplx.Hawkes(ar_marks=Depths()), deep(unit)) for unit in (1.0, 100.0))
    assert km.stderr["ar.mass"] == pytest.approx(scaled.stderr["ar.mass"], rel=0.01)
    assert km.stderr["ar_marks.alpha"] == pytest.approx(scaled.stderr["ar_marks.alpha"] / 100, 0.01)


@pytest.mark.slow
def test_a_default_prior_that_rules_out_the_maximum_warns():
    events, fixed = deep(1.0).window(end=100.0), ALL_BUT_THE_MARKS
    with pytest.warns(pplx.PplxWarning, match=r"ar_marks\.mean far in the tail"):
        found = pplx.posterior(pplx.Hawkes(ar_marks=Depths()), events, fixed=fixed, key=0)
    assert np.median(found.samples["ar_marks.mean"]) < 3.5 * 5 < events.marks.mean()


def test_no_lag_reads_the_event_that_is_scored():
    class Lagged(Sizes):
        def distribution(self, t, past):
            return dist.Normal(jax.vmap(lambda k: past.recent(k, "marks"))(jnp.arange(2)).sum())

    table = pplx.pointwise_log_likelihood(pplx.Hawkes(ar_marks=Lagged()), MARKED)
    np.testing.assert_allclose(table["mark"][1:], dist.Normal().log_prob(1.0))


def test_with_values_takes_numbers_and_refuses_other_paths():
    assert extend.with_values(pplx.Hawkes(), {"ar.mass": 1}).ar.mass.dtype == float
    with pytest.raises(pplx.PplxError, match=r"'ar\.mas' is no parameter.*'ar\.mass'"):
        extend.with_values(pplx.Hawkes(), {"ar.mas": 0.1})


# Mypy also fails on a comment that silences nothing, so each marked line must be caught.
TYPED = """
import numpyro.distributions as dist
import pplx

class Sizes(pplx.extend.Marks):
    mean: pplx.extend.Param = pplx.param()
    def distribution(self, t: object, past: pplx.extend.Past) -> dist.Distribution:
        return dist.Normal(self.mean[None][0] + past.recent(1, "marks"))

events = pplx.Events([1.0, 2.0], columns={"depth": [3.0, 4.0]})
model = pplx.Hawkes(0.5, pplx.kernels.Exponential(0.5, 1.0), ar_marks=Sizes(mean=1))
pplx.fit(model, [events], weights=[[1.0, 2.0]]).summary()
model.simulate(n=3)  # type: ignore[attr-defined]
model.filter_for()  # type: ignore[call-arg]
pplx.Hawkes(ar="exponential")  # type: ignore[arg-type]
pplx.kernels.Exponential(rate=1.0)  # type: ignore[call-arg]
pplx.kernels.Exponential(mass=model)  # type: ignore[arg-type]
pplx.fit(events, events)  # type: ignore[arg-type]
"""


@pytest.mark.slow
def test_mypy_catches_wrong_calls_and_no_others(tmp_path):
    (tmp_path / "script.py").write_text(TYPED)
    command = [sys.executable, "-m", "mypy", "--warn-unused-ignores", tmp_path / "script.py"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
