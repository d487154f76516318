"""The inverse of the normal equations as they would be under uniform flow along the axes."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from evinv import kernels
from evinv._tensors import check_shape, per_sample
from evinv.operators.laplacian import filter_spectrum, second_difference_spectrum

__all__ = ["SpectralPreconditioner"]


class SpectralPreconditioner(nn.Module):
    """Applies ``(along_x Dx'Dx + along_y Dy'Dy + smoothing grad'grad + shift)^-1`` by DCT.

    Args:
        like: A ``(B, 1, H, W)`` image that sets the size, device and dtype.
        along_x, along_y, smoothing, shift: Numbers, or one value per sample. No gradient
            reaches them.
        centred: Whether ``Dx`` and ``Dy`` are central differences, or else forward ones.
    """

    def __init__(
        self,
        like: Tensor,
        along_x: Tensor | float,
        along_y: Tensor | float,
        smoothing: Tensor | float,
        shift: Tensor | float,
        centred: bool = True,
    ) -> None:
        super().__init__()
        along_x, along_y, smoothing, shift = (
            per_sample(value.detach(), like) if isinstance(value, Tensor) else value
            for value in (along_x, along_y, smoothing, shift)
        )
        # With T the second difference, a central difference squared is T - T^2 / 4.
        bend = -0.25 if centred else 0.0
        polynomials = [(weight + smoothing, weight * bend) for weight in (along_x, along_y)]
        height, width = like.shape[-2:]
        self.shape = like.shape
        self.banded = None
        if kernels.applies(like):
            import numpy as np

            from evinv.kernels.spectral import BandedInverse

            columns = (*polynomials[0], *polynomials[1], shift)
            rows = max(len(c) if isinstance(c, Tensor) else 1 for c in columns)
            coefficients = np.empty((rows, 5))
            for target, column in zip(coefficients.T, columns, strict=True):
                target[:] = column.numpy().ravel() if isinstance(column, Tensor) else column
            self.banded = BandedInverse((height, width), coefficients)
            return
        across = second_difference_spectrum(width, "neumann", like)
        down = second_difference_spectrum(height, "neumann", like).unsqueeze(1)
        (linear_x, square_x), (linear_y, square_y) = polynomials
        symbol = (linear_x + square_x * across) * across + (linear_y + square_y * down) * down
        self.gain = torch.reciprocal(symbol + shift)

    def forward(self, residual: Tensor) -> Tensor:
        if residual.shape != self.shape:
            check_shape("residual", residual, *self.shape)
        if self.banded is not None:
            return self.banded(residual.float())
        return filter_spectrum(residual, self.gain, "neumann")
