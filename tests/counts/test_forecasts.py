"""Forecasts of counts, their scores, and the reproduction number."""

import json

import numpy as np
import pandas as pd
import plain_counts as plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import special, stats

import pplx
from pplx import INARMA, INGARCH, Counts, EndemicEpidemic, PplxError, PplxWarning
from pplx._cli import main
from pplx.inference._forecast.scores import ranked_probability
from pplx.surveillance import LogLinear, Matrix, serial_interval

MODEL = INGARCH(2.0, [0.4], [0.2], dispersion=0.2)
PATHS = 20_000


@pytest.fixture(scope="module")
def counts():
    return pplx.simulate(MODEL, n=240, key=0)


@given(st.floats(-3, 4), st.floats(-4, 0.5), st.floats(0, 5))
def test_the_ranked_probability_score_is_its_sum(size, spread, ratio):
    mean, dispersion, count = 10**size, 10**spread, round(ratio * 10**size)
    law = plain.law(mean, dispersion)
    values = np.arange(max(law.isf(1e-9), count) + 1)
    expected = np.sum((law.cdf(values) - (count <= values)) ** 2)
    (found,) = ranked_probability(*(np.array([x]) for x in (mean, law.var(), count)))
    assert found == pytest.approx(expected, rel=2e-5, abs=1e-9)


def test_one_step_forecasts_are_the_model_s_own_distributions(counts):
    ahead, seen = pplx.rolling_forecast(MODEL, counts, start=200), counts.counts[200:]
    means = plain.means(counts.counts[:, None], 2.0, 0.4, feedback=[0.2])[200:, 0]
    law, table = plain.law(means, 0.2), ahead.table
    expected = [
        means,
        law.ppf(0.05),
        law.ppf(0.95),
        -law.logpmf(seen),
        law.cdf(seen - 1),
        law.cdf(seen),
    ]
    columns = ["mean", "lower", "upper", "log_score", "pit_lower", "pit_upper"]
    np.testing.assert_allclose(table[columns].T, expected, atol=1e-9)
    np.testing.assert_allclose(pplx.intensity(MODEL, counts, [200, 201.5]), means[:2])
    uniform = np.random.default_rng(0).uniform(*expected[4:], (2000, 40))
    heights = np.histogram(uniform, 5, (0, 1), density=True)[0]
    np.testing.assert_allclose(ahead.pit(5), heights, atol=4 * np.sqrt(5 / uniform.size))


@pytest.mark.filterwarnings("ignore:On the boundary", "ignore:Of the 2 fits")
def test_a_fit_forecasts_what_follows_it_and_may_be_renewed(counts):
    fits = [pplx.fit(MODEL, counts.window(1, end)) for end in (200, 220)]
    held, renewed = (pplx.rolling_forecast(fits[0], counts, refit=n) for n in (None, 20))
    assert not held.in_sample and pplx.rolling_forecast(fits[0]).in_sample
    total = pplx.held_out_log_likelihood(fits[0], counts)
    assert held.table["log_score"].sum() == pytest.approx(-total)
    expected = [
        pplx.fitted(fit, counts)[start : start + 20]
        for fit, start in zip(fits, (200, 220), strict=True)
    ]
    np.testing.assert_allclose(renewed.table["mean"], np.ravel(expected), rtol=1e-4)


def test_a_forecast_draws_the_unobserved_counts_given_the_record():
    seen = [3, -1, 5, -1]
    record = Counts(seen, observed=np.greater_equal(seen, 0))
    drawn = pplx.forecast(MODEL, record, horizon=1, paths=PATHS, key=0).counts
    for count in (0, 3, 6, 10):
        chances = [plain.ingarch(x, 2.0, [0.4], [0.2], 0.2) for x in (seen, [*seen, count])]
        expected = PATHS * chances[1] / chances[0]
        assert abs(np.sum(drawn == count) - expected) < 4 * np.sqrt(expected)


