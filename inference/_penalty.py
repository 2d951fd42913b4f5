"""The strength of a penalty, chosen by the likelihood of data that are set aside."""

from collections.abc import Sequence

import numpy as np

from pplx._data import Events, event_count, events_in
from pplx._errors import PplxError
from pplx._parameters import parameters, with_values
from pplx._progress import progress_bar
from pplx.inference._optimize import ROUGH, impossible, search
from pplx.inference._problem import Problem
from pplx.models._base import Likelihood, LinearIntensity, Model

_FOLDS, _MANY_RECORDS = 4, 12  # a quarter is set aside; of so many records, whole ones
_FACTOR, _FURTHEST = 2.0, 16  # between strengths, and in so many steps from the first
_TIE = 0.01  # nats


def unchosen_penalties(model: Model) -> list[str]:
    """The names of the strengths that are left to the data."""
    strengths = model.penalty_strengths() if isinstance(model, LinearIntensity) else {}
    return [name for name, strength in strengths.items() if strength is None]


def _split(records: Sequence[Events]) -> tuple[list[Events], list[Events]]:
    """Records to fit, and records to score. A later window has the earlier one as its history."""
    if len(records) >= _MANY_RECORDS:
        ranked = sorted(records, key=len, reverse=True)
        return [x for i, x in enumerate(ranked) if i % _FOLDS != 1], ranked[1::_FOLDS]
    fitted, scored = [], []
    for record in records:
        cut = record.times[-(len(record) // _FOLDS)] if len(record) >= _FOLDS else record.end
        first, *later = record.split(cut) if record.start < cut < record.end else (record,)
        fitted.append(first)
        scored += later
    return fitted, scored


def with_chosen_penalties(problem: Problem) -> tuple[Problem, dict[str, object]]:
    """The problem with its strengths filled in, and the details of the choice.

    Each strength is doubled or halved for as long as the score rises.
    """
    if not (names := unchosen_penalties(given := problem.model)):
        return problem, {}
    assert isinstance(given, LinearIntensity)
    fitted, scored = _split(events_in(problem.data))
    if problem.weights is not None or not (event_count(fitted) and event_count(scored)):
        raise PplxError(
            f"{names[0]}='held-out' needs events to set aside, and takes no weights. Give the "
            "strength as a number."
        )
    types, test = len(given.process_traits().labels or [0]), Likelihood(given, scored)
    # A strength as large as a source's number of events would halve its masses.
    first = np.array(
        [0.1 * event_count(fitted) / types * types ** (0.5 * (x == "low_rank")) for x in names]
    )
    tried: dict[tuple[int, ...], tuple[float, Model]] = {}

    def strengths(steps: tuple[int, ...], factor: float = 1.0) -> dict[str, float]:
        return dict(zip(names, factor * first * _FACTOR ** np.array(steps), strict=True))

    def score(steps: tuple[int, ...], near: tuple[int, ...]) -> float:
        if steps not in tried:
            model, starts = (tried[near][1], 1) if tried else (given, problem.starts)
            assert isinstance(model, LinearIntensity)
            model = model.with_penalties(strengths(steps), final=False)
            each = problem.but(model=model, data=fitted, starts=starts, progress=False)
            if not (found := search(each, 10 * ROUGH)):
                raise impossible(each)
            model = each.coordinates.unpack(found[0].point)
            tried[steps] = test.refined(model, problem.key).value, model
            bar.update()
        return tried[steps][0]

    with progress_bar("Choosing the penalty", None, problem.progress) as bar:
        best, known = (0,) * len(names), -1
        while len(tried) > known:
            known = len(tried)
            for axis, way in np.ndindex(len(names), 2):
                steps, move = best, (2 * way - 1) * (np.arange(len(names)) == axis)
                # On a plateau all masses are zero, so only a weaker penalty can differ.
                while abs((steps + move)[axis]) <= _FURTHEST:
                    here, near, steps = score(best, best), steps, tuple((steps + move).tolist())
                    gain = score(steps, near) - here
                    if gain > _TIE:
                        best = steps
                    elif way or gain < -_TIE or np.asarray(tried[steps][1].penalty_term()) > _TIE:
                        break
    # The noise that a penalty must outweigh grows as the root of the number of events.
    factor = float(np.sqrt(problem.size / event_count(fitted)))
    values = {path: p.value for path, p in parameters(tried[best][1]).items()}
    start = with_values(given, values).with_penalties(strengths(best, factor), final=True)
    path = [strengths(x, factor) | {"held_out": tried[x][0]} for x in sorted(tried)]
    columns = {name: [float(row[name]) for row in path] for name in path[0]}
    return problem.but(model=start, starts=problem.starts or 1), {"penalties": columns}
