"""The events on which all packages are timed. `python records.py FOLDER` draws them."""

import sys
from pathlib import Path

import numpy as np

RATE, MASS, SCALE = 0.5, 0.5, 1.0
TYPES, NODES = 10, 100
EDGES = np.linspace(0, 10, 21)


def load(folder: Path, name: str) -> np.ndarray:
    """Event times, or types. A record's window runs from 0 to its last event."""
    return np.load(folder / f"{name}.npy")


def by_type(folder: Path) -> tuple[list[np.ndarray], float]:
    """The record with types as a list of times for each, and its end."""
    times, types = load(folder, "typed"), load(folder, "types")
    return [times[types == k] for k in range(TYPES)], float(times[-1])


def sparse_masses(types: int) -> np.ndarray:
    """Three sources for each target, with masses from 0.1 to 0.25."""
    rng, masses = np.random.default_rng(0), np.zeros((types, types))
    for row in masses:
        row[rng.choice(types, 3, replace=False)] = rng.uniform(0.1, 0.25, 3)
    return masses


def draw(folder: Path) -> None:
    """Write all records."""
    import pplx
    from pplx.kernels import Exponential, Omori

    hawkes = pplx.Hawkes(RATE, Exponential(MASS, SCALE))
    masses = np.full((TYPES, TYPES), MASS / TYPES)
    many = pplx.MultivariateHawkes(np.full(TYPES, RATE), Exponential(masses, SCALE))
    typed = pplx.simulate(many, n=10**5, key=2)
    sparse = pplx.MultivariateHawkes(0.1, Exponential(sparse_masses(NODES), SCALE))
    network = pplx.simulate(sparse, n=50_000, key=4)
    arrays = {
        "network": network.times,
        "network types": network.types,
        "network masses": sparse_masses(NODES),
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
