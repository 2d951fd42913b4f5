"""What the plots draw, read back from their artists."""

import dataclasses
import io

import numpy as np
import pytest
from matplotlib import dates, pyplot
from matplotlib.figure import Figure
from scipy import stats
from specimens import DOZEN, arma, hawkes

import pplx
from pplx import kernels, plot
from pplx._cli import main
from pplx.plot import _axes, _record


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def fit():
    return pplx.fit(pplx.Hawkes(), pplx.datasets.load("coal"))


def band(ax, x, index=0):
    """The lower and upper edge of a filled band at one of its points."""
    points = ax.collections[index].get_paths()[0].vertices
    return np.sort(points[points[:, 0] == x, 1])[[0, -1]]


def test_the_layers_stack_up_to_the_intensity(ax):
    plot.intensity(arma(), DOZEN, ax=ax)
    assert [layer.get_label() for layer in ax.collections] == ["immigration", "MA", "AR"]
    at = np.linspace(0, 6, 2001)[[150, 520, 1700]]
    parts = pplx.intensity(arma(), DOZEN, at, split=True)
    tops = np.cumsum([parts[name] for name in ("immigration", "ma", "ar")], axis=0)
    np.testing.assert_allclose([[band(ax, x, k)[1] for x in at] for k in range(3)], tops)


def test_bin_means_hold_spikes_far_narrower_than_a_bin():
    edges = np.array([0.0, 2.0, 6.0])
    means = _record._bin_means(_record._by_cause(hawkes(0.5, 0.5, 1e-4), DOZEN, edges, 0), edges)
    np.testing.assert_allclose(means["immigration"], 0.5, rtol=1e-3)
    np.testing.assert_allclose(means["ar"], [0.5 * 6 / 2, 0.5 * 6 / 4], rtol=1e-3)


def test_a_kernels_band_is_that_of_simulated_parameters(fit, ax):
    plot.kernels(fit, ax=ax)
    lag, value = ax.lines[0].get_xydata()[100]
    estimates = fit.summary()["estimate"].to_numpy()
    # The spread is shrunk, as the band is a linear approximation.
    _, mass, scale = (
        np.random.default_rng(0).multivariate_normal(estimates, fit.covariance / 1e4, 20_000).T
    )
    spread = 100 * np.std(np.log(mass / scale) - lag / scale)
    assert value == pytest.approx(float(fit.model.ar.intensity(lag)))
    np.testing.assert_allclose(np.log(band(ax, lag) / value), [-1.96 * spread, 1.96 * spread], 0.02)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("lag (years)", "offspring per year")


def test_there_is_no_band_around_an_unidentified_parameter(fit, ax):
    covariance = fit.covariance.copy()
    covariance[2], covariance[:, 2] = np.nan, np.nan
    plot.kernels(dataclasses.replace(fit, covariance=covariance), ax=ax)
    plot.kernels(dataclasses.replace(fit, covariance=covariance, fixed=("ar.scale",)), ax=ax)
    assert [len(each.get_paths()) for each in ax.collections] == [0, 1]