@pytest.mark.filterwarnings("ignore:The likelihood is approximate")
@pytest.mark.parametrize("last", [4, pytest.param(-1, marks=pytest.mark.slow)])
def test_series_are_forecast_with_their_season_and_future_covariates(last):
    masses, rain = np.array([[0.4, 0.2], [0.3, 0.1]]), np.array([0, 1, 0, 2, -1.0])
    endemic = LogLinear(
        2.0, period=4, sines=[0.5], exposure=[[1, 2]], covariates="rain", coefficients=[0.3]
    )
    model = EndemicEpidemic(endemic, np.diag(masses), Matrix(masses), dispersion=0.1)
    table, edges = (
        np.array([[3, 5], [6, 2], [7, last]]),
        pd.date_range("2024-01-01", periods=4, freq="7D"),
    )
    record = Counts(table, edges, observed=table >= 0, types=["x", "y"], columns={"rain": rain})
    ahead = pplx.forecast(model, record, horizon=14, paths=PATHS, key=0)
    outside = np.outer(2 * np.exp(0.5 * np.sin(np.pi * np.arange(5) / 2) + 0.3 * rain), [1, 2])
    now = np.where(table[2] < 0, outside[2] + masses @ table[1], table[2])
    first = outside[3] + masses @ now
    found, errors = ahead.by_bin(), np.std(ahead.paths.bins, axis=0).ravel() / np.sqrt(PATHS)
    assert np.all(np.abs(found["mean"] - [*first, *(outside[4] + masses @ first)]) < 4 * errors)
    assert found.index[1] == (pd.Timestamp("2024-01-22"), "y")
    with pytest.raises(PplxError, match="any that are forecast"):
        pplx.forecast(model, record, horizon=21, key=0)


@pytest.mark.filterwarnings("ignore:Within the windows")
def test_epiestim_on_the_flu(shared):
    cases, lags = (
        pd.read_csv(shared / "surveillance" / f"flu2009_{x}.csv")
        for x in ("incidence", "serial_interval")
    )
    table = pplx.reproduction_number(Counts(cases["I"]), lags["p"])
    assert (table["first"].iloc[0], table.index[0]) == (1, 7)
    assert table["mean"].iloc[0] == pytest.approx(1.735608909, abs=1e-8)
    np.testing.assert_allclose(serial_interval(2.6, 1.5)[:12], lags["p"], atol=1e-3)


def test_imported_cases_cause_others_but_are_not_caused():
    local, imported = np.array([0, 2, 3, 5, 6]), np.array([4, 1, 0, 2, 0])
    law = stats.gamma(
        1 + 14, scale=1 / (0.2 + np.convolve(local + imported, [0, 0.6, 0.4])[2:5].sum())
    )
    for record, which in (
        (Counts(local + imported), imported),
        (Counts(np.column_stack([local, imported]), types=["here", "abroad"]), "abroad"),
    ):
        row = pplx.reproduction_number(record, [0, 0.6, 0.4], window=3, imported=which).iloc[-1]
        expected = [14, law.mean(), law.std(), *law.ppf([0.025, 0.5, 0.975])]
        np.testing.assert_allclose(row.iloc[1:].astype(float), expected)
    with pytest.raises(PplxError, match="add the imported ones"):
        pplx.reproduction_number(Counts(local), [0, 1], window=3, imported=imported)


def test_an_unobserved_count_is_summed_out_of_the_reproduction_number():
    filled = plain.completions(seen := [8, 10, -1, 15], 80)
    shapes, rates = 1 + filled[:, 1:].sum(axis=1), 0.2 + filled[:, :-1].sum(axis=1)
    logs = special.xlogy(filled[:, 1:], filled[:, :-1]) - special.gammaln(filled[:, 1:] + 1)
    weights = special.softmax(logs.sum(axis=1) + special.gammaln(shapes) - shapes * np.log(rates))
    with pytest.warns(PplxWarning, match="not observed"):
        table = pplx.reproduction_number(
            Counts(seen, observed=np.greater(seen, 0)), [0, 1], window=3
        )
    mean = weights @ (shapes / rates)
    error = np.sqrt(weights @ (shapes / rates - mean) ** 2 / 500)
    assert abs(table["mean"].iloc[0] - mean) < 4 * error


