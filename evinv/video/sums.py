"""Brightness from event sums alone, for where no motion can be followed.

A pixel's events tell its change exactly, but not where it began. So each moment is taken as a faint
hint that the pixel was at the mid-tone, and older hints fade. A level is ``(B, 2, H, W)``: the
weight of the hints, and that weight times the log brightness that they imply. Levels add.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from evinv._ops.pointwise import each, planes, pointwise
from evinv.imaging.grid import blur

_MEMORY = 6.0  # Windows.
_NOISE_BLUR = 1.5  # Sensor pixels over which an event sum is tested against noise.
_DEVIATIONS = 3.0


def kept(windows: Tensor) -> Tensor:
    """The share of a level that outlasts so many windows."""
    return (windows / -_MEMORY).exp()


def advance(level: Tensor, change: Tensor, windows: Tensor, lasting: Tensor) -> Tensor:
    """The level after a ``change`` that took some ``windows``. ``lasting`` is :func:`kept`."""
    weight, evidence = (level * lasting).split(1, 1)
    return torch.cat([weight + windows, evidence + (weight + windows / 2) * change], 1)


def brightness(level: Tensor) -> Tensor:
    """``(B, 1, H, W)`` log brightness, relative to each pixel's recent mean."""
    return level[:, 1:] / (level[:, :1] + 1e-3)


@pointwise(planes(), each(), each())
def standing_out(local: Tensor, mean: Tensor, power: Tensor) -> Tensor:
    """From 0 to 2, so that a thin edge still counts in full once it is blurred."""
    # The variance of the blurred sum is taken as if all events were independent.
    limit = _DEVIATIONS**2 * power / (4 * math.pi * _NOISE_BLUR**2) + 1e-6
    excess = (local - mean).square().square()
    return 2 * excess / (excess + limit.square())


def significance(event_sum: Tensor, power: Tensor, scale: int) -> Tensor:
    """From 0 to 1 at each pixel: whether an event sum stands out from what noise would give.

    Args:
        event_sum: ``(B, 1, H, W)``.
        power: ``(B, 1, 1, 1)``: the squared steps of all events, per sensor pixel.
    """
    local, mean = blur(event_sum, _NOISE_BLUR * scale), event_sum.mean((2, 3), keepdim=True)
    return blur(standing_out(local, mean, power), scale).clamp(max=1)
