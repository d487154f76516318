"""A small network that predicts the Laplacian of log brightness from events, without flow."""

from __future__ import annotations

import os

import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool1d, interpolate

from evinv._tensors import constant, full_precision
from evinv.events import Events
from evinv.imaging.grid import blur, splat
from evinv.imaging.thresholds import balanced_thresholds, brightness_steps, polarity_counts
from evinv.operators.gradient import centred_gradient, gradient_adjoint
from evinv.priors.unet import SHIPPED, UNet, load_weights

__all__ = ["LaplacianNetwork"]

_TILE = 24  # The side in pixels over which the direction of motion is taken as one.


class LaplacianNetwork(nn.Module):
    """Events to the five-point Laplacian ``(B, 1, H, W)``, with a Neumann boundary.

    It predicts slopes and returns their divergence, so its errors do not grow under integration
    as those of a free Laplacian do. It was trained on windows of 2 to 14 pixels of motion.

    Args:
        weights: A file from ``python -m evinv.training``, or None for an untrained network.
    """

    def __init__(self, weights: str | os.PathLike[str] | None = SHIPPED / "laplacian.pt") -> None:
        super().__init__()
        self.network = UNet(9, 2, widths=(24, 32, 48))
        if weights is not None:
            load_weights(self, weights)

    def forward(self, events: Events, t_ref: Tensor | float | None = None) -> Tensor:
        """The Laplacian at ``t_ref``, by default the middle of each window."""
        with full_precision(events.x):
            planes = event_planes(events, t_ref)
        return -gradient_adjoint(self.slopes(planes))

    def slopes(self, planes: Tensor) -> Tensor:
        """Forward differences of log brightness ``(B, 2, H, W)``, from :func:`event_planes`."""
        # No events, no slopes: a bias would integrate into a ramp across an empty image.
        active = torch.tanh(100 * planes[:, 3:4].mean((2, 3), keepdim=True))
        return 0.2 * active * self.network(planes).to(planes.dtype)


@constant
def _tile_means(side: int) -> Tensor:
    """Adaptive average pooling as a matrix, whose backward pass repeats on a GPU."""
    pixels = torch.eye(side, dtype=torch.float64, device="cpu")
    return adaptive_avg_pool1d(pixels, max(side // _TILE, 1)).mT


def event_planes(events: Events, t_ref: Tensor | float | None = None) -> Tensor:
    """The network's input, ``(B, 9, H, W)``.

    The planes are the events' first three moments in time and their count, a rough direction of
    motion, the slopes that it implies, and where in the window ``t_ref`` lies.
    """
    events = events.batched()
    start, end = (time.unsqueeze(1) for time in events.window())

    def phase_of(t: Tensor) -> Tensor:
        return ((2 * t - start - end) / (end - start).clamp(min=1e-12)).clamp(-1, 1).to(events.x)

    phase = phase_of(events.t)
    steps = brightness_steps(events, balanced_thresholds(*polarity_counts(events), 0.5))
    values = torch.stack([steps, 2 * steps * phase, steps * (3 * phase**2 - 1), steps.abs()], 1)
    moments = splat(events.x, events.y, values, events.size)
    # Late events lie ahead of early ones, so the first moment is a slope of the sum along the flow.
    total, lateness = blur(moments[:, :2], 1.0).split(1, 1)
    down, across = (_tile_means(total, side) for side in events.size)
    votes = down @ (-lateness * centred_gradient(total)) @ across.mT
    votes = interpolate(votes + votes.mean((2, 3), keepdim=True), events.size, mode="bilinear")
    heading = votes * (votes.square().sum(1, keepdim=True) + 1e-8).rsqrt()
    when = phase_of(events.reference_time(t_ref).unsqueeze(1))[..., None, None].expand_as(total)
    return torch.cat([moments, heading, -moments[:, :1] * heading, when], 1)
