"""Draw docs/ridgecrest.png: python experiments/ridgecrest_figure.py [output]."""

import sys

import pplx


def main(output: str = "docs/ridgecrest.png") -> None:
    """The ARMA fit of the Ridgecrest sequence, with its intensity split by cause."""
    fit = pplx.fit(pplx.ARMA(), pplx.datasets.load("ridgecrest"))
    print(fit)
    ax = pplx.plot.intensity(fit)
    ax.set_title("Ridgecrest earthquakes, 2019: the intensity of the fitted ARMA point process")
    ax.figure.savefig(output, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
