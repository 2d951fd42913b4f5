"""How long reading takes: python experiments/read_speed.py [rows] [form ...]."""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pplx

FORMS = ("numbers", "dates", "epochs", "decimal commas", "gzip", "parquet", "json lines")


def write(form: str, rows: int, path: Path) -> np.ndarray:
    """Write a time, a magnitude and three other columns; return the seconds since the first."""
    rng = np.random.default_rng(0)
    micros = np.cumsum(rng.integers(1, 10**7, rows))
    micros -= micros[0]
    times = {
        "dates": lambda: np.datetime_as_string(np.datetime64("2020-01-01", "us") + micros),
        "epochs": lambda: 1_577_836_800_000_000 + micros,
    }.get(form, lambda: micros / 1e6)()
    others = {name: rng.uniform(0, 9, rows).round(2) for name in ("mag", "lat", "lon", "depth")}
    frame = pd.DataFrame({"time": times, **others})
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


def timed(name: str, action):
    wall, cpu = time.perf_counter(), time.process_time()
    result = action()
    print(
        f"{name:16} {time.process_time() - cpu:8.4f} s CPU {time.perf_counter() - wall:8.4f} s wall"
    )
    return result


def main(rows: int, forms: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "events"
        for form in forms:
            seconds = write(form, rows, path)
            events = timed(form, lambda: pplx.read_events(path, mark="mag", unit="s"))
            np.testing.assert_allclose(events.times, seconds, rtol=0, atol=1e-7)
    timed("Events(floats)", lambda: pplx.Events(seconds))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"peak memory, writing included: {peak:.1f} GiB")


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if sys.argv[1:] else 10**6, sys.argv[2:] or list(FORMS))
