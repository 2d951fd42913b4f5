"""Numerical mechanisms that the parts and the models share."""

from pplx._numerics.arguments import agreed_size, increasing, length, positive_time
from pplx._numerics.batching import map_batch, stack
from pplx._numerics.bounds import SINGULAR_WAIT, lag_bounds
from pplx._numerics.calculus import Function, gauss_nodes
from pplx._numerics.curves import Curve, LagCurve, RowIntensity, WindowIntensity
from pplx._numerics.scans import decayed_sums, linear_scan, power_of_two, previous, scan_chunks
from pplx._numerics.special import TINY, draw_poisson, gamma_log_survival, log_power
from pplx._numerics.splines import Pieces
from pplx._numerics.truncation import Required, Truncation, TruncationExceeded, merge, refine
from pplx._numerics.xla import fused, log, on_cpu
