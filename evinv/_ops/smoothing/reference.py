"""The Gaussian blur with replicated borders, and its transpose."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from evinv._ops.registry import like_first, operator
from evinv._tensors import constant, pad_zeros


def taps(sigma: float) -> Tensor:
    """The Gaussian's weights, in float64 on the CPU."""
    radius = max(1, int(2.5 * sigma + 0.5))
    shifts = torch.arange(-radius, radius + 1, dtype=torch.float64, device="cpu")
    return (-0.5 * (shifts / sigma) ** 2).softmax(0)


@constant
def bands(length: int, sigma: float, transposed: bool) -> Tensor:
    """The blur along one axis as a banded matrix, ``(2 radius + 1, length)``.

    Entry ``(k, i)`` is the weight of input ``i + k - radius`` in output ``i``. What lies beyond an
    end counts for that end, so the transpose is no other kind of operation.
    """
    weights = taps(sigma)
    radius = len(weights) // 2
    shifts = torch.arange(-radius, radius + 1, device="cpu").unsqueeze(1)
    outputs = torch.arange(length, device="cpu").expand(2 * radius + 1, -1)
    inputs = (outputs + shifts).clamp(0, length - 1)
    if transposed:
        inputs, outputs = outputs, inputs
    places = ((inputs - outputs + radius) * length + outputs).flatten()
    table = weights.new_zeros(places.shape).index_add(0, places, weights.repeat_interleave(length))
    return table.view(-1, length)


def _examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    yield draw(batch, 1, height, width), 0.55, False
    yield draw(batch, 2, height, width), 1.3, True


@operator(like_first, _examples)
def blur(image: Tensor, sigma: float, transposed: bool) -> Tensor:
    """``(B, C, H, W)`` blurred by ``sigma`` pixels."""
    height, width = image.shape[2:]
    down = bands(image, height, sigma, transposed).unsqueeze(2)
    across = bands(image, width, sigma, transposed)
    # Shifted sums beat a one-channel convolution on the CPU, and autocast and TF32 pass them by.
    padded = pad_zeros(image, *[down.shape[0] // 2] * 4)
    for dim, (first, *others) in ((2, down.unbind()), (3, across.unbind())):
        total = padded.narrow(dim, 0, image.shape[dim]) * first
        for shift, weights in enumerate(others, 1):
            total = torch.addcmul(total, padded.narrow(dim, shift, image.shape[dim]), weights)
        padded = total
    return padded


@blur.backward
def _blur_backward(
    wanted: Sequence[bool], upstream: Tensor, image: Tensor, sigma: float, transposed: bool
) -> Sequence[Tensor | None]:
    return (blur(upstream, sigma, not transposed),)
