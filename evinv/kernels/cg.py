"""The vector updates of conjugate gradients, with their inner products, on ``(B, N)`` arrays."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from evinv.kernels._jit import array, kernel


@kernel
def _descend(
    product: np.ndarray, x: np.ndarray, residual: np.ndarray, direction: np.ndarray,
    energy: np.ndarray, active: np.ndarray,
) -> None:  # fmt: skip
    for b in range(len(x)):
        curvature = np.float32(0)
        for n in range(x.shape[1] if active[b] else 0):
            curvature += direction[b, n] * product[b, n]
        active[b] = curvature > 0
        step = energy[b] / curvature
        for n in range(x.shape[1] if active[b] else 0):
            x[b, n] += step * direction[b, n]
            residual[b, n] -= step * product[b, n]


@kernel
def _turn(
    preconditioned: np.ndarray, residual: np.ndarray, direction: np.ndarray,
    energy: np.ndarray, goal: np.ndarray, active: np.ndarray, counts: np.ndarray,
) -> None:  # fmt: skip
    for b in range(len(residual)):
        if active[b]:
            total = np.float32(0)
            for n in range(residual.shape[1]):
                total += residual[b, n] * preconditioned[b, n]
            momentum = total / energy[b]
            energy[b], active[b] = total, total > goal[b]
            counts[b] += 1
            for n in range(residual.shape[1]):
                direction[b, n] = preconditioned[b, n] + momentum * direction[b, n]


class FusedSteps:
    """The twin of :class:`evinv.solvers.cg.Steps`. It updates contiguous tensors in place."""

    def __init__(self, vectors: tuple[Tensor, ...], numbers: tuple[Tensor, ...]) -> None:
        self.x, self.residual, self.direction = (v.numpy().reshape(len(v), -1) for v in vectors)
        self.energy, self.goal, self.active, self.counts = (v.numpy().reshape(-1) for v in numbers)

    def descend(self, product: Tensor) -> None:
        rows = array(product).reshape(self.x.shape)
        _descend(rows, self.x, self.residual, self.direction, self.energy, self.active)

    def turn(self, preconditioned: Tensor) -> None:
        rows = array(preconditioned).reshape(self.x.shape)
        _turn(rows, self.residual, self.direction, self.energy, self.goal, self.active, self.counts)
