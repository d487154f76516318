"""A Kalman filter's belief about the image gradient at each pixel, in information form.

A belief is a ``(B, 5, H, W)`` tensor: the information ``A`` (xx, xy, yy) and the evidence
``A m``, where ``m`` is the mean gradient. Independent beliefs add. Information is measured in
sensor pixels of travel, since the noise of a slope falls with the distance that was watched.
"""

from __future__ import annotations

import torch
from torch import Tensor

from evinv import kernels
from evinv._tensors import pixel_grid, safe_norm
from evinv.operators.gradient import centred_gradient
from evinv.solvers import GradientData

# The travel, in sensor pixels, below which a window or a whole belief counts for little.
_SLOW_WINDOW, _FAINT_BELIEF = 0.5, 0.3


def outer(first: Tensor, second: Tensor) -> Tensor:
    """The xx, xy and yy entries of the outer product of two parallel vector fields."""
    return torch.cat([first[:, :1] * second, first[:, 1:] * second[:, 1:]], 1)


def observe(iwe: Tensor, displacement: Tensor, weight: Tensor, scale: int) -> Tensor:
    """The belief that one window gives: ``iwe = -displacement . m``."""
    length = safe_norm(displacement, 1e-6)
    heading = displacement * (weight / scale / (length + _SLOW_WINDOW * scale))
    return torch.cat([outer(displacement, heading), heading * -iwe], 1)


def forget(belief: Tensor, variance: Tensor | float) -> Tensor:
    """Add process noise, which multiplies both parts by ``(1 + variance A)^-1``.

    The mean stays. Well-known directions fade first, so a rarely seen one lasts.
    """
    xx, xy, yy, x, y = belief.split(1, 1)
    first, mixed, second = variance * xx + 1, variance * xy, variance * yy + 1
    determinant = first * second - mixed * mixed
    first, mixed, second = first / determinant, mixed / determinant, second / determinant
    rows = [(second, xx, xy), (second, xy, yy), (first, yy, xy), (second, x, y), (first, y, x)]
    return torch.cat([torch.addcmul(k * own, mixed, other, value=-1) for k, own, other in rows], 1)


def mean_gradient(belief: Tensor, ridge: float) -> Tensor:
    """``(A + ridge)^-1 evidence``, ``(B, 2, H, W)``: zero along directions that were never seen."""
    xx, xy, yy, x, y = belief.split(1, 1)
    xx, yy = xx + ridge, yy + ridge
    return torch.cat([yy * x - xy * y, xx * y - xy * x], 1) / (xx * yy - xy * xy)


def resample(field: Tensor, displacement: Tensor, cubic: bool = False) -> Tensor:
    """``field(x - displacement(x))``, and zero where that lies outside."""
    height, width = field.shape[2:]
    x, y = (pixel_grid((height, width), field) - displacement).unbind(1)
    grid = torch.stack([x * (2 / max(width - 1, 1)), y * (2 / max(height - 1, 1))], -1) - 1
    # grid_sample would pick cuDNN's kernel, which fake tensors cannot run.
    return torch.grid_sampler_2d(field, grid, 2 if cubic else 0, 0, align_corners=True)


def carry(belief: Tensor, displacement: Tensor, variance: Tensor) -> Tensor:
    """Move a belief with the scene, turn it with the scene's roll, and :func:`forget` a little.

    Args:
        displacement: ``(B, 2, H, W)`` in pixels.
        variance: ``(B, 1, H, W)``.
    """
    across, down = displacement[:, 1:].diff(dim=3), displacement[:, :1].diff(dim=2)
    roll = (across.mean((1, 2, 3)) - down.mean((1, 2, 3))) / 2
    inputs = (belief, displacement, variance)
    if kernels.applies(*inputs) and not any(tensor.requires_grad for tensor in inputs):
        from evinv.kernels.fusion import carry as fused

        return fused(belief, displacement, variance, roll)
    # Bilinear weights keep the information positive. They would blur the evidence step by step.
    xx, xy, yy = resample(belief[:, :3], displacement).split(1, 1)
    x, y = resample(belief[:, 3:], displacement, cubic=True).split(1, 1)
    cos, sin = roll.cos().view(-1, 1, 1, 1), roll.sin().view(-1, 1, 1, 1)
    turn = sin * (sin * (xx - yy) + 2 * cos * xy)
    mixed = cos * sin * (xx - yy) + (cos * cos - sin * sin) * xy
    turned = [xx - turn, mixed, yy + turn, cos * x - sin * y, sin * x + cos * y]
    return forget(torch.cat(turned, 1), variance)


def add_change(belief: Tensor, change: Tensor, information: Tensor) -> Tensor:
    """The belief about ``l + change``, held with at least ``information`` in every direction.

    Both arguments are ``(B, 1, H, W)``. The floor lets a change show where nothing was known.
    """
    floor = torch.cat([information, torch.zeros_like(information), information], 1)
    matrix = belief[:, :3] + floor
    along_x, along_y = centred_gradient(change).split(1, 1)
    evidence = belief[:, 3:] + information * mean_gradient(belief, 0.03)
    return torch.cat([matrix, evidence + matrix[:, :2] * along_x + matrix[:, 1:] * along_y], 1)


def data_term(belief: Tensor, scale: int) -> GradientData:
    """The belief as a cost, with each pixel's total weight levelled off at 1."""
    levelled = belief / (belief[:, :1] + belief[:, 2:3] + _FAINT_BELIEF)
    return GradientData(levelled[:, :3], levelled[:, 3:], scale=scale)
