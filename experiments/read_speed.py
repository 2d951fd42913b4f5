"""How long reading takes: python experiments/read_speed.py [rows] [form ...]."""

import io
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pplx

FORMS = (
    "numbers",
    "dates",
    "date and clock",
    "quoted",
    "epochs",
    "decimal commas",
    "gzip",
    "parquet",
    "json lines",
)


def write(form: str, rows: int, path: Path) -> np.ndarray:
    """Write a time, a magnitude and three other columns; return the seconds since the first."""
    rng = np.random.default_rng(0)
    micros = np.cumsum(rng.integers(1, 10**7, rows))
    micros -= micros[0]
    times = {"time": 1_577_836_800_000_000 + micros if form == "epochs" else micros / 1e6}
    if form in ("dates", "date and clock", "quoted"):
        times["time"] = pd.Series(np.datetime_as_string(np.datetime64("2020-01-01", "us") + micros))
    if form == "date and clock":
        times = {"date": times["time"].str[:10], "time": times["time"].str[11:]}
    others = {name: rng.uniform(0, 9, rows).round(2) for name in ("mag", "lat", "lon", "depth")}
    frame = pd.DataFrame(times | others)
    if form == "quoted":
        frame["place"] = "5 km N of Ely, NV"
    if form == "parquet":
        frame.to_parquet(path)
    elif form == "json lines":
        frame.to_json(path, orient="records", lines=True)
    elif form == "decimal commas":
        frame.to_csv(path, index=False, sep=";", decimal=",")
    else:
        packing = {"method": "gzip", "compresslevel": 1} if form == "gzip" else None
        frame.to_csv(path, index=False, compression=packing)
    return micros / 1e6


def with_pandas(path: Path) -> pd.Series:
    """The same two columns, for a user who knows their names and their format."""
    return pd.to_datetime(pd.read_csv(path, usecols=["time", "mag"])["time"], format="ISO8601")


def timed(name: str, action):
    wall, cpu = time.perf_counter(), time.process_time()
    result = action()
    print(
        f"{name:16} {time.process_time() - cpu:8.4f} s CPU {time.perf_counter() - wall:8.4f} s wall"
    )
    return result


def main(rows: int, forms: list[str]) -> None:
    pplx.read_events(io.StringIO("1\n2\n"))  # so that no import is timed
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events"
        for form in forms:
            seconds = write(form, rows, path)
            events = timed(form, lambda: pplx.read_events(path, mark="mag", unit="s"))
            np.testing.assert_allclose(events.times, seconds, rtol=0, atol=1e-7)
            if form == "dates":
                timed("  pandas alone", lambda: with_pandas(path))
    timed("Events(floats)", lambda: pplx.Events(seconds))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"peak memory, writing included: {peak:.1f} GiB")


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if sys.argv[1:] else 10**6, sys.argv[2:] or list(FORMS))
