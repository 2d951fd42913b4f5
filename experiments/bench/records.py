"""The events on which all packages are timed. `python records.py FOLDER` draws them."""

import sys
from pathlib import Path

import numpy as np

RATE, MASS, SCALE = 0.5, 0.5, 1.0
TYPES = 10
EDGES = np.linspace(0, 10, 21)


def load(folder: Path, name: str) -> np.ndarray:
    """Event times, or types. A record's window runs from 0 to its last event."""
    return np.load(folder / f"{name}.npy")


def by_type(folder: Path) -> tuple[list[np.ndarray], float]:
    """The record with types as a list of times for each, and its end."""
    times, types = load(folder, "typed"), load(folder, "types")
    return [times[types == k] for k in range(TYPES)], float(times[-1])


def draw(folder: Path) -> None:
    """Write all records."""
    import pplx
    from pplx.kernels import Exponential, Omori

    hawkes = pplx.Hawkes(RATE, Exponential(MASS, SCALE))
    masses = np.full((TYPES, TYPES), MASS / TYPES)
    many = pplx.MultivariateHawkes(np.full(TYPES, RATE), Exponential(masses, SCALE))
    typed = pplx.simulate(many, n=10**5, key=2)
    arrays = {
        "long": pplx.simulate(hawkes, n=10**6, key=0).times,
        "short": [each.times for each in pplx.simulate(hawkes, n=1000, paths=1000, key=1)],
        "typed": typed.times,
        "types": typed.types,
        "omori": pplx.simulate(pplx.Hawkes(RATE, Omori(MASS, SCALE, 1.0)), n=10**4, key=3).times,
    }
    for name, values in (arrays | {"medium": arrays["long"][: 10**5]}).items():
        np.save(folder / name, np.asarray(values))


if __name__ == "__main__":
    draw(Path(sys.argv[1]))
