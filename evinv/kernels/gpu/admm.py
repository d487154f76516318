"""All of ADMM's steps, without the operators' dispatch."""

from evinv.kernels._admm import solver
from evinv.kernels.gpu.spectral import precondition
from evinv.kernels.gpu.splitting import admm_step
from evinv.kernels.gpu.stencil import stencil

admm_solve = solver(stencil, admm_step, precondition, lambda like: like.new_empty(*like.shape))
