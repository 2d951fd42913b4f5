"""The protocols for models, marks and estimators of your own. The built-in families use the same.

A `Model` gives a `Filter`, which scores a record, and a `Simulator`, which draws one. The verbs
are written on those two, and ask for a capability such as `LatentModel` where they need more.
"""

from pplx._data import PaddedEvents, Past
from pplx._errors import Diagnostic
from pplx._numerics import Truncation
from pplx._parameters import Param, parameters, with_values
from pplx.inference._problem import Estimate, Method, Problem
from pplx.marks._observed import Marks
from pplx.models._base import Ensemble, Likelihood, Model, Restrictions, Sample, Summary, Traits
from pplx.models._base.capabilities import (
    BranchingModel,
    ExpectedLogLikelihood,
    LatentModel,
    LinearIntensity,
    NetworkModel,
    Origins,
    SecondOrder,
    SpatialModel,
    StationaryModel,
    SurrogateModel,
    VectorizedModel,
)
from pplx.models._base.simulator import CountSimulator, Request, SamplePath, Simulator
from pplx.models._base.time_scales import TimeScales
from pplx.models._filter import Design, Filter, Filtered, Layout
from pplx.models._filter.counts import CountFilter, PaddedCounts, Predicted, Predictive
from pplx.models._simulation import ConditionalIntensity, Event, sequential_simulators

__all__ = [
    "BranchingModel",
    "ConditionalIntensity",
    "CountFilter",
    "CountSimulator",
    "Design",
    "Diagnostic",
    "Ensemble",
    "Estimate",
    "Event",
    "ExpectedLogLikelihood",
    "Filter",
    "Filtered",
    "LatentModel",
    "Layout",
    "Likelihood",
    "LinearIntensity",
    "Marks",
    "Method",
    "Model",
    "NetworkModel",
    "Origins",
    "PaddedCounts",
    "PaddedEvents",
    "Param",
    "Past",
    "Predicted",
    "Predictive",
    "Problem",
    "Request",
    "Restrictions",
    "Sample",
    "SamplePath",
    "SecondOrder",
    "Simulator",
    "SpatialModel",
    "StationaryModel",
    "Summary",
    "SurrogateModel",
    "TimeScales",
    "Traits",
    "Truncation",
    "VectorizedModel",
    "parameters",
    "sequential_simulators",
    "with_values",
]
