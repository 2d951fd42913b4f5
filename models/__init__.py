"""What a process is: its parts, its simulator and its filter."""

from pplx.models._arma.named import (
    ARMA,
    ETAS,
    DynamicContagion,
    Hawkes,
    NeymanScott,
    Poisson,
    Renewal,
)
from pplx.models._base.evaluation import compensator, intensity, log_likelihood
from pplx.models._base.fitted import fitted
from pplx.models._base.moments import covariance, mean_rate, palm_intensity, spectrum
from pplx.models._base.pointwise import pointwise_log_likelihood
from pplx.models._durations.acd import ACD, LogACD
from pplx.models._durations.aci import ACI
from pplx.models._inarma.endemic_epidemic import EndemicEpidemic
from pplx.models._inarma.ingarch import INGARCH
from pplx.models._inarma.model import INARMA
from pplx.models._intensity.model import IntensityModel
from pplx.models._intensity.self_correcting import SelfCorrecting
from pplx.models._multivariate.model import MultivariateHawkes
from pplx.models._multivariate.nonlinear.model import NonlinearHawkes
from pplx.models._multivariate_arma.model import MultivariateARMA
from pplx.models._simulation.simulate import simulate
from pplx.models._space_time.arma.model import SpaceTimeARMA
from pplx.models._space_time.model import SpaceTimeETAS, SpaceTimeHawkes
from pplx.models._space_time.parts import Triggering

__all__ = [
    "ACD",
    "ACI",
    "ARMA",
    "ETAS",
    "INARMA",
    "INGARCH",
    "DynamicContagion",
    "EndemicEpidemic",
    "Hawkes",
    "IntensityModel",
    "LogACD",
    "MultivariateARMA",
    "MultivariateHawkes",
    "NeymanScott",
    "NonlinearHawkes",
    "Poisson",
    "Renewal",
    "SelfCorrecting",
    "SpaceTimeARMA",
    "SpaceTimeETAS",
    "SpaceTimeHawkes",
    "Triggering",
    "compensator",
    "covariance",
    "fitted",
    "intensity",
    "log_likelihood",
    "mean_rate",
    "palm_intensity",
    "pointwise_log_likelihood",
    "simulate",
    "spectrum",
]
