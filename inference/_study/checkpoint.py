"""A folder that holds a study's settings, and a file for each finished chunk."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pplx._errors import PplxError
from pplx._io.files.source import damaged
from pplx._io.output import replacing
from pplx.inference._study.plan import Chunk, TableColumns
from pplx.inference._study.table import COLUMNS, table_of
from pplx.models._base.typed import labelled

if TYPE_CHECKING:
    import pandas as pd

_FORMAT, _VERSION = "pplx study", 2
_SETTINGS = "study.json"


def _write(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as file:
        json.dump({"format": _FORMAT, "version": _VERSION} | content, file, allow_nan=False)


def _read(path: Path, field: str) -> tuple[Any, int]:
    with damaged(str(path), "a part of a study's checkpoint"):
        content = json.loads(path.read_bytes())
        if content["format"] != _FORMAT:
            raise ValueError("it has another format")
        if content["version"] > _VERSION:
            raise PplxError(
                f"{path} is in format version {content['version']}, and this pplx reads up to "
                f"{_VERSION}. Upgrade pplx."
            )
        return content[field], content["version"]


def _with_labels(rows: TableColumns, settings: dict[str, Any]) -> np.ndarray:
    """The parameters' names in version 1, which gave types by position, with their labels."""

    def labels(model: dict[str, Any] | None) -> list[Any] | None:
        return ((model or {}).get("fields", {}).get("fields", {}).get("labels") or {}).get("tuple")

    names = []
    for setting, position, name in zip(
        rows["setting"], rows["fit"], rows["parameter"], strict=True
    ):
        model, true = settings["fit"][position]["model"], labels(settings["truth"][setting])
        typed = model is not None and "labels" in model["fields"]["fields"]
        own = true if model is None else labels(model) or (sorted(true) if true and typed else None)
        names.append(labelled(name, own))
    return np.array(names, object)


def _cells(column: np.ndarray) -> list[Any]:
    if column.dtype.kind != "f":
        return column.tolist()
    return [value if np.isfinite(value) else str(value) for value in column.tolist()]


class Checkpoint:
    """Files are only ever added, and each appears whole or not at all."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise PplxError(f"A checkpoint is the name of a folder; got {type(path).__name__}.")
        self.folder = Path(path).expanduser()

    def settings(self) -> dict[str, Any]:
        """Those of the study that it holds."""
        if not (self.folder / _SETTINGS).is_file():
            raise PplxError(
                f"{self.folder} is not a study's checkpoint, which is a folder with {_SETTINGS}. "
                "To start one, name a new or empty folder."
            )
        settings = _read(self.folder / _SETTINGS, "settings")[0]
        with damaged(str(self.folder / _SETTINGS), "a study's settings"):
            return settings | {
                name: list(settings[name]) for name in ("setting labels", "fit labels")
            }

    def claim(self, settings: dict[str, Any]) -> None:
        """Begin a study here, or make sure that the one here has these settings."""
        try:
            if not self.folder.exists():
                self.folder.mkdir(parents=True)
            fresh = self.folder.is_dir() and not any(self.folder.glob("[!.]*"))
        except OSError as error:
            raise PplxError(
                f"Cannot make {self.folder}: {error.strerror}. Choose another."
            ) from None
        if fresh:
            _write(self.folder / _SETTINGS, {"settings": settings})
        stored, settings = self.settings(), json.loads(json.dumps(settings))
        if changed := [name for name in settings if stored.get(name) != settings[name]]:
            raise PplxError(
                f"The checkpoint {self.folder} is of a study with other settings: it differs in "
                f"{', '.join(changed)}. Restore them, or name another folder."
            )

    def chunks(self) -> list[TableColumns]:
        """The rows of all that is finished."""
        settings, chunks = self.settings(), []
        for path in sorted(self.folder.glob("chunk-*.json")):
            rows, version = _read(path, "rows")
            with damaged(str(path), "a part of a study's checkpoint"):
                chunk: TableColumns = {
                    name: np.array(rows[name], kind) for name, kind in COLUMNS.items()
                }
                if len({column.shape for column in chunk.values()}) > 1:
                    raise ValueError("its columns differ in length")
                for name in ("setting", "fit"):
                    if not set(chunk[name]) <= set(range(len(settings[f"{name} labels"]))):
                        raise ValueError(f"it names a {name} that the study lacks")
                if version == 1:
                    chunk["parameter"] = _with_labels(chunk, settings)
            chunks.append(chunk)
        return chunks

    def add(self, chunk: Chunk, rows: TableColumns) -> None:
        """Keep a finished chunk."""
        path = self.folder / "chunk-{}-{:06d}-{:06d}.json".format(*chunk)
        _write(path, {"rows": {name: _cells(rows[name]) for name in COLUMNS}})


def load_study(path: Any) -> "pd.DataFrame":
    """The table of all that a study has finished, from its checkpoint, even while it runs."""
    checkpoint = Checkpoint(path)
    settings = checkpoint.settings()
    return table_of(checkpoint.chunks(), settings["setting labels"], settings["fit labels"])
