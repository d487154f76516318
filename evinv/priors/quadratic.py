"""Priors that leave the problem linear: one solve by conjugate gradients."""

from __future__ import annotations

from torch import Tensor

from evinv._tensors import dot, per_sample
from evinv.imaging.display import SMOOTH
from evinv.operators.gradient import gradient
from evinv.priors.base import Callback, Prior, Solution
from evinv.solvers import ConjugateGradient, DataTerm, LaplacianData

__all__ = ["NoPrior", "Tikhonov"]


class Tikhonov(Prior):
    """``R(l) = |grad l|^2``."""

    curve = SMOOTH

    def __init__(
        self, weight: Tensor | float = 0.02, solver: ConjugateGradient | None = None
    ) -> None:
        super().__init__(weight)
        self.solver = solver or ConjugateGradient(rough=True)

    def penalty(self, image: Tensor) -> Tensor:
        slopes = gradient(image)
        return (per_sample(self.strength, image) * dot(slopes, slopes)).flatten()

    def minimize(self, data: DataTerm, initial: Tensor | None, callback: Callback) -> Solution:
        solve = data.solve(
            self.solver, smoothing=2 * self.strength, initial=initial, callback=callback
        )
        return Solution(solve.value, solve)


class NoPrior(Prior):
    """Plain least squares.

    One direction of flow leaves a constant free along every streamline. ``weight`` is a faint
    ridge, ``R(l) = |l|^2 / 2``, that picks the smallest solution. A Laplacian needs none.
    """

    def __init__(
        self, weight: Tensor | float = 1e-4, solver: ConjugateGradient | None = None
    ) -> None:
        super().__init__(weight)
        self.solver = solver or ConjugateGradient(max_iterations=5000)

    def penalty(self, image: Tensor) -> Tensor:
        return (per_sample(self.strength, image) * dot(image, image) / 2).flatten()

    def minimize(self, data: DataTerm, initial: Tensor | None, callback: Callback) -> Solution:
        ridge = 0.0 if isinstance(data, LaplacianData) else self.strength
        solve = data.solve(self.solver, shift=ridge, initial=initial, callback=callback)
        return Solution(solve.value, solve)
