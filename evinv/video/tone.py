"""A tone curve that is steady over a video, and keeps what was never seen at the mid-tone."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from evinv._tensors import constant
from evinv.imaging.display import tone_levels
from evinv.priors import Prior
from evinv.video.belief import at_rest

# Windows over which the tone curve follows the scene.
TONE_MEMORY = 4.0
_LEAST_CHANGE = 0.25  # Log brightness. Less is noise, and must not be stretched to black and white.
# The curve at rest, in typical changes: black, white, shoulder and width. It is close to an
# exponential, as a camera's is, and puts the background at 0.44.
_RESTING_CURVE = (-5.0, 1.6, 3.0, 1.6)


@constant
def _resting_curve() -> Tensor:
    return torch.tensor(_RESTING_CURVE, device="cpu")


def anchored(log_brightness: Tensor, unseen: Tensor, prior: Prior) -> tuple[Tensor, Tensor]:
    """Log brightness that is 0 in the unseen background, and its ``(B, 4)`` tone levels.

    The more of the view is ``unseen``, ``(B, 1, H, W)``, the more the curve is centred on it.
    """
    share, resting = unseen.mean((1, 2, 3), keepdim=True), at_rest(unseen)
    background = (log_brightness * unseen).mean((2, 3), keepdim=True) / (share + 1e-6)
    shifted = log_brightness - resting * background
    squares = shifted.square().flatten(1)
    # Weighted by itself, so that it does not shrink with the object's share of the view.
    typical = (squares.square().sum(1) / (squares.sum(1) + 1e-6) + 1e-12).sqrt()
    centred = typical.clamp(min=_LEAST_CHANGE).unsqueeze(1) * _resting_curve(typical)
    own = tone_levels(shifted, prior.contrast, prior.curve)
    return shifted, torch.lerp(own, centred, resting.view(-1, 1))


def follow(
    tone: tuple[Tensor, float] | None, levels: Tensor, position: float
) -> tuple[Tensor, float]:
    """Ease the tone curve towards this frame's own, at a pace that the motion sets."""
    if tone is None:
        return levels, position
    # Early in a stream the image is still forming, and old levels would clip it.
    memory = min(TONE_MEMORY, tone[1] / 2) + 1e-9
    share = -math.expm1(-max(position - tone[1], 0) / memory)
    return torch.lerp(tone[0], levels, share), position
