"""A study's settings as JSON, by which a checkpoint tells its own study from another."""

from typing import Any

import numpy as np

from pplx._data.counts import Counts
from pplx._numerics.curves import Curve, LagCurve
from pplx._parameters import is_users
from pplx.inference._problem import Method
from pplx.inference._saving.values import encoded
from pplx.inference._study.plan import Plan
from pplx.models._base.model import Model
from pplx.models._simulation.simulate import simulate

_PROBES = np.geomspace(1e-3, 1e3, 13)


def _digits(values: Any) -> list[str]:
    """Few enough that another machine's rounding does not show."""
    return [f"{value:.6g}" for value in np.asarray(values)]


def _model(model: Model | None, end: float | None) -> Any:
    """A model's fields, and what any code of the user's in it computes, as that may be edited."""
    if model is None:
        return None
    described = {"fields": encoded(model, "")}
    for name, curve in model.named_curves(Curve).items():
        own = not type(curve).__module__.startswith("pplx.")
        listed = is_users(model) and "[" in name  # such parts show in the events below
        if (own or any(map(callable, vars(curve).values()))) and not listed:
            lagged = isinstance(curve, LagCurve)
            at = _PROBES if end is None or lagged else np.linspace(0.013, 0.99, 13) * end
            described[name] = _digits(curve.intensity_at(at))
    if is_users(model):
        drawn = simulate(model, n=5, key=0)
        described["events"] = _digits(drawn.counts if isinstance(drawn, Counts) else drawn.times)
    return described


def _method(method: Any) -> Any:
    if not isinstance(method, Method):
        return method
    return {"name": method.name} | {k: repr(v) for k, v in vars(method).items()}


def settings_of(plan: Plan) -> dict[str, Any]:
    """All that the results hang on. The number of replications is not among it."""
    end = plan.window["end"]
    fits = [
        {
            "model": _model(model, end),
            "method": _method(options["method"]),
            "fixed": sorted(options["fixed"]),
            "starts": options["starts"],
            "edges": None if edges is None else edges.tolist(),
        }
        for model, options, edges in plan.recipes.values()
    ]
    return {
        "setting labels": list(plan.truths),
        "fit labels": list(plan.recipes),
        "truth": [_model(truth, end) for truth in plan.truths.values()],
        "fit": fits,
        **{name: None if value is None else float(value) for name, value in plan.window.items()},
        "key": plan.seed.tolist(),
        "widths": None if set(plan.widths) == {1.0} else list(plan.widths),
    }
