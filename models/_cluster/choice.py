"""Which filter and which simulators suit which parts."""

from typing import Any

from pplx._data.counts import Counts
from pplx._data.events import Events
from pplx._errors import PplxError
from pplx.kernels import Exponential
from pplx.models._cluster.branching import Branching
from pplx.models._cluster.direct import Direct
from pplx.models._cluster.grid.filter import GridFilter
from pplx.models._cluster.grid.terms import has_terms
from pplx.models._cluster.markov import Markov, is_markov
from pplx.models._cluster.particles import Particles
from pplx.models._cluster.renewal import LastImmigrant
from pplx.models._cluster.unborn import Unborn
from pplx.models._counts.choice import count_filter
from pplx.models._filter import Filter
from pplx.models._sequential.cluster import ClusterProcess
from pplx.models._sequential.driver import sequential
from pplx.models._simulator import Simulator


def choose_filter(model: Any, observed: Any) -> Filter:
    """The cheapest filter that sums out all that the record leaves hidden."""
    if isinstance(observed, Counts):
        return count_filter(model, observed)
    if not isinstance(observed, Events):
        raise PplxError(f"{model._name()} takes Events or Counts; got {type(observed).__name__}.")
    labelled = "immigrants" in observed._columns
    if labelled and model.hidden:
        raise PplxError(
            "The record marks its immigrants, but this model's are hidden. Use hidden=False, or "
            "build the Events without immigrants=."
        )
    labels_matter = not labelled and (model.ma is not None or model._renews)
    only_immigrants = model.ma is None and model.ar is None and model.background is None
    if only_immigrants or not (labels_matter or model._ma.latent or model._ar.latent):
        return Direct()
    if model._renews:
        return LastImmigrant() if model.ma is None and not model._ar.latent else Particles()
    one_pool = not model._ar.latent or model.ma is None or model._shares_scale
    pool = model.ar if model.ma is None else model.ma
    if not one_pool or type(pool) is not Exponential:
        return Particles()
    return GridFilter(observed._onset < observed.start) if has_terms(model, labelled) else Unborn()


def simulators(model: Any) -> dict[str, Simulator]:
    """The simulators by name; the first that suits a request is the default."""
    markov = {"markov": Markov()} if is_markov(model) else {}
    return {**markov, "cluster": Branching(), **sequential(ClusterProcess)}
