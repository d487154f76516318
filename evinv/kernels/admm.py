"""Many of ADMM's steps in one call."""

import numpy as np

from evinv.kernels import spectral, splitting, stencil
from evinv.kernels._admm import Driver
from evinv.ops.admm import Parts

_driver = Driver(Parts.of(stencil, spectral, splitting), np.empty_like)
admm_solve, admm_trace, admm_retrace = _driver.solve, _driver.trace, _driver.retrace
