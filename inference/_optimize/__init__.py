"""Numerical maximization. Each start, record or end of an interval is one run of a batch."""

from pplx.inference._optimize.batch import batch_of
from pplx.inference._optimize.information import HALF_CHI2_95, floored_inverse, uncertainty
from pplx.inference._optimize.local import local_maximum, start_at
from pplx.inference._optimize.multistart import impossible, search, starting_points
from pplx.inference._optimize.result import ROUGH, OptimizeResult, Runs, Status
from pplx.inference._optimize.step import maximize_objective
