"""A sharp image from the instants of one exposure, which the events give one by one.

Each instant is noisy, since a pixel tells its light in whole thresholds only. But a point of the
scene passes over many pixels, so following it through the exposure averages that noise away.
"""

from __future__ import annotations

import torch
from torch import Tensor

from evinv.frames.matching import in_view, match, warp
from evinv.iwe import blur

_AGREEMENT = 0.05  # Log brightness by which an instant may differ from the middle and still count.
_NOISE_BLUR, _REGION_BLUR = 1.0, 2.0  # Pixels.


def sharpen(instants: Tensor, shares: Tensor, blurred: Tensor) -> Tensor:
    """``(B, 1, H, W)`` log brightness in the middle of the exposure.

    Args:
        instants: ``(B, M, H, W)`` log brightness, evenly spread over the exposure. ``M`` is odd.
        shares: ``(M,)``: their times, from -1 for the first to 1 for the last.
        blurred: ``(B, 1, H, W)``: the logarithm of the frame.
    """
    middle = instants[:, len(shares) // 2, None]
    ends = torch.stack([instants[:, 0], instants[:, -1]], 1)
    first, last = match(ends, middle).unflatten(0, (-1, 2)).split(1, 1)
    shares = shares.view(-1, 1, 1, 1)
    paths = (shares * ((last - first) / 2 + shares * ((last + first) / 2))).flatten(0, 1)

    def along(images: Tensor, flow: Tensor) -> Tensor:
        return warp(images.expand_as(instants).flatten(0, 1).unsqueeze(1), flow).view_as(instants)

    aligned = along(instants, paths)
    miss = blur(blur(aligned - middle, _NOISE_BLUR).square(), _REGION_BLUR)
    weight = (in_view(paths).view_as(instants) + 1e-4) / (miss + _AGREEMENT**2)
    weight = weight / weight.sum(1, keepdim=True)
    sharp = (aligned * weight).sum(1, keepdim=True)
    # Blurred again, it must give the frame. What is missing is texture too faint for events.
    again = torch.lerp(instants, along(sharp, -paths), in_view(-paths).view_as(instants))
    missing = blurred - log_mean(again)
    return sharp + (along(missing, paths) * weight).sum(1, keepdim=True)


def log_mean(instants: Tensor) -> Tensor:
    """The logarithm of the mean light over an exposure, from ``(B, M, H, W)`` levels end to end."""
    top = instants.detach().amax(1, keepdim=True)
    light = (instants - top).exp()
    return top + (light[:, 1:] + light[:, :-1]).mean(1, keepdim=True).div(2).log()
