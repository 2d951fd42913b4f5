"""Tables from JSON and JSON Lines."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import cast

import numpy as np

from pplx._errors import PplxError
from pplx._io.files.source import check_size
from pplx._io.table import FrameTable, Values, no_rows

_COMMENT_STARTS = (b"//", b"#", b"```")
_Fields = dict[object, object]  # of one item, by name or by position


def is_json(data: bytes) -> bool:
    """Whether text begins as JSON does, below any comments or code fence."""
    lines = data[:100_000].splitlines()
    head = b"".join(line for line in lines if not line.lstrip().startswith(_COMMENT_STARTS))
    return bool(re.match(rb'\s*(\{\s*["}]|\[\s*([-\d"\[\]{]|null|NaN))', head))


def json_table(source: str, data: bytes) -> FrameTable:
    """A list of times, rows or objects; an object of columns; or one such item to a line."""
    # Numbers stay text, so that an epoch keeps all its digits.
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    lines = data.splitlines()
    if any(start in data for start in _COMMENT_STARTS):
        lines = [b"" if line.lstrip().startswith(_COMMENT_STARTS) else line for line in lines]
    numbers = [number for number, line in enumerate(lines, 1) if line.strip()]
    offset = 0
    try:
        if len(numbers) == 1 or not _is_whole(lines[numbers[0] - 1]):
            return _from_document(source, decoder.decode(b"\n".join(lines).decode()))
        items = []
        # All lines in one call are much faster; one by one they show which is at fault.
        with suppress(json.JSONDecodeError):
            items = decoder.decode(f"[{b','.join(lines[n - 1] for n in numbers).decode()}]")
        if len(items) != len(numbers):
            for offset in (number - 1 for number in numbers):
                decoder.decode(lines[offset].decode())
        return FrameTable(source, _columns(source, items), "line", np.array(numbers))
    except json.JSONDecodeError as error:
        line, cause = offset + error.lineno, f"{error.msg}, after {error.doc[: error.pos][-30:]!r}"
        raise PplxError(f"In {source}, line {line} is not valid JSON ({cause}). Mend it.") from None
    except RecursionError:
        raise PplxError(f"{source} is nested too deeply to be a table.") from None


def _is_whole(line: bytes) -> bool:
    try:
        json.loads(line, parse_int=str)
    except json.JSONDecodeError:
        return False
    return True


def _from_document(source: str, document: list[object] | dict[str, object]) -> FrameTable:
    if isinstance(document, list):
        return FrameTable(source, _columns(source, document), "item")
    lists = {name: value for name, value in document.items() if isinstance(value, list)}
    objects = {name: value for name, value in document.items() if isinstance(value, dict)}
    tables = [k for k, value in lists.items() if value and isinstance(value[0], dict | list)]
    if len(tables) > 1:
        raise PplxError(f"{source} holds several tables, {tables}. Save one of them alone.")
    if tables:
        columns = _columns(source, lists[tables[0]])
        if len(lists.get("columns", ())) == len(columns):
            columns = [(str(k), v) for k, (_, v) in zip(lists["columns"], columns, strict=True)]
    elif lists:
        columns = [(name, _array(values)) for name, values in lists.items()]
    elif document and len(objects) == len(document):
        keys = list(dict.fromkeys(k for value in objects.values() for k in value))
        if all(name.isdigit() for name in document):  # objects by their number
            columns = _columns(source, list(document.values()))
        else:
            columns = [(name, _array(map(value.get, keys))) for name, value in objects.items()]
    else:
        columns = _columns(source, [document])
    if len({len(values) for _, values in columns}) > 1:
        sizes = {name: len(values) for name, values in columns}
        raise PplxError(f"The lists in {source} differ in length: {sizes}. Give one value a row.")
    table = FrameTable(source, columns, "item")
    if lists and (unused := [name for name in ("start", "end", "unit") if name in document]):
        table.notes.append(f"The file's {unused} were not used. Pass them as options.")
    return table


def _array(values: Iterable[object]) -> np.ndarray:
    return np.fromiter(values, dtype=object)


@dataclass
class _Field:
    """One field of many objects, gathered only if it is read."""

    rows: list[_Fields]
    name: object

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice) -> "_Field":
        return _Field(self.rows[part], self.name)

    def __array__(self, dtype: object = None, copy: bool | None = None) -> np.ndarray:
        return _array([row.get(self.name) for row in self.rows])


def _columns(source: str, items: list[object]) -> list[tuple[str, Values]]:
    if not items:
        raise no_rows(source)
    if not isinstance(items[0], dict | list):
        return [("", _array(items))]
    plain = set(map(type, items)) == {dict} and dict not in map(type, dict(items[0]).values())
    rows = cast(list[_Fields], items) if plain else [_flat(item) for item in items]
    names = list(dict.fromkeys(chain.from_iterable(rows)))
    check_size(source, 8 * len(names) * len(rows))
    return [(name if isinstance(name, str) else "", _Field(rows, name)) for name in names]


def _flat(item: object) -> _Fields:
    """An item's fields, with those of the objects in it, such as GeoJSON's properties."""
    if not isinstance(item, dict):
        return dict(enumerate(item)) if isinstance(item, list) else {}
    fields = {name: value for name, value in item.items() if not isinstance(value, dict)}
    for outer, inner in item.items():
        if isinstance(inner, dict):
            for name, value in inner.items():
                taken = name in fields and outer != "properties"
                fields[f"{outer}.{name}" if taken else name] = value
    return fields
