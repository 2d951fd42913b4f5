"""Recover a 10-type Hawkes process: python experiments/multivariate_recovery.py [events]."""

import resource
import sys
import time
import warnings

import numpy as np

import pplx
from pplx import kernels


def main(events: int = 100_000) -> None:
    """Fit three records from no starting values. The first fit includes compiling."""
    warnings.simplefilter("ignore", pplx.PplxWarning)  # zero masses lie on the boundary
    rng = np.random.default_rng(0)
    mass = rng.uniform(0.02, 0.25, (10, 10)) * (rng.random((10, 10)) < 0.5)
    truth = pplx.MultivariateHawkes(rng.uniform(0.05, 0.2, 10), kernels.Exponential(mass, 0.5))
    print(f"spectral radius {truth.spectral_radius():.4f}, scale 0.5")
    for key in range(3):
        record = pplx.simulate(truth, n=events, key=key)
        wall, cpu = time.perf_counter(), time.process_time()
        fit = pplx.fit(pplx.MultivariateHawkes(), record)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        error = np.abs(fit.params["ar.mass"] - mass)
        covered = np.mean((error < 1.96 * fit.stderr["ar.mass"])[mass > 0])
        print(
            f"{wall:.1f} s ({cpu:.1f} s CPU), converged {fit.converged}, radius "
            f"{fit.derived['spectral_radius']:.4f}, scale {fit.params['ar.scale']:.4f}, largest "
            f"error in a mass {error.max():.4f}, {covered:.0%} of intervals cover"
        )
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
