"""`python -m pplx` is the command `pplx`."""

import sys

from pplx._cli import main

if __name__ == "__main__":
    sys.exit(main())
