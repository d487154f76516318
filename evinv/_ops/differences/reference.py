"""Central differences, which are 0 on the whole border, and their transpose."""

from __future__ import annotations

import torch
from torch import Tensor

from evinv._ops.registry import operator
from evinv._tensors import pad_zeros


def spans(image: Tensor) -> tuple[Tensor, Tensor]:
    """Twice the central differences along x and y, at the interior pixels."""
    along_x = image[..., 1:-1, 2:] - image[..., 1:-1, :-2]
    return along_x, image[..., 2:, 1:-1] - image[..., :-2, 1:-1]


@operator(
    lambda image: image.new_empty(image.shape[0], 2, *image.shape[2:]),
    lambda draw, batch, height, width: [(draw(batch, 1, height, width),)],
)
def centred_gradient(image: Tensor) -> Tensor:
    """``(B, 1, H, W)`` to ``(B, 2, H, W)``, x then y."""
    height, width = image.shape[2:]
    return pad_zeros(torch.cat(spans(image), 1) / 2, 1, min(width - 1, 1), 1, min(height - 1, 1))


@operator(
    lambda field: field.new_empty(field.shape[0], 1, *field.shape[2:]),
    lambda draw, batch, height, width: [(draw(batch, 2, height, width),)],
)
def centred_gradient_adjoint(field: Tensor) -> Tensor:
    """``(B, 2, H, W)`` to ``(B, 1, H, W)``."""
    along_x, along_y = field[..., 1:-1, 1:-1].split(1, 1)
    total = field.new_zeros(field.shape[0], 1, *field.shape[2:])
    total[..., 1:-1, 2:].add_(along_x, alpha=0.5)
    total[..., 1:-1, :-2].sub_(along_x, alpha=0.5)
    total[..., 2:, 1:-1].add_(along_y, alpha=0.5)
    total[..., :-2, 1:-1].sub_(along_y, alpha=0.5)
    return total


centred_gradient.backward(lambda wanted, upstream, image: [centred_gradient_adjoint(upstream)])
centred_gradient_adjoint.backward(lambda wanted, upstream, field: [centred_gradient(upstream)])
