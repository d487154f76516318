"""From log brightness to an image in [0, 1]."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from evinv._tensors import check_shape

__all__ = ["ToneMap", "brightness_range", "tone_map"]

_CLIPPED = 0.005  # The share of pixels that saturates at each end.
_LEAST_RANGE = 0.02  # Less than this is rounding, and must not be stretched into a pattern.


def brightness_range(log_brightness: Tensor) -> Tensor:
    """Each sample's black and white level, ``(B, 2)``: its 0.5th and 99.5th percentile."""
    check_shape("log_brightness", log_brightness, "B", "C", "H", "W")
    values = log_brightness.flatten(1)
    count = int(values.shape[1] * _CLIPPED) + 1
    low = values.topk(count, largest=False, sorted=False).values.amax(1)
    high = values.topk(count, sorted=False).values.amin(1)
    margin = (_LEAST_RANGE - (high - low)).clamp(min=0) / 2
    return torch.stack([low - margin, high + margin], 1)


def tone_map(
    log_brightness: Tensor, levels: Tensor | None = None, exponentiate: bool = True
) -> Tensor:
    """Brightness stretched so that the black and white levels become 0 and 1.

    Args:
        log_brightness: ``(B, C, H, W)``.
        levels: ``(B, 2)``; by default :func:`brightness_range`.
        exponentiate: If False, the logarithm itself is stretched.

    >>> tone_map(torch.tensor([[[[1.0, 2.0, 5.0]]]]).log())
    tensor([[[[0.0000, 0.2500, 1.0000]]]])
    """
    levels = brightness_range(log_brightness) if levels is None else levels
    check_shape("levels", levels, len(log_brightness), 2)
    low, high = levels[:, :, None, None].split(1, 1)
    below_white = (log_brightness - high).clamp(max=0)
    if exponentiate:
        return (1 - below_white.expm1() / (low - high).expm1()).clamp(min=0)
    return (1 - below_white / (low - high)).clamp(min=0)


class ToneMap(nn.Module):
    """:func:`tone_map` as a module."""

    def __init__(self, exponentiate: bool = True) -> None:
        super().__init__()
        self.exponentiate = exponentiate

    def forward(self, log_brightness: Tensor, levels: Tensor | None = None) -> Tensor:
        return tone_map(log_brightness, levels, self.exponentiate)
