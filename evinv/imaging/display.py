"""From log brightness to an image in [0, 1]."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from evinv._tensors import check_shape

__all__ = ["Curve", "ToneMap", "tone_levels", "tone_map"]

# Black and white are the means of this share of pixels at each end. A percentile would hang on a
# single pixel, and make the image's gradient jump.
_TAIL = 0.015
_LEAST_RANGE = 0.02  # Less than this is rounding, and must not be stretched into a pattern.


class Curve(NamedTuple):
    """How a tone curve follows an image. ``python -m evinv.training tone`` fits and prints them.

    Attributes:
        shoulder: Its height above the mean.
        floor, growth: The least width, and the width per standard deviation.
        drop: Widths by which the shoulder sinks as most pixels lie above the mean, as on a wall.
    """

    shoulder: float
    floor: float
    growth: float
    drop: float


SHARP = Curve(0.49, 0.18, 0.57, 0.59)
# A quadratic prior overshoots at edges, and those rims must not take the white for themselves.
SMOOTH = Curve(0.43, 0.21, 0.57, 3.80)


def image_statistics(log_brightness: Tensor) -> Tensor:
    """Each sample's black, white, mean, standard deviation and majority, ``(B, 5)``.

    The majority is the share of pixels above the mean less that below, counted softly.
    """
    stride = 2 if min(log_brightness.shape[2:]) > 100 else 1
    values = log_brightness[..., ::stride, ::stride].flatten(1)
    count = int(values.shape[1] * _TAIL) + 1
    low = values.topk(count, largest=False, sorted=False).values.mean(1)
    high = values.topk(count, sorted=False).values.mean(1)
    margin = (_LEAST_RANGE - (high - low)).clamp(min=0) / 2
    mean = values.mean(1)
    centred = values - mean.unsqueeze(1)
    deviation = (centred.square().mean(1) + 1e-8).sqrt()
    majority = (centred * (2 / deviation).unsqueeze(1)).tanh().mean(1)
    return torch.stack([low - margin, high + margin, mean, deviation, majority], 1)


def fitted_levels(statistics: Tensor, shoulder: Any, floor: Any, growth: Any, drop: Any) -> Tensor:
    """:func:`tone_levels` from :func:`image_statistics` and a :class:`Curve`'s fields."""
    black, white, mean, deviation, majority = statistics.unbind(1)
    width = floor + growth * deviation
    return torch.stack([black, white, mean + shoulder - drop * majority * width, width], 1)


def tone_levels(log_brightness: Tensor, contrast: float = 1.0, curve: Curve = SHARP) -> Tensor:
    """Each sample's tone curve, ``(B, 4)``, in units of log brightness.

    The columns are black and white, beyond which about 0.6% of the pixels lie each, then the
    shoulder and the width of the curve. The true contrast threshold is rarely known, so these two
    follow the image's mean and spread.

    Args:
        contrast: The factor by which the image's contrast is known to be overstated.
        curve: The ``curve`` of the prior that made the image.
    """
    check_shape("log_brightness", log_brightness, "B", "C", "H", "W")
    scaled = contrast * curve.shoulder, contrast * curve.floor
    return fitted_levels(image_statistics(log_brightness), *scaled, curve.growth, curve.drop)


def tone_map(
    log_brightness: Tensor, levels: Tensor | None = None, exponentiate: bool = True
) -> Tensor:
    """Brightness, stretched so that black and white become 0 and 1.

    The curve is ``I / (1 + I)`` with ``I = exp((l - shoulder) / width)``: an exponential that
    rolls off in the highlights, as a camera's does, so one bright spot cannot darken the rest.

    Args:
        log_brightness: ``(B, C, H, W)``.
        levels: ``(B, 4)``; by default :func:`tone_levels`.
        exponentiate: If False, the logarithm itself is stretched.

    >>> tone_map(torch.tensor([[[[1.0, 2.0, 5.0]]]]), exponentiate=False)
    tensor([[[[0.0000, 0.2500, 1.0000]]]])
    """
    levels = tone_levels(log_brightness) if levels is None else levels
    check_shape("levels", levels, len(log_brightness), 4)
    ends, shoulder, width = levels[:, :, None, None].split((2, 1, 1), 1)
    shown = log_brightness
    if exponentiate:
        shown, ends = (((values - shoulder) / width).sigmoid() for values in (shown, ends))
    black, white = ends.split(1, 1)
    return ((shown - black) / (white - black)).clamp(0, 1)


class ToneMap(nn.Module):
    """:func:`tone_map` as a module."""

    def __init__(self, exponentiate: bool = True) -> None:
        super().__init__()
        self.exponentiate = exponentiate

    def forward(self, log_brightness: Tensor, levels: Tensor | None = None) -> Tensor:
        return tone_map(log_brightness, levels, self.exponentiate)
