"""The vector updates of conjugate gradients, with their inner products."""

from __future__ import annotations

import numpy as np

from evinv.kernels._jit import kernel
from evinv.kernels.spectral import precondition
from evinv.kernels.stencil import stencil
from evinv.ops.cg import BREAKDOWN, CONVERGED, COUNT, ENERGY, REFERENCE, RUNNING, STATUS

_ZERO = np.float32(0)


@kernel
def _descend(
    x: np.ndarray, residual: np.ndarray, direction: np.ndarray, product: np.ndarray,
    new_x: np.ndarray, new_residual: np.ndarray, progress: np.ndarray,
) -> None:  # fmt: skip
    for b in range(x.shape[0]):
        step = curvature = _ZERO
        if progress[b, STATUS] == RUNNING:
            for n in range(x.shape[1]):
                curvature += direction[b, n] * product[b, n]
            if curvature > 0:
                step = progress[b, ENERGY] / curvature
            else:
                progress[b, STATUS] = BREAKDOWN
        for n in range(x.shape[1]):
            new_x[b, n] = x[b, n] + step * direction[b, n]
            new_residual[b, n] = residual[b, n] - step * product[b, n]


@kernel
def _turn(
    residual: np.ndarray, preconditioned: np.ndarray, direction: np.ndarray,
    new_direction: np.ndarray, progress: np.ndarray, tolerance: float,
) -> None:  # fmt: skip
    for b in range(residual.shape[0]):
        energy = momentum = _ZERO
        for n in range(residual.shape[1]):
            energy += residual[b, n] * preconditioned[b, n]
        if progress[b, REFERENCE] == 0:
            progress[b, REFERENCE] = energy
        if progress[b, STATUS] == RUNNING:
            progress[b, COUNT] += 1
            goal = progress[b, REFERENCE] * tolerance * tolerance
            if energy > goal:
                momentum = energy / progress[b, ENERGY]
            else:
                progress[b, STATUS] = CONVERGED if -energy <= goal else BREAKDOWN
        progress[b, ENERGY] = energy
        for n in range(residual.shape[1]):
            new_direction[b, n] = preconditioned[b, n] + momentum * direction[b, n]


def _rows(*vectors: np.ndarray) -> list[np.ndarray]:
    return [vector.reshape(len(vector), -1) for vector in vectors]


def cg_descend(
    x: np.ndarray, residual: np.ndarray, direction: np.ndarray, product: np.ndarray,
    progress: np.ndarray, new_x: np.ndarray, new_residual: np.ndarray, new_progress: np.ndarray,
) -> None:  # fmt: skip
    new_progress[:] = progress
    _descend(*_rows(x, residual, direction, product, new_x, new_residual), new_progress)


def cg_turn(
    residual: np.ndarray, preconditioned: np.ndarray, direction: np.ndarray, progress: np.ndarray,
    tolerance: float, new_direction: np.ndarray, new_progress: np.ndarray,
) -> None:  # fmt: skip
    new_progress[:] = progress
    vectors = _rows(residual, preconditioned, direction, new_direction)
    _turn(*vectors, new_progress, float(tolerance))


def cg_iteration(
    x: np.ndarray, residual: np.ndarray, direction: np.ndarray, progress: np.ndarray,
    information: np.ndarray, pull: np.ndarray | None, shift: np.ndarray,
    smoothing: np.ndarray | None, coefficients: np.ndarray, centred: bool, tolerance: float,
    new_x: np.ndarray, new_residual: np.ndarray, new_direction: np.ndarray,
    new_progress: np.ndarray,
) -> None:  # fmt: skip
    work = np.empty_like(x)
    stencil(direction, information, pull, shift, smoothing, work)
    cg_descend(x, residual, direction, work, progress, new_x, new_residual, new_progress)
    precondition(new_residual, coefficients, None, centred, work)
    cg_turn(new_residual, work, direction, new_progress, tolerance, new_direction, new_progress)
