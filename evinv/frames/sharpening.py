"""A sharp image from the instants of one exposure, which the events give one by one.

Each instant is noisy, since a pixel tells its light in whole thresholds only. But a point of the
scene passes over many pixels, so following it through the exposure averages that noise away.
"""

from __future__ import annotations

import torch
from torch import Tensor

from evinv.frames.matching import match, warp
from evinv.imaging.grid import blur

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
    flows = match(ends, middle)
    # The parabola through both ends and the middle.
    mix = torch.stack([shares * (shares - 1), shares * (shares + 1)], 1) / 2
    paths = (mix @ flows.reshape(len(ends), 2, -1)).view(-1, *flows.shape[1:])

    def along(images: Tensor, flow: Tensor) -> list[Tensor]:
        rows = images.expand_as(instants).flatten(0, 1).unsqueeze(1)
        return [each.view_as(instants) for each in warp(rows, flow)]

    aligned, inside = along(instants, paths)
    miss = blur(blur(aligned - middle, _NOISE_BLUR).square(), _REGION_BLUR)
    weight = (inside + 1e-4) / (miss + _AGREEMENT**2)
    weight = weight / weight.sum(1, keepdim=True)
    sharp = (aligned * weight).sum(1, keepdim=True)
    # Blurred again, it must give the frame. What is missing is texture too faint for events.
    missing = blurred - log_mean(torch.lerp(instants, *along(sharp, -paths)))
    return sharp + (along(missing, paths)[0] * weight).sum(1, keepdim=True)


def log_mean(instants: Tensor) -> Tensor:
    """The logarithm of the mean light over an exposure, from ``(B, M, H, W)`` levels end to end."""
    top = instants.detach().amax(1, keepdim=True)
    light = (instants - top).exp()
    return top + (light[:, 1:] + light[:, :-1]).mean(1, keepdim=True).div(2).log()
