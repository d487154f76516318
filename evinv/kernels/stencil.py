"""The centred stencil's normal operator in one pass over memory, with its gradients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from evinv._tensors import check_shape, dot
from evinv.kernels._jit import array, kernel

_QUARTER = np.float32(0.25)


@kernel
def _normal(
    x: np.ndarray, information: np.ndarray, diagonal: np.ndarray, smoothing: np.ndarray,
    work: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    batch, _, height, width = x.shape
    # Three rolling rows of the flux A grad(x). Its border is zero, like the operator's rows.
    flux_x, flux_y, padded = work[0], work[1], work[2, 0]
    for b in range(batch):
        image, weight = x[b, 0], smoothing[b]
        for i in range(-2, height):
            ahead = i + 1
            next_x, next_y = flux_x[(ahead + 3) % 3], flux_y[(ahead + 3) % 3]
            if 0 < ahead < height - 1:
                above, row, below = image[i], image[ahead], image[ahead + 1]
                xx, xy = information[b, 0, ahead], information[b, 1, ahead]
                yy = information[b, 2, ahead]
                for j in range(width - 2):
                    dx, dy = row[j + 2] - row[j], below[j + 1] - above[j + 1]
                    next_x[j + 2] = _QUARTER * (xx[j + 1] * dx + xy[j + 1] * dy)
                    next_y[j + 1] = _QUARTER * (xy[j + 1] * dx + yy[j + 1] * dy)
            else:
                for j in range(width):
                    next_x[j + 1] = 0
                    next_y[j] = 0
            if i < 0:
                continue
            above, row, below = image[max(i - 1, 0)], image[i], image[min(i + 1, height - 1)]
            for j in range(width):
                padded[j + 1] = row[j]
            padded[0], padded[width + 1] = row[0], row[width - 1]
            here_x, last_y = flux_x[i % 3], flux_y[(i + 2) % 3]
            pull = diagonal[b, 0, i if diagonal.shape[2] > 1 else 0]
            target = out[b, 0, i]
            for j in range(width):
                centre = padded[j + 1]
                curvature = np.float32(4) * centre - padded[j] - padded[j + 2] - above[j] - below[j]
                divergence = here_x[j] - here_x[j + 2] + last_y[j] - next_y[j]
                target[j] = divergence + weight * curvature + pull[j] * centre


@kernel
def _information_gradient(x: np.ndarray, upstream: np.ndarray, out: np.ndarray) -> None:
    batch, _, height, width = x.shape
    for b in range(batch):
        first, second = x[b, 0], upstream[b, 0]
        for i in range(1, height - 1):
            for j in range(width - 2):
                ax, ay = first[i, j + 2] - first[i, j], first[i + 1, j + 1] - first[i - 1, j + 1]
                bx, by = (
                    second[i, j + 2] - second[i, j],
                    second[i + 1, j + 1] - second[i - 1, j + 1],
                )
                out[b, 0, i, j + 1] = _QUARTER * ax * bx
                out[b, 1, i, j + 1] = _QUARTER * (ax * by + ay * bx)
                out[b, 2, i, j + 1] = _QUARTER * ay * by


def _apply(x: Tensor, *coefficients: np.ndarray) -> Tensor:
    source = array(x)
    out = np.empty_like(source)
    _normal(source, *coefficients, np.zeros((3, 3, x.shape[3] + 2), np.float32), out)
    return torch.from_numpy(out)


class _Normal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        return _apply(inputs[0], *map(array, inputs[1:]))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, information, diagonal, smoothing = ctx.saved_tensors
        gradients: list[Tensor | None] = [None] * 4
        if ctx.needs_input_grad[0]:
            gradients[0] = _apply(upstream, *map(array, (information, diagonal, smoothing)))
        if ctx.needs_input_grad[1]:
            gradients[1] = outer = x.new_zeros(information.shape)
            _information_gradient(array(x), array(upstream), outer.numpy())
        if ctx.needs_input_grad[2]:
            gradients[2] = (x * upstream).sum_to_size(diagonal.shape)
        if ctx.needs_input_grad[3]:
            down, across = (dot(x.diff(dim=dim), upstream.diff(dim=dim)) for dim in (2, 3))
            gradients[3] = (down + across).flatten()
        return tuple(gradients)


def normal(information: Tensor, diagonal: Tensor, smoothing: Tensor) -> Callable[[Tensor], Tensor]:
    """The map ``G' A G + diagonal + smoothing grad' grad`` on ``(B, 1, H, W)`` images.

    Args:
        information: ``(B, 3, H, W)``.
        diagonal: ``(B, 1, H, W)``, or ``(B, 1, 1, W)`` if all rows share it.
        smoothing: ``(B,)``.
    """
    tensors = (information, diagonal, smoothing)
    arrays, learning = [array(v) for v in tensors], any(v.requires_grad for v in tensors)
    shape = (len(information), 1, *information.shape[2:])

    def product(x: Tensor) -> Tensor:
        if x.shape != shape or x.dtype != torch.float32:  # The kernel checks no bounds.
            check_shape("image", x, *shape)
            x = x.float()
        if torch.is_grad_enabled() and (learning or x.requires_grad):
            return _Normal.apply(x, *tensors)
        return _apply(x, *arrays)

    return product
