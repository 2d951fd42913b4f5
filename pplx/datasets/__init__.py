"""Real records that ship with pplx. Their sources and licences are in `CREDITS.md` beside them."""

from importlib import resources

import numpy as np

from pplx._data.events import Events
from pplx._errors import PplxError

__all__ = ["load"]


def _rows(name: str) -> np.ndarray:
    lines = (resources.files(__name__) / f"{name}.csv").read_text().splitlines()
    return np.loadtxt(lines, dtype=str, delimiter=",", skiprows=1, ndmin=2)


def _ridgecrest() -> Events:
    dates, magnitudes = _rows("ridgecrest").T
    moments = dates.astype("datetime64[us]")
    return Events(moments, start=moments[0], marks=magnitudes.astype(float), unit="d")


def _coal() -> Events:
    years = _rows("coal")[:, 0].astype(float) - 1851
    tie = np.flatnonzero(np.diff(years) == 0)
    quarter_day = 0.25 / 365.25
    years[tie] -= quarter_day
    years[tie + 1] += quarter_day
    return Events(years, end=112.0, unit="y")


_LOADERS = {"ridgecrest": _ridgecrest, "coal": _coal}


def load(name: str) -> Events:
    """A bundled record.

    - `"ridgecrest"`: 829 earthquakes of the 2019 Ridgecrest sequence (USGS ComCat), in days from
      the first to the last, with magnitudes as marks.
    - `"coal"`: 191 coal-mine explosions (Jarrett 1979), in years since 1851, on [0, 112]. Its one
      tied pair is set half a day apart.

    >>> len(load("coal"))
    191
    """
    if not isinstance(name, str) or name not in _LOADERS:
        raise PplxError(f"There is no bundled record {name!r}. Choose from {', '.join(_LOADERS)}.")
    return _LOADERS[name]()
