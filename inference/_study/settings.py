"""A study's settings as JSON, by which a checkpoint tells its own study from another."""

import dataclasses
from typing import Any

import numpy as np

from pplx._numerics.curves import Curve, LagCurve
from pplx.inference._problem import Method
from pplx.inference._saving.values import encoded
from pplx.inference._study.plan import Plan
from pplx.models._base import Model
from pplx.models._simulate import simulate

_PROBES = np.geomspace(1e-3, 1e3, 13)


def _digits(values: Any) -> list[str]:
    """Few enough that another machine's rounding does not show."""
    return [f"{value:.6g}" for value in np.asarray(values)]


def _model(model: Model | None, end: float | None) -> Any:
    """A model's fields, and what any code of the user's in it computes, as that may be edited."""
    if model is None:
        return None
    described = {"fields": encoded(model, "")}
    for name, curve in model._curves(Curve).items():
        own = not type(curve).__module__.startswith("pplx.")
        if own or any(map(callable, vars(curve).values())):
            lagged = isinstance(curve, LagCurve)
            at = _PROBES if end is None or lagged else np.linspace(0.013, 0.99, 13) * end
            described[name] = _digits(curve._rate(at))
    if not type(model).__module__.startswith("pplx."):
        described["events"] = _digits(simulate(model, n=5, key=0).times)
    return described


def _method(method: Any) -> Any:
    if not isinstance(method, Method):
        return method
    return {"name": method.name} | {k: repr(v) for k, v in dataclasses.asdict(method).items()}  # type: ignore[call-overload]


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
