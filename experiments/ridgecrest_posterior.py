"""The default ARMA posterior on Ridgecrest, timed. Pass --quick for a short run."""

import sys
import time
import warnings

import pplx


def main(quick: bool) -> None:
    """The times include compiling."""
    warnings.simplefilter("ignore", pplx.PplxWarning)  # they are printed with the posterior
    options = {"draws": 50, "warmup": 50} if quick else {}
    wall, cpu = time.perf_counter(), time.process_time()
    found = pplx.posterior(pplx.ARMA(), pplx.datasets.load("ridgecrest"), key=0, **options)
    print(f"{time.perf_counter() - wall:.0f} s ({time.process_time() - cpu:.0f} s of CPU)\n")
    print(found, found.modes().to_string(float_format="{:.3g}".format), sep="\n\n")


if __name__ == "__main__":
    main("--quick" in sys.argv)
