"""Priors that keep edges: total variation, and its smooth relative."""

from __future__ import annotations

from torch import Tensor

from evinv._tensors import per_sample
from evinv.errors import InputError
from evinv.operators.gradient import gradient
from evinv.priors.base import Callback, Prior, Solution
from evinv.solvers import ADMM, DataTerm

__all__ = ["Beltrami", "TotalVariation"]


class TotalVariation(Prior):
    """``R(l) = sum |grad l|``, isotropic."""

    lift = 0.0

    def __init__(self, weight: Tensor | float = 0.005, solver: ADMM | None = None) -> None:
        super().__init__(weight)
        self.solver = solver or ADMM()

    def penalty(self, image: Tensor) -> Tensor:
        lengths = (gradient(image).square().sum(1, keepdim=True) + self.lift**2).sqrt()
        return (per_sample(self.strength, image) * (lengths - self.lift)).sum((1, 2, 3))

    def minimize(self, data: DataTerm, initial: Tensor | None, callback: Callback) -> Solution:
        return Solution(self.solver(data, self.strength, self.lift, initial, callback))


class Beltrami(TotalVariation):
    """``R(l) = sum (sqrt(1 + beta^2 |grad l|^2) - 1) / beta``: the area of the image's graph.

    It acts like Tikhonov on slopes below ``1 / beta``, and like total variation above.
    """

    def __init__(
        self, weight: Tensor | float = 0.006, beta: float = 60.0, solver: ADMM | None = None
    ) -> None:
        super().__init__(weight, solver)
        if not beta > 0:
            raise InputError(f"beta must be positive, not {beta}")
        self.lift = 1 / beta
