"""Between points and pixels, and between grids."""

from __future__ import annotations

from torch import Tensor

from evinv._ops import sampling, scaling, smoothing
from evinv._tensors import (
    alike,
    at_least_float32,
    check_shape,
)

__all__ = ["blur", "sample", "splat"]


def sample(field: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Bilinear values ``(B, C, N)`` of a ``(B, C, H, W)`` field at ``(B, N)`` coordinates.

    Beyond the border, the border's values continue.
    """
    check_shape("field", field, "B", "C", "H", "W")
    check_shape("x", x, field.shape[0], "N")
    check_shape("y", y, *x.shape)
    field = at_least_float32(field)
    return sampling.sample(field, x.to(field.dtype), y.to(field.dtype), True)


def splat(x: Tensor, y: Tensor, values: Tensor, size: tuple[int, int]) -> Tensor:
    """Scatter-add values onto a grid with bilinear weights. What falls outside is dropped.

    Args:
        x, y: ``(B, N)`` coordinates in pixels.
        values: ``(B, N)`` or ``(B, C, N)``.
        size: The grid's ``(H, W)``.

    Returns:
        ``(B, C, H, W)``.

    >>> import torch
    >>> splat(torch.tensor([[0.25]]), torch.tensor([[0.0]]), torch.tensor([[4.0]]), (1, 2))
    tensor([[[[3., 1.]]]])
    """
    check_shape("x", x, "B", "N")
    check_shape("y", y, *x.shape)
    values = values.unsqueeze(1) if values.ndim == 2 else values
    check_shape("values", values, x.shape[0], "C", x.shape[1])
    return sampling.splat(*alike(x, y, values), size[0], size[1], False)


def blur(image: Tensor, sigma: float) -> Tensor:
    """Gaussian blur of ``(B, C, H, W)``, with ``sigma`` in pixels and replicated borders."""
    if sigma <= 0:
        return image
    check_shape("image", image, "B", "C", "H", "W")
    return smoothing.blur(at_least_float32(image), float(sigma), False)


def upsample(field: Tensor, scale: int) -> Tensor:
    """A ``(B, C, H, W)`` field on a grid ``scale`` times as fine, with its values unchanged."""
    if scale == 1:
        return field
    return scaling.enlarge(field, scale, field.shape[2] * scale, field.shape[3] * scale, False)


def to_fine_grid(coordinate: Tensor, scale: int) -> Tensor:
    """Where a sensor coordinate lies on a grid ``scale`` times as fine."""
    return coordinate if scale == 1 else coordinate * scale + (scale - 1) / 2
