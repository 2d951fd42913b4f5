"""Which filter and which simulators suit which parts."""

from pplx._data import Counts, Events, Record
from pplx._data.bins import common_width
from pplx._errors import PplxError
from pplx.kernels import Exponential
from pplx.models._arma.binned.exact import BinnedFilter
from pplx.models._arma.binned.kalman import KalmanFilter
from pplx.models._arma.binned.particles import BinnedParticleFilter
from pplx.models._arma.binned.poisson import PoissonCountFilter
from pplx.models._arma.binned.sub_bins import ARMASubBinFilter
from pplx.models._arma.filters.grid.filter import GridFilter, suits_grid
from pplx.models._arma.filters.observed import DirectFilter, ThinnedFilter
from pplx.models._arma.filters.particles import ParticleFilter
from pplx.models._arma.filters.pending import PendingOffspringFilter
from pplx.models._arma.filters.renewal import LastImmigrantFilter
from pplx.models._arma.parts import ARMAParts
from pplx.models._arma.simulation.branching import ARMAClusters
from pplx.models._arma.simulation.markov import MarkovSimulator, is_markov
from pplx.models._arma.simulation.sequential import ClusterIntensity
from pplx.models._base import SomeSimulator, depend_on_past
from pplx.models._base.marks import completeness_of
from pplx.models._filter import CountFilter, SomeFilter
from pplx.models._simulation import sequential_simulators
from pplx.models._simulation.cluster import ClusterSimulator

# The most events that a filter follows one by one, and the most events times the largest count:
# the larger the counts, the more offspring are pending at once.
_EXACT_LIMITS, _PARTICLE_LIMITS = (100_000, 1e7), (20_000, 1e7)


def _within(record: Counts, limits: tuple[int, float]) -> bool:
    events = record.all_counts.sum(dtype=float)
    few = events <= limits[0] and events * record.all_counts.max() <= limits[1]
    return few and not record.approximate


def choose_filter(model: ARMAParts, record: Record) -> SomeFilter:
    """The cheapest filter that sums out all that the record leaves hidden."""
    if isinstance(record, Counts):
        return count_filter(model, record)
    assert isinstance(record, Events)
    labelled = "immigrants" in record.all_columns
    if labelled and model.hidden:
        raise PplxError(
            "The record marks its immigrants, but this model's are hidden. Use hidden=False, or "
            "build the Events without immigrants=."
        )
    if completeness_of(model.observed_marks()) is not None:
        if model.ma is not None or model.is_renewal:
            cause = "A floor that changes needs Poisson immigration and no MA term"
            raise PplxError(f"{cause}. Use ETAS, or one floor for the whole record.")
        return ThinnedFilter()
    labels_matter = not labelled and (model.ma is not None or model.is_renewal)
    only_immigrants = model.ma is None and model.ar is None and model.background is None
    if only_immigrants or not (labels_matter or model.ma_term.latent or model.ar_term.latent):
        return DirectFilter()
    if model.is_renewal:
        exact = model.ma is None and not model.ar_term.latent
        return LastImmigrantFilter() if exact else ParticleFilter()
    one_scale = not model.ar_term.latent or model.ma is None or model.shares_scale
    if not one_scale or type(model.pending_offspring_term().optional_kernel) is not Exponential:
        return ParticleFilter()
    if suits_grid(model, labelled):
        return GridFilter(record.onset < record.start)
    return PendingOffspringFilter()


def count_filter(model: ARMAParts, record: Counts) -> CountFilter[ARMAParts]:
    """The most exact filter that is affordable. The choice depends on no parameter's value."""
    if model.observed_marks():
        raise PplxError(
            f"{model.display_name()} reads each event's mark, and counts have none. Use unobserved "
            "marks, such as marks.Gamma(), or none."
        )
    kernels = list(model.present_kernels().values())
    if not kernels and not model.is_renewal and model.background is None:
        return PoissonCountFilter()
    one_scale = (len(kernels) == 1 or model.shares_scale) and type(kernels[0]) is Exponential
    others = model.present_parts(("background", "ma_trend", "ar_trend"))
    if one_scale and model.immigration.is_constant and not others and not model.hidden:
        if _within(record, _EXACT_LIMITS):
            return BinnedFilter(record.is_complete)
    elif record.is_complete and _within(record, _PARTICLE_LIMITS):
        return BinnedParticleFilter(not model.is_renewal)
    if not model.is_renewal and all(type(kernel) is Exponential for kernel in kernels):
        return KalmanFilter()
    return ARMASubBinFilter(
        equal_bins=common_width(record) is not None, complete=record.is_complete
    )


def choose_simulators(model: ARMAParts) -> dict[str, SomeSimulator]:
    """The simulators by name; the first that suits a request is the default."""
    found: dict[str, SomeSimulator] = {"markov": MarkovSimulator()} if is_markov(model) else {}
    # The cluster algorithm draws events out of order, so their marks cannot see the past.
    if not depend_on_past(model.mark_distributions().values()):
        found["cluster"] = ClusterSimulator(ARMAClusters)
    return {**found, **sequential_simulators(ClusterIntensity)}
