"""Quadratic data terms, and the iterations that minimise them."""

from evinv.solvers.admm import ADMM
from evinv.solvers.cg import ConjugateGradient, LinearSolve, Status
from evinv.solvers.data import DataTerm, Differences, GradientData, LaplacianData, LeastSquares
from evinv.solvers.preconditioner import SpectralPreconditioner

__all__ = [
    "ADMM",
    "ConjugateGradient",
    "DataTerm",
    "Differences",
    "GradientData",
    "LaplacianData",
    "LeastSquares",
    "LinearSolve",
    "SpectralPreconditioner",
    "Status",
]
