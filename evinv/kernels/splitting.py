"""The pointwise half of an ADMM step in one pass over memory, with its gradients."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from evinv.kernels._jit import array, kernel

_TINY = np.float32(1e-20)


@kernel
def _ascend(
    image: np.ndarray, dual: np.ndarray, i: int, penalty: float, lift: float, out: np.ndarray
) -> None:
    """Row ``i`` of ``dual + penalty (grad(image), lift)``."""
    height, width = image.shape
    row, below = image[i], image[min(i + 1, height - 1)]
    along_x, along_y, along_z = dual[0, i], dual[1, i], dual[2, i]
    out_x, out_y, out_z = out[0], out[1], out[2]
    for j in range(width - 1):
        out_x[j] = along_x[j] + penalty * (row[j + 1] - row[j])
    out_x[width - 1] = along_x[width - 1]
    for j in range(width):
        out_y[j] = along_y[j] + penalty * (below[j] - row[j])
        out_z[j] = along_z[j] + penalty * lift


@kernel
def _step(
    x: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    work: np.ndarray, new_dual: np.ndarray, force: np.ndarray,
) -> None:  # fmt: skip
    batch, _, height, width = x.shape
    moved, flux_x, flux_y = work[0], work[1, 0], work[1, 1]
    moved_x, moved_y, moved_z = moved[0], moved[1], moved[2]
    for b in range(batch):
        limit = radius[b]
        for j in range(width):
            flux_y[j] = 0
        for i in range(height):
            _ascend(x[b, 0], dual[b], i, penalty, lift, moved)
            new_x, new_y, new_z = new_dual[b, 0, i], new_dual[b, 1, i], new_dual[b, 2, i]
            for j in range(width):
                mx, my, mz = moved_x[j], moved_y[j], moved_z[j]
                shrink = limit / max(np.sqrt(mx * mx + my * my + mz * mz + _TINY), limit)
                new_x[j], new_y[j], new_z[j] = mx * shrink, my * shrink, mz * shrink
            old_x, old_y, target = dual[b, 0, i], dual[b, 1, i], force[b, 0, i]
            for j in range(width - 1):
                flux_x[j + 1] = new_x[j] + new_x[j] - old_x[j]
            inside = np.float32(i < height - 1)
            for j in range(width):
                down = inside * (new_y[j] + new_y[j] - old_y[j])
                target[j] = flux_x[j] - flux_x[j + 1] + flux_y[j] - down
                flux_y[j] = down


@kernel
def _step_backward(
    x: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    work: np.ndarray, from_dual: np.ndarray, from_force: np.ndarray,
    to_x: np.ndarray, to_dual: np.ndarray, to_radius: np.ndarray,
) -> None:  # fmt: skip
    batch, _, height, width = x.shape
    moved, pulled, flux_x, flux_y = work[0], work[1], work[2, 0], work[2, 1]
    shrink, radial = work[3, 0], work[3, 1]
    zero, one, two = np.float32(0), np.float32(1), np.float32(2)
    for b in range(batch):
        limit = radius[b]
        for j in range(width):
            flux_y[j] = 0
        for i in range(height):
            _ascend(x[b, 0], dual[b], i, penalty, lift, moved)
            _ascend(from_force[b, 0], from_dual[b], i, two, zero, pulled)
            total = zero
            for j in range(width):
                mx, my, mz = moved[0, j], moved[1, j], moved[2, j]
                length = np.sqrt(mx * mx + my * my + mz * mz + _TINY)
                inverse = one / length
                outward = (mx * pulled[0, j] + my * pulled[1, j] + mz * pulled[2, j]) * inverse
                outward = outward if length > limit else zero
                shrink[j], radial[j] = min(limit * inverse, one), outward * inverse
                total += outward
            to_radius[b] += total
            for c in range(3):
                own, direction = pulled[c], moved[c]
                upstream, target = from_dual[b, c, i], to_dual[b, c, i]
                for j in range(width):
                    through = shrink[j] * (own[j] - radial[j] * direction[j])
                    target[j] = through - np.float32(0.5) * (own[j] - upstream[j])
                    own[j] = through
            for j in range(width - 1):
                flux_x[j + 1] = pulled[0, j]
            inside, row = np.float32(i < height - 1), to_x[b, 0, i]
            for j in range(width):
                down = inside * pulled[1, j]
                row[j] = penalty * (flux_x[j] - flux_x[j + 1] + flux_y[j] - down)
                flux_y[j] = down


def _scratch(x: Tensor) -> np.ndarray:
    return np.zeros((4, 3, x.shape[3] + 1), np.float32)


def _apply(
    x: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float
) -> tuple[Tensor, Tensor]:
    new_dual, force = x.new_empty(dual.shape), x.new_empty(x.shape)
    inputs = (array(x), array(dual), array(radius), np.float32(penalty), np.float32(lift))
    _step(*inputs, _scratch(x), new_dual.numpy(), force.numpy())
    return new_dual, force


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(x, dual, radius)
        ctx.numbers = (np.float32(penalty), np.float32(lift))
        return _apply(x, dual, radius, penalty, lift)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, from_dual: Tensor, from_force: Tensor) -> tuple[Tensor | None, ...]:
        x, dual, radius = ctx.saved_tensors
        gradients = (x.new_empty(x.shape), x.new_empty(dual.shape), x.new_zeros(radius.shape))
        _step_backward(
            *map(array, (x, dual, radius)),
            *ctx.numbers,
            _scratch(x),
            *map(array, (from_dual, from_force, *gradients)),
        )
        return (*gradients, None, None)


def dual_step(
    x: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float
) -> tuple[Tensor, Tensor]:
    """The twin of :func:`evinv.solvers.admm.dual_step`."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (x, dual, radius)):
        return _Step.apply(x, dual, radius, penalty, lift)
    return _apply(x, dual, radius, penalty, lift)
