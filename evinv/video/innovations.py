"""How a flow fails to explain a step's events: what the networks see.

Three residuals vanish under the right flow. Each gives the normal equations of Lucas and Kanade
for a shift in every cell, at three scales:

- contrast: the step's early and late events coincide;
- registration: its IWE is the one that the state's gradient predicts;
- constancy: the level that moves with the flow equals the level plus the events' sum.
"""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor, nn

from evinv._ops.pointwise import matrices, planes, pointwise
from evinv._ops.resampling import resample
from evinv._ops.scaling import shrink
from evinv._tensors import constant
from evinv.events import Events
from evinv.imaging.grid import blur, splat
from evinv.operators.gradient import centred_gradient
from evinv.video.config import FilterConfig
from evinv.video.state import CELL

SCALES = (1, 2, 4)
SHIFTS = 2 * 3 * len(SCALES)  # Near and far, for each residual and scale.
FEATURES = 2 * SHIFTS + 4 * 3 * len(SCALES) + 10


def coarser(image: Tensor, factor: int) -> Tensor:
    height, width = (-(-side // factor) for side in image.shape[2:])
    return image if factor == 1 else shrink(image, factor, height, width)


@pointwise(planes(2), planes(4), planes(2), planes())
def residuals(
    warped: Tensor, moved: Tensor, displacement: Tensor, integrated: Tensor
) -> tuple[Tensor, Tensor]:
    """Three images and their residuals, and the planes that describe the scene besides."""
    (iwe, late), (x, y, level, in_view) = warped.split(1, 1), moved.split(1, 1)
    along_x, along_y = displacement.split(1, 1)
    predicted, change = -(x * along_x + y * along_y), level - in_view * integrated
    return (
        torch.cat([iwe, late, predicted, predicted - iwe, integrated + change / 2, change], 1),
        torch.cat([iwe * iwe, predicted * predicted, iwe * predicted, x, y, in_view], 1),
    )


@pointwise(planes(2), planes())
def products(slopes: Tensor, residual: Tensor) -> Tensor:
    x, y = slopes.split(1, 1)
    return torch.cat([x * x, x * y, y * y, x * residual, y * residual, residual * residual], 1)


@pointwise(matrices(6), 0.02)
def whitened(sums: Tensor, floor: float) -> Tensor:
    """Each cell's equations over the variance of its residual."""
    return sums[:, :5] / (sums[:, 5:].abs() + floor)


@pointwise(matrices(), 0.05)
def least_squares(sums: Tensor, ridge: float) -> Tensor:
    xx, xy, yy, x, y = sums.split(1, 1)
    xx, yy = xx + ridge, yy + ridge
    return torch.cat([yy * x - xy * y, xx * y - xy * x], 1) / (xx * yy - xy * xy)


@pointwise(matrices(6), matrices(), 0.02)
def described(sums: Tensor, near: Tensor, floor: float) -> Tensor:
    """The direction and the amount of the information, and the size of the residual."""
    xx, xy, yy = near[:, :3].split(1, 1)
    total, size = xx + yy + floor, (sums[:, 5:].abs() + floor).sqrt().sqrt()
    return torch.cat([(xx - yy) / total, 2 * xy / total, total.sqrt().sqrt(), size], 1)


@pointwise(matrices(6), planes(6), 0.02)
def described_scene(scene: Tensor, pairs: Tensor, floor: float) -> Tensor:
    """How alike the IWE and its prediction are, and the means of some planes, compressed."""
    means = torch.cat([pairs[:, :1], pairs[:, 2:3], pairs[:, 4:5] / 4, pairs[:, 5:]], 1)
    seen, predicted = scene[:, :1].abs() + floor, scene[:, 1:2].abs() + floor
    sizes = [seen.sqrt().sqrt(), predicted.sqrt().sqrt(), 2 * scene[:, 2:3] / (seen + predicted)]
    return torch.cat([*sizes, 2 * scene[:, 3:5], scene[:, 5:], means / (1 + means.abs())], 1)


@constant
def _pixels_per_shift() -> Tensor:
    """Late and early events lie half a step apart, and their mean half a step from its end."""
    each_residual = torch.tensor([-2.0, 2.0, 1.0], device="cpu")
    table = torch.outer(torch.tensor(SCALES, device="cpu").float(), each_residual)
    return table.flatten().repeat(2).view(1, -1, 1, 1, 1)


class Innovations(nn.Module):
    """Holds a displacement against the events and the state, on the sensor's grid and in grey."""

    def __init__(self, config: FilterConfig) -> None:
        super().__init__()
        self.config = config

    def forward(
        self,
        warped: Events,
        values: Tensor,
        template: Tensor,
        integrated: Tensor,
        displacement: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For each cell: corrections in pixels, their information matrix, and ``FEATURES`` planes.

        The corrections are ``(B, SHIFTS, 2, h, w)``.

        Args:
            warped: The events, moved to the step's end by the ``displacement``.
            values: ``(B, 2, N)``: what each counts for, and that times how late it is.
            template: ``(B, 4, H, W)``: the state's mean gradient, its level, and 1 on the sensor.
            integrated: That level plus the events' sum.
        """
        config, batch, each_scale = self.config, len(values), []
        images = blur(splat(warped.x, warped.y, values, warped.size), config.smoothing)
        moved = resample(template, displacement, 0)
        pairs, scene = residuals(images, moved, displacement, integrated)
        for finer, scale in pairwise((1, *SCALES)):
            pairs = coarser(pairs, scale // finer)
            image, residual = pairs.reshape(-1, 2, *pairs.shape[2:]).split(1, 1)
            sums = coarser(products(centred_gradient(image), residual), CELL // scale)
            each_scale.append(sums.unflatten(0, (batch, -1)))
        sums, floor = torch.cat(each_scale, 1).flatten(0, 1), config.least_variance
        shape, equations = (batch, -1, *sums.shape[2:]), whitened(sums, floor)
        near, far = (blur(equations, reach) for reach in (config.near, config.far))
        solved = [
            least_squares(near, config.ridge),
            least_squares(far, config.ridge * (config.near / config.far) ** 2),
        ]
        shifts = torch.cat([each.view(shape) for each in solved], 1)
        features = [
            2 * shifts,
            described(sums, near, floor).view(shape),
            described_scene(coarser(scene, CELL), pairs, floor),
        ]
        information = near.unflatten(0, (batch, -1))[:, :, :3].mean(1)
        in_pixels = shifts.unflatten(1, (-1, 2)) * _pixels_per_shift(shifts)
        return in_pixels, information, torch.cat(features, 1)
