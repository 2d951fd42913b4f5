"""Forecasts in the two text formats of pyCSEP: simulated catalogues, and gridded rates."""

import numpy as np

from pplx._data import Grid, Paths, checks
from pplx._errors import PplxError
from pplx._io.output import Target, replacing, write_csv
from pplx._memory import require
from pplx._types import Numbers
from pplx.inference._forecast.rates import Source

# In km. The models have no depth, and the formats ask for one.
_DEPTH, _DEPTHS = 0.0, (0.0, 30.0)


def _check_earthly(source: Source) -> None:
    if source.model.study_region().planar:
        raise PplxError("pyCSEP takes longitudes and latitudes. Use a Region that is not planar.")
    source.magnitudes  # noqa: B018


def write_catalogs(source: Source, paths: Paths, path: Target) -> None:
    """A row for each event in the region; a future without one has a row with its number alone."""
    _check_earthly(source)
    region, rows = source.model.study_region(), np.nonzero(np.asarray(paths.mask))
    places = np.asarray(paths.columns["locations"])[rows]
    inside = region.contains(places)
    rows, places = (rows[0][inside], rows[1][inside]), region.wrapped(places[inside])
    dates = paths.clock.to_dates(np.asarray(paths.times)[rows])
    columns = {
        "lon": places[:, 0],
        "lat": places[:, 1],
        "mag": np.asarray(paths.columns["marks"])[rows],
        "time_string": np.datetime_as_string(dates, "us"),
        "depth": np.full(len(places), _DEPTH),
        "catalog_id": rows[0],
        "event_id": np.arange(len(places)),
    }
    empty = np.setdiff1d(np.arange(len(paths)), rows[0])
    order = np.argsort(np.append(rows[0], empty), kind="stable")
    blank = dict.fromkeys(columns, np.full(len(empty), None)) | {"catalog_id": empty}
    write_csv(path, {k: np.append(v.astype(object), blank[k])[order] for k, v in columns.items()})


def write_rates(source: Source, grid: Grid, magnitudes: Numbers | None, path: Target) -> None:
    """A row for each cell and bin of magnitude. The last bin is open above."""
    _check_earthly(source)
    law = source.magnitudes
    if magnitudes is None:
        lowest, highest = (int(np.ceil(10 * x - 1e-3)) for x in (law.floor, min(law.top(), 9.0)))
        magnitudes = np.arange(lowest, max(highest, lowest + 2)) / 10
    edges = checks.numbers("magnitudes", magnitudes)
    if (
        len(edges) < 2
        or np.diff(edges).min() <= 0
        or edges[0] < law.floor - (law.step or 0) / 2 - 1e-6
    ):
        wanted = f"two or more increasing lower edges of bins, from the floor of {law.floor:g} on"
        raise PplxError(f"magnitudes must be {wanted}; got {magnitudes!r:.100}.")
    require(100.0 * len(edges) * len(grid.centres), "This table of rates", "Use a larger step.")
    shares = -np.diff(source.share_reaching(edges), append=0.0)
    rates, half = np.outer(source.cell_rates(grid), shares), (grid.x[1] - grid.x[0]) / 2
    x, y = (column[:, None] for column in grid.centres.T)
    upper = np.append(edges[1:], 2 * edges[-1] - edges[-2])
    bounds = [np.round(each, 9) for each in (x - half, x + half, y - half, y + half)]
    table = np.stack(np.broadcast_arrays(*bounds, *_DEPTHS, edges, upper, rates, 1), axis=-1)
    with replacing(path) as file:
        np.savetxt(file, table.reshape(-1, table.shape[-1]), "%.12g", "\t")