def test_overdispersion_is_noticed_and_widens_the_intervals_until_they_cover():
    draws, cases = np.random.default_rng(0), np.full((300, 8), 200)
    for day in range(1, 8):
        cases[:, day] = plain.law(1.1 * cases[:, day - 1], 0.04).rvs(random_state=draws)
    with pytest.warns(PplxWarning, match="Pass dispersion="):
        pplx.reproduction_number(Counts(cases[0]), [0, 1])
    with pplx._errors.silenced():
        tables = pd.concat(
            pplx.reproduction_number(Counts(x), [0, 1], dispersion=0.04) for x in cases
        )
    covered = ((tables["lower"] < 1.1) & (tables["upper"] > 1.1)).mean()
    assert abs(covered - 0.95) < 3.3 * np.sqrt(0.95 * 0.05 / 300)


def test_the_plots_show_the_fitted_values():
    table = np.array([[3, 5], [6, 2], [7, 4]])
    model, record = EndemicEpidemic(1.0, 0.5, Matrix(0.25)), Counts(table, types=["$a$", "b"])
    ax = pplx.plot.fitted(model, record, type="$a$", ax=Figure().add_subplot())
    tops = [layer.get_paths()[0].vertices[:, 1].max() for layer in ax.collections]
    assert tops == [1, 4, 4.5] and ax.get_ylabel() == r"count of \$a\$"
    assert ax.lines[0].get_ydata().tolist() == [3, 6, 7]
    ahead = pplx.rolling_forecast(model, record)
    bars = pplx.plot.pit(ahead, bins=4, ax=Figure().add_subplot()).patches
    np.testing.assert_allclose([bar.get_height() for bar in bars], ahead.pit(4))


def test_the_command_line_goes_from_a_file_to_scores(tmp_path, capsys):
    truth = EndemicEpidemic(
        LogLinear(2.0, period=52, sines=[1.0]),
        0.4,
        Matrix(0.1),
        dispersion=0.2,
        types=["=north", "south"],
    )
    table = pd.DataFrame(
        pplx.simulate(truth, n=200, key=0).counts,
        pd.date_range("2020-01-06", periods=200, freq="7D", name="date"),
        ["=north", "south"],
    )
    table.to_csv(cases := tmp_path / "cases.csv")
    (borders := tmp_path / "borders.csv").write_text("region,south,=north\nsouth,0,1\n=north,1,0\n")
    given = [
        str(cases),
        *("--series", "=north", "--series", "south"),
        "--period",
        "52",
        "--noise",
        "negative-binomial",
        "--spread",
        f"neighbours:{borders}",
    ]
    model = EndemicEpidemic(
        LogLinear(period=52),
        spread=pplx.surveillance.Neighbours(1 - np.eye(2)),
        noise="negative-binomial",
    )
    record = Counts(table)
    expected = pplx.rolling_forecast(pplx.fit(model, record.window(end=160)), record).scores
    assert main(["score", *given, "--last", "40", "--json", "--plot", str(tmp_path / "a.png")]) == 0
    found = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose([found[name] for name in expected.index], expected, rtol=1e-5)
    assert main(["fitted", *given, "-o", str(tmp_path / "out.csv")]) == 0
    rows = pd.read_csv(tmp_path / "out.csv")
    assert rows.iloc[0, :2].tolist() == ["2020-01-06", "'=north"]
    np.testing.assert_allclose(
        rows["fitted"], pplx.fitted(pplx.fit(model, record)).ravel(), rtol=1e-4
    )
    assert main(["reproduction", str(cases), "--count", "south", "--serial-interval", "0,1"]) == 0
    first = capsys.readouterr().out.splitlines()[1].split(",")
    south = table["south"].to_numpy()
    assert float(first[3]) == pytest.approx((1 + south[1:8].sum()) / (0.2 + south[:7].sum()))


def test_bad_arguments_are_refused(counts):
    with pytest.raises(PplxError, match="bin them"):
        pplx.fitted(pplx.Hawkes(), pplx.Events([1.0]))
    with pytest.raises(PplxError, match="Pass start="):
        pplx.rolling_forecast(INARMA(), counts, refit=1)
    with pytest.raises(PplxError, match="smaller window"):
        pplx.reproduction_number(Counts([1, 2]), [0, 1])
