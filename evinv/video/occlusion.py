"""Where layers slide over each other, so that points hide or appear."""

from __future__ import annotations

import torch
from torch import Tensor

from evinv._ops.pointwise import each, planes, pointwise
from evinv._ops.resampling import resample
from evinv._ops.scaling import enlarge, shrink
from evinv._tensors import squared_length
from evinv.imaging.grid import blur
from evinv.operators.gradient import centred_gradient

_SMOOTH_STRAIN, _TEAR_BLUR = 0.2, 1.5  # What roll and zoom explain; sensor pixels.
# Sensor pixels: the side of a tile, and the difference in travel that halves a path's weight.
_TILE, _OTHER_LAYER = 4, 8.0


def tear(displacement: Tensor, scale: int) -> Tensor:
    """``(B, 1, H, W)``: by how far, along the edges of layers."""
    batch, _, height, width = displacement.shape
    slopes = centred_gradient(displacement.reshape(-1, 1, height, width))
    return blur(strain(slopes.view(batch, 4, height, width)), _TEAR_BLUR * scale)


@pointwise(planes(4))
def strain(slopes: Tensor) -> Tensor:
    return (slopes.abs().sum(1, keepdim=True) - _SMOOTH_STRAIN).relu()


@pointwise(planes(2), each(), 2.0)
def path_ends(travel: Tensor, share: Tensor, side: float) -> tuple[Tensor, Tensor, Tensor]:
    """The travel with a plane of ones, and the ways in tiles from each path's start and end."""
    marked = torch.cat([travel, 0 * travel[:, :1] + 1], 1)
    return marked, travel * (share / side), travel * ((share - 1) / side)


@pointwise(planes(2), planes(3), planes(3), 2.0)
def same_layer(travel: Tensor, first: Tensor, last: Tensor, limit: float) -> Tensor:
    # The plane of ones is zero beyond the border, where nothing tells against a path.
    early, late = (squared_length(end[:, :2] - travel * end[:, 2:]) for end in (first, last))
    return 1 / (1 + ((early + late) / (limit * limit)).square())


def within_layer(travel: Tensor, share: Tensor, scale: int) -> Tensor:
    """``(B, 1, H, W)``: near 0 where a pixel's path begins or ends in a layer that moves otherwise.

    Such a path gathers the events of both, and would draw a streak behind a fast object.

    Args:
        travel: ``(B, 2, H, W)`` over the window.
        share: ``(B, 1, 1, 1)``: how much of the window has passed.
    """
    (height, width), side = travel.shape[2:], _TILE * scale
    coarse = shrink(travel, side, -(-height // side), -(-width // side))
    marked, *ways = path_ends(coarse, share, float(side))
    first, last = (resample(marked, way, 3) for way in ways)
    return enlarge(
        same_layer(coarse, first, last, _OTHER_LAYER * scale), side, height, width, False
    )
