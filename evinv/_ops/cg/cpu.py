"""The vector updates of conjugate gradients, with their inner products."""

from __future__ import annotations

import numpy as np

from evinv._ops.cg import BREAKDOWN, CONVERGED, COUNT, ENERGY, REFERENCE, RUNNING, STATUS
from evinv._ops.jit import kernel, sample_by_sample
from evinv._ops.spectral.cpu import precondition
from evinv._ops.stencil.cpu import stencil

_ZERO = np.float32(0)


@kernel
def _descend(
    x: np.ndarray, residual: np.ndarray, direction: np.ndarray, product: np.ndarray,
    progress: np.ndarray,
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
            x[b, n] += step * direction[b, n]
            residual[b, n] -= step * product[b, n]


@kernel
def _turn(
    residual: np.ndarray, preconditioned: np.ndarray, direction: np.ndarray,
    progress: np.ndarray, tolerance: float,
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
            direction[b, n] = preconditioned[b, n] + momentum * direction[b, n]


def _rows(*vectors: np.ndarray) -> list[np.ndarray]:
    return [vector.reshape(len(vector), -1) for vector in vectors]


def cg_descend(
    x: np.ndarray, residual: np.ndarray, direction: np.ndarray, product: np.ndarray,
    progress: np.ndarray, new_x: np.ndarray, new_residual: np.ndarray, new_progress: np.ndarray,
) -> None:  # fmt: skip
    new_x[:], new_residual[:], new_progress[:] = x, residual, progress
    _descend(*_rows(new_x, new_residual, direction, product), new_progress)


def cg_turn(
    residual: np.ndarray, preconditioned: np.ndarray, direction: np.ndarray, progress: np.ndarray,
    tolerance: float, new_direction: np.ndarray, new_progress: np.ndarray,
) -> None:  # fmt: skip
    new_direction[:], new_progress[:] = direction, progress
    _turn(*_rows(residual, preconditioned, new_direction), new_progress, float(tolerance))


@sample_by_sample
def cg_iterate(
    x: np.ndarray, residual: np.ndarray, direction: np.ndarray, progress: np.ndarray,
    information: np.ndarray, pull: np.ndarray | None, shift: np.ndarray,
    smoothing: np.ndarray | None, coefficients: np.ndarray, centred: bool, tolerance: float,
    count: int, *state: np.ndarray,
) -> None:  # fmt: skip
    for new, old in zip(state, (x, residual, direction, progress), strict=True):
        new[:] = old
    (x, residual, direction, progress), work = state, np.empty_like(x)
    rows = _rows(x, residual, direction, work)
    for _ in range(count):
        stencil(direction, information, pull, shift, smoothing, work)
        _descend(*rows, progress)
        precondition(residual, coefficients, None, centred, work)
        _turn(rows[1], rows[3], rows[2], progress, float(tolerance))
        if progress[0, STATUS] != RUNNING:
            break
