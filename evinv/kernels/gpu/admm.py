"""Many of ADMM's steps in one call."""

from evinv.kernels._admm import Driver
from evinv.kernels.gpu import spectral, splitting, stencil
from evinv.ops.admm import Parts

_driver = Driver(Parts.of(stencil, spectral, splitting), lambda like: like.new_empty(*like.shape))
admm_solve, admm_trace, admm_retrace = _driver.solve, _driver.trace, _driver.retrace
