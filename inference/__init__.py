"""What is learnt from data."""

from pplx.inference._batch.each import Fits, fit_each
from pplx.inference._bayes.observe import observe
from pplx.inference._bayes.result import Posterior
from pplx.inference._bayes.verb import posterior
from pplx.inference._binned.risc import RISC
from pplx.inference._binned.second_order import Whittle
from pplx.inference._checks.held_out import held_out_log_likelihood
from pplx.inference._checks.intervals import confidence_intervals
from pplx.inference._compare import LikelihoodRatio, compare, likelihood_ratio_test
from pplx.inference._decluster import Declustering, decluster
from pplx.inference._em import EM
from pplx.inference._fit import FitInterrupted, fit
from pplx.inference._forecast.result import Forecast
from pplx.inference._forecast.rolling import RollingForecast, rolling_forecast
from pplx.inference._forecast.verb import forecast
from pplx.inference._load import load
from pplx.inference._mcem.method import MCEM
from pplx.inference._mle import MLE
from pplx.inference._network import edges, network
from pplx.inference._palm import empirical_palm_intensity
from pplx.inference._reproduction import reproduction_number
from pplx.inference._residuals import Residuals, cell_residuals, monte_carlo_pvalue, residuals
from pplx.inference._result import Fit
from pplx.inference._study.checkpoint import load_study
from pplx.inference._study.table import study_summary
from pplx.inference._study.verb import study

__all__ = [
    "EM",
    "MCEM",
    "MLE",
    "RISC",
    "Declustering",
    "Fit",
    "FitInterrupted",
    "Fits",
    "Forecast",
    "LikelihoodRatio",
    "Posterior",
    "Residuals",
    "RollingForecast",
    "Whittle",
    "cell_residuals",
    "compare",
    "confidence_intervals",
    "decluster",
    "edges",
    "empirical_palm_intensity",
    "fit",
    "fit_each",
    "forecast",
    "held_out_log_likelihood",
    "likelihood_ratio_test",
    "load",
    "load_study",
    "monte_carlo_pvalue",
    "network",
    "observe",
    "posterior",
    "reproduction_number",
    "residuals",
    "rolling_forecast",
    "study",
    "study_summary",
]
