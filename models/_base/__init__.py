"""What every model is, and the verbs that evaluate one. Nothing here knows a family."""

from pplx.models._base.capabilities import (
    BranchingModel,
    ExpectedLogLikelihood,
    LatentModel,
    LinearIntensity,
    NetworkModel,
    Origins,
    SpatialModel,
    StationaryModel,
    SurrogateModel,
    VectorizedModel,
    as_capable,
)
from pplx.models._base.clocks import fitted_clock, fitted_records, on_one_clock
from pplx.models._base.ensemble import SAMPLERS, Ensemble, Sample
from pplx.models._base.likelihood import Likelihood, compiled_score
from pplx.models._base.marks import depend_on_past
from pplx.models._base.model import (
    M,
    Model,
    ModelLike,
    Restrictions,
    Summary,
    Traits,
    as_model,
    emit_warnings,
    ordered,
    stationarity,
    tied,
)
from pplx.models._base.preparation import Data, as_records, prepare, prepare_to_fit
from pplx.models._base.simulator import (
    UNLIMITED,
    CountSimulator,
    Request,
    SamplePath,
    SimulationSettings,
    Simulator,
    SomeSimulator,
    buffer_for,
)
from pplx.models._base.time_scales import TimeScales
from pplx.models._base.typed import TypedModel, labelled
