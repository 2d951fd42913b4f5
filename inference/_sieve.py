"""The sieve: a part whose size is left to the data is fitted at several sizes, coarse to fine."""

from collections.abc import Sequence

import numpy as np

from pplx._data import event_count
from pplx._numerics import Curve
from pplx._parameters import Part, child_parts, parameters, with_parts
from pplx.immigration import Immigration
from pplx.inference._optimize.multistart import maxima_of
from pplx.inference._problem import Problem
from pplx.kernels import Exponential, Kernel
from pplx.models._base import LatentModel, Model
from pplx.models._base.time_scales import time_scales

_Sized = dict[str, Sequence[Part]]


def lacks_size(model: Model) -> bool:
    """Whether the size of any part is left to the data."""
    return any(part.lacks_size for part in child_parts(model, Curve).values())


def _at_level(problem: Problem, versions: _Sized, level: int) -> Model:
    # Several parts are refined together, which keeps the number of fits small.
    parts = {path: each[min(level, len(each) - 1)] for path, each in versions.items()}
    return with_parts(problem.model, parts).bind_to(problem.data)


def sized_models(problem: Problem) -> list[Model]:
    """The candidates. A kernel takes its support from a pilot fit with an exponential one."""
    model, data = problem.model, problem.data
    if not lacks_size(model):
        return [model]
    trends, kernels = child_parts(model, Immigration), child_parts(model, Kernel)
    versions: _Sized = {path: x.sized_versions(data) for path, x in trends.items() if x.lacks_size}
    if kernels := {path: kernel for path, kernel in kernels.items() if kernel.lacks_size}:
        pilot = _at_level(problem, {**versions, **{path: [Exponential()] for path in kernels}}, 0)
        if isinstance(pilot, LatentModel) and not pilot.filter_for(data[0]).exact:
            pilot = pilot.exact_counterpart()
        fitted, scales = parameters(maxima_of(pilot, problem)[0]), time_scales(data)
        events = max(event_count(data), 1) // len(model.process_traits().labels or [0]) ** 2
        for path, kernel in kernels.items():
            # The median of the lags that fit into the window, which also a vast scale has.
            scale = float(fitted[f"{path}.scale"].value)
            median = -scale * np.log1p(np.expm1(-scales.span / scale) / 2)
            median = max(median, scales.lags[0] / 100)
            versions[path] = kernel.sized_versions(float(median / np.log(2)), scales.span, events)
    levels = max(map(len, versions.values()), default=1)
    return [_at_level(problem, versions, level) for level in range(levels)]
