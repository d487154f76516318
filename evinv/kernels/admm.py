"""All of ADMM's steps, without the operators' dispatch."""

import numpy as np

from evinv.kernels._admm import solver
from evinv.kernels.spectral import precondition
from evinv.kernels.splitting import admm_step
from evinv.kernels.stencil import stencil

admm_solve = solver(stencil, admm_step, precondition, np.empty_like)
