"""The inverse of the normal equations as they would be under uniform flow along the axes."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from evinv._ops.spectral import precondition
from evinv._tensors import at_least_float32, check_shape, each_sample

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
        check_shape("like", like, "B", 1, "H", "W")
        self.shape, self.centred = like.shape, centred
        values = (along_x, along_y, smoothing, shift)
        is_shared = not any(isinstance(value, Tensor) and value.numel() > 1 for value in values)
        rows = at_least_float32(like.detach()[:1] if is_shared else like.detach())
        self.coefficients = torch.stack([each_sample(value, rows) for value in values], 1).detach()

    def forward(self, residual: Tensor, start: Tensor | None = None) -> Tensor:
        """The inverse times ``residual``, added to ``start`` if there is one."""
        for name, image in (("residual", residual), ("start", start)):
            if image is not None and image.shape != self.shape:
                check_shape(name, image, *self.shape)
        if residual.dtype != self.coefficients.dtype:
            residual = residual.to(self.coefficients.dtype)
        return precondition(residual, self.coefficients, start, self.centred)
