"""A model made ready to be estimated, with nothing left in it of an earlier record."""

from collections.abc import Sequence

import jax

from pplx._data.observed import Observed
from pplx._numerics.curves import Curve
from pplx._parameters import Part, covers, map_parts, parameters, replace, users_parts
from pplx.marks._unobserved import Marks
from pplx.models._base import Model, as_model
from pplx.models._clocks import check_width, on_one_clock
from pplx.models._likelihood import as_records, prepare
from pplx.models._typed import TypedModel


def with_choices_kept(model: Model) -> Model:
    """The model with what it took from a record made its own, so that every fit keeps that."""
    return map_parts(
        lambda _, part: replace(part, from_record=()) if part.from_record else part, model
    )


def _has_times(model: Model) -> bool:
    """Whether anything but its parameters may be a time, as a period or an edge is."""
    bare = map_parts(lambda _, part: None if isinstance(part, Marks) else part, model)
    return bool(users_parts(model)) or len(jax.tree.leaves(bare)) > len(parameters(bare))


def prepare_to_fit(
    source: object, data: object, fixed: Sequence[str] = (), warm: bool = False
) -> tuple[Model, list[Observed]]:
    """`prepare`, with each part taking anew what it takes from a record.

    A curve with a `fixed` parameter stays as it is. With `warm`, the model's values are all that
    the search starts from, so sizes that were chosen stay too.
    """
    records = as_records(data)

    def reopened(path: str, part: Part) -> Part:
        held = any(not path or covers(name, path) or covers(path, name) for name in fixed)
        return (
            part if held and isinstance(part, Curve | TypedModel) else part._reopened(records, warm)
        )

    model = map_parts(reopened, as_model(source))
    # Values that are only one start among several need no record converted for their sake.
    if not isinstance(source, Model) and (fixed or warm or _has_times(model)):
        records = on_one_clock(source, records)
    if fixed:
        check_width(source, records)
    model, records = prepare(model, records)
    return model._for_fitting(records), records
