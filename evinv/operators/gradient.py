"""Spatial gradients: forward differences for the priors, central ones for the data."""

import torch
from torch import Tensor

from evinv._ops import differences
from evinv._tensors import check_shape, pad_zeros
from evinv.operators.base import LinearOperator

__all__ = ["CentredGradient", "Gradient"]


def gradient(image: Tensor) -> Tensor:
    """Forward differences ``(B, 2, H, W)``, x then y, and 0 in the last column and row.

    >>> gradient(torch.tensor([[[[0.0, 1.0, 4.0]]]]))[0, 0]
    tensor([[1., 3., 0.]])
    """
    check_shape("image", image, "B", 1, "H", "W")
    along_x, along_y = pad_zeros(image.diff(dim=3), right=1), pad_zeros(image.diff(dim=2), bottom=1)
    return torch.cat([along_x, along_y], 1)


def gradient_adjoint(field: Tensor) -> Tensor:
    """The transpose of :func:`gradient`: minus the divergence."""
    check_shape("field", field, "B", 2, "H", "W")
    along_x = pad_zeros(field[:, :1, :, :-1], left=1, right=1)
    along_y = pad_zeros(field[:, 1:, :-1], top=1, bottom=1)
    return -(along_x.diff(dim=3) + along_y.diff(dim=2))


def centred_gradient(image: Tensor) -> Tensor:
    """Central differences ``(B, 2, H, W)``, x then y, and 0 on the whole border."""
    check_shape("image", image, "B", 1, "H", "W")
    return differences.centred_gradient(image)


def centred_gradient_adjoint(field: Tensor) -> Tensor:
    """The transpose of :func:`centred_gradient`."""
    check_shape("field", field, "B", 2, "H", "W")
    return differences.centred_gradient_adjoint(field)


class Gradient(LinearOperator):
    """Forward differences: ``(B, 1, H, W)`` to ``(B, 2, H, W)``."""

    def forward(self, image: Tensor) -> Tensor:
        return gradient(image)

    def adjoint(self, values: Tensor) -> Tensor:
        return gradient_adjoint(values)


class CentredGradient(LinearOperator):
    """Central differences: ``(B, 1, H, W)`` to ``(B, 2, H, W)``."""

    def forward(self, image: Tensor) -> Tensor:
        return centred_gradient(image)

    def adjoint(self, values: Tensor) -> Tensor:
        return centred_gradient_adjoint(values)
