"""Linear maps on images, each with its adjoint."""

from evinv.operators.base import LinearOperator
from evinv.operators.directional import STENCILS, DirectionalDerivative
from evinv.operators.gradient import CentredGradient, Gradient
from evinv.operators.laplacian import Laplacian
from evinv.operators.sparse import SparseOperator

__all__ = [
    "STENCILS",
    "CentredGradient",
    "DirectionalDerivative",
    "Gradient",
    "Laplacian",
    "LinearOperator",
    "SparseOperator",
]
