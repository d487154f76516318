"""The changes of intensity that protocols apply before they compare two images."""

from __future__ import annotations

import torch
from torch import Tensor

from evinv._tensors import check_shape
from evinv.errors import InputError

__all__ = ["equalise", "stretch"]


def stretch(images: Tensor, percent: float = 1.0) -> Tensor:
    """Map each ``(B, C, H, W)`` image's lowest and highest ``percent`` to 0 and 1, and clip.

    >>> stretch(torch.arange(5.0).view(1, 1, 1, 5), percent=25).flatten()
    tensor([0.0000, 0.0000, 0.5000, 1.0000, 1.0000])
    """
    check_shape("images", images, "B", "C", "H", "W")
    if not 0 <= percent < 50:
        raise InputError(f"percent must be at least 0 and below 50, not {percent}")
    pixels = images.flatten(1)
    low, high = (_quantile(pixels, percent / 100, largest) for largest in (False, True))
    return ((pixels - low) / (high - low).clamp(min=1e-12)).clamp(0, 1).view(images.shape)


def _quantile(rows: Tensor, share: float, largest: bool) -> Tensor:
    """NumPy's interpolated quantile from either end, ``(B, 1)``.

    On CUDA, ``kthvalue`` gives a whole image to one block of threads, and ``topk`` does not.
    """
    position = share * (rows.shape[1] - 1)
    below = int(position)
    tail = rows.topk(min(below + 2, rows.shape[1]), 1, largest).values
    return torch.lerp(tail[:, below : below + 1], tail[:, -1:], position - below)


def equalise(images: Tensor) -> Tensor:
    """Equalise the 8-bit histogram of each ``(B, C, H, W)`` image in [0, 1], as OpenCV does.

    >>> equalise(torch.tensor([0.1, 0.2, 0.2, 0.3]).view(1, 1, 2, 2)).flatten()
    tensor([0.0000, 0.6667, 0.6667, 1.0000])
    """
    check_shape("images", images, "B", "C", "H", "W")
    levels = (images.flatten(1).clamp(0, 1) * 255).round().long()
    counts = levels.new_zeros(len(levels), 256).scatter_add_(1, levels, torch.ones_like(levels))
    darkest = counts.gather(1, levels.amin(1, keepdim=True))
    brighter = levels.shape[1] - darkest
    ranks = (counts.cumsum(1) - darkest).gather(1, levels).to(images.dtype)
    spread = (ranks * 255 / brighter.clamp(min=1)).round()
    return (torch.where(brighter > 0, spread, levels) / 255).view(images.shape)