def test_the_immigrations_band_is_the_rates_interval(fit, ax):
    plot.immigration(fit, ax=ax)
    interval = fit.summary().loc["immigration.rate", ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(band(ax, 0.0), interval, rtol=1e-4)


def test_a_renewal_immigration_shows_its_hazard(ax):
    plot.immigration(pplx.Renewal(pplx.immigration.WeibullRenewal(2.0, 1.0)), ax=ax)
    wait, hazard = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(hazard, 2 * wait)


def test_the_qq_band_holds_95_percent(ax):
    samples = np.sort(np.random.default_rng(0).exponential(size=(4000, 30)))
    plot.qq(pplx.Residuals(samples[0]), ax=ax)
    x, y = ax.lines[1].get_xydata()[::-1].T
    np.testing.assert_array_equal(y, samples[0])
    low, high = np.transpose([band(ax, each) for each in x])
    np.testing.assert_allclose(
        np.mean((low < samples) & (samples < high), axis=0), 0.95, atol=0.014
    )


def test_the_cumulative_plot_of_a_long_record_keeps_the_ks_statistic(ax):
    gaps = np.random.default_rng(0).exponential(size=200_000)
    plot.cumulative(pplx.Residuals(gaps), ax=ax)
    drawn = ax.lines[1].get_ydata()
    statistic = stats.kstest(np.cumsum(gaps) / gaps.sum(), "uniform").statistic
    assert len(drawn) <= 2 * _axes.MOST_POINTS + 2
    assert np.abs(drawn).max() == pytest.approx(len(gaps) * statistic, abs=1.01)


def test_declustering_adds_up_to_the_events(fit, ax):
    found = pplx.decluster(fit, fit.data)
    plot.decluster(found, ax=ax)
    assert band(ax, 112.0, 1) == pytest.approx([found.immigrant.sum(), 191])


def test_the_fan_ends_at_the_forecasts_quantiles_on_an_axis_of_dates(ax):
    events = pplx.Events(["2024-03-01 06:00", "2024-03-04"], start="2024-03-01")
    ahead = pplx.forecast(pplx.Poisson(), events, horizon=10.0, key=0)
    plot.forecast(ahead, ax=ax)
    last = dates.date2num(np.datetime64("2024-03-14"))
    assert ax.get_xlim()[1] == last and ax.get_xlabel() == "date"
    np.testing.assert_array_equal(band(ax, last, 1), ahead.quantile([0.05, 0.95]))
    assert list(ax.lines[0].get_ydata()) == [-2, -1, 0, 0]


def test_labels_stay_text(fit, ax):
    masses, labels = [[0.5, 0.0], [0.3, 0.2]], [r"$\nonsense$", "<b>"]
    model = pplx.MultivariateHawkes(ar=kernels.Exponential(masses), types=labels)
    plot.matrix(model, ax=ax)
    np.testing.assert_array_equal(ax.images[0].get_array(), masses)
    plot.kernels(model, ax=ax.figure.add_subplot())
    ax.figure.savefig(io.BytesIO())  # which fails on mathematics that makes no sense
    page = dataclasses.replace(
        fit, model=model, covariance=np.eye(7), warnings=["<i>"]
    )._repr_html_()
    assert "&lt;b&gt;" in page and "<b>" not in page and "<i>" not in page


def test_the_trace_ends_at_the_estimate(fit, ax):
    plot.trace(fit, ax=ax)
    assert {line.get_label(): line.get_ydata()[-1] for line in ax.lines} == pytest.approx(
        fit.params
    )


def test_the_overview_has_the_panels_that_suit(fit):
    figure = fit.plot()
    titles = [ax.get_title().split(":")[0] for ax in figure.axes]
    assert titles == ["Hawkes", "Residuals", "In order", "Kernels", "Immigration", "Palm intensity"]
    lags, expected = figure.axes[-1].lines[1].get_xydata().T
    np.testing.assert_allclose(expected, pplx.palm_intensity(fit, lags))
    pyplot.close(figure)
    assert len(plot.overview(pplx.SelfCorrecting(), DOZEN, figure=Figure()).axes) == 3


@pytest.mark.parametrize(
    "draw, message",
    [
        (lambda: plot.intensity(hawkes()), "needs a record"),
        (lambda: plot.intensity(hawkes(), [DOZEN, DOZEN]), "one record"),
        (lambda: plot.kernels(pplx.Poisson()), "no kernels"),
        (lambda: plot.matrix(hawkes()), "MultivariateHawkes"),
        (lambda: plot.qq(pplx.Residuals(np.zeros(0))), "no residuals"),
    ],
)
def test_what_cannot_be_drawn_is_refused(draw, message):
    with pytest.raises(pplx.PplxError, match=message):
        draw()


def test_the_command_line_writes_a_picture(tmp_path):
    command = ["fit", "--example", "coal", "--model", "hawkes", "--plot"]
    assert main([*command, str(tmp_path / "fit.txt")]) == 2
    assert main([*command, str(tmp_path / "fit.png")]) == 0
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"\x89PNG"]


def test_times_given_with_a_record_are_on_its_clock():
    times = np.arange(1.0, 9.0)
    days, hours = (pplx.Events(times * k, unit=unit) for k, unit in ((1, "d"), (24, "h")))
    fit = pplx.fit(pplx.Poisson(), days)
    points = pplx.plot.palm(fit, hours, edges=[12, 36]).lines[0].get_ydata()
    assert points == pytest.approx(pplx.empirical_palm_intensity(days, [0.5, 1.5]))
    assert pplx.plot.immigration(fit, hours, end=48.0).get_xlim() == (0, 2)
