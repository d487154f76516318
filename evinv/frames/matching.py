"""Dense flow from a rough image to the frames around it: Lucas-Kanade, from coarse to fine."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from evinv._ops.pointwise import matrices, planes, pointwise, shares
from evinv._ops.resampling import resample
from evinv._ops.scaling import enlarge, shrink
from evinv._tensors import kept_grid, pad_zeros, squared_length
from evinv.imaging.equations import mean_gradient, outer
from evinv.imaging.grid import blur
from evinv.operators.gradient import centred_gradient

_COARSEST = 12  # Pixels along the shorter side.
_ITERATIONS, _LAST_ITERATIONS = 4, 2  # The last level only refines what the others found.
_WINDOW, _SMOOTHING = 2.25, 3.0  # Gaussians, in pixels of each level.
_STIFFNESS = 0.04  # How much the neighbours' flow counts, beside a window full of edges.
_AGREEING = 0.2  # Another frame is a guide where it is about this close to the rough image.
_NOISE = 0.03  # Of log brightness.


def match(frames: Tensor, rough: Tensor) -> Tensor:
    """Where each pixel of ``rough`` lies in each frame, as ``(B K, 2, H, W)`` displacements.

    Each frame is held against the rough image, which tells where things are at its time, and
    against the other frames, which are cleaner. The finest level is left out: it is mostly noise.

    Args:
        frames: ``(B, K, H, W)``.
        rough: ``(B, 1, H, W)``.
    """
    levels = [torch.cat([frames, rough], 1)]
    while len(levels) == 1 or min(levels[-1].shape[2:]) >= 2 * _COARSEST:
        height, width = levels[-1].shape[2:]
        levels.append(shrink(blur(levels[-1], 0.7), 2, -(-height // 2), -(-width // 2)))
    flow = frames.new_zeros(frames.shape[0] * frames.shape[1], 2, *levels[-1].shape[2:])
    for level, finer in zip(levels[:0:-1], levels[-2::-1], strict=True):
        own, shared = level[:, :-1].contiguous(), level[:, -1:]
        for _ in range(_LAST_ITERATIONS if finer is levels[0] else _ITERATIONS):
            flow = _refined(flow, own, shared)
        flow = enlarge(2 * flow, 2, finer.shape[2], finer.shape[3], False)
    return flow


def warp(field: Tensor, flow: Tensor, linear: int = 0) -> tuple[Tensor, Tensor]:
    """``field(x + flow)``, and ``(B, 1, H, W)``: 1 where that is in view, 0 from a pixel beyond.

    All but the first ``linear`` channels are read by a cubic, which keeps them sharp. The border's
    values continue.
    """
    height, width = flow.shape[2:]
    way, inside = kept_in_view(flow, kept_grid(flow, height, width), width - 1.0, height - 1.0)
    if linear == field.shape[1]:
        return resample(field, way, linear), inside
    wider = resample(pad(field, (1, 1, 1, 1), "replicate"), pad_zeros(way, 1, 1, 1, 1), linear)
    return wider[..., 1:-1, 1:-1], inside


@pointwise(planes(2), planes(2), 1.0, 2.0)
def kept_in_view(flow: Tensor, grid: Tensor, right: float, bottom: float) -> tuple[Tensor, Tensor]:
    """The way back from the nearest place in the image, and the share of a pixel that is in it."""
    places = grid + flow
    x, y = places.clamp(min=0).split(1, 1)
    nearest = torch.cat([x.clamp(max=right), y.clamp(max=bottom)], 1)
    across, down = (1 - (places - nearest).abs()).relu().split(1, 1)
    return grid - nearest, across * down


@pointwise(shares(), shares(), planes())
def guiding(distance: Tensor, inside: Tensor, moved: Tensor) -> Tensor:
    """A frame's weight as a guide to the others, and its weighted value.

    One whose own flow has gone astray must not lead them after it.
    """
    weight = inside / (1 + distance / _AGREEING**2).square()
    return torch.cat([weight, weight * moved], 1)


@pointwise(shares(2), shares(2), planes(), planes())
def against_others(
    own: Tensor, total: Tensor, rough: Tensor, moved: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean of a frame and its target, and what it lacks of that."""
    weight, others = (total - own).split(1, 1)
    target = (rough + others) / (1 + weight)
    return (moved + target) / 2, target - moved


@pointwise(planes(2), planes(), shares(), planes(2))
def flow_equations(slope: Tensor, misfit: Tensor, inside: Tensor, flow: Tensor) -> Tensor:
    """Normal equations in which strong edges and outliers count no more than others."""
    weighted = slope * (inside / (squared_length(slope) + misfit.square() + _NOISE**2))
    wanted = misfit + (slope * flow).sum(1, keepdim=True)
    return torch.cat([outer(weighted, slope), weighted * wanted], 1)


@pointwise(matrices(), planes(2))
def stiff_flow(sums: Tensor, around: Tensor) -> Tensor:
    return mean_gradient(torch.cat([sums[:, :3], sums[:, 3:] + _STIFFNESS * around], 1), _STIFFNESS)


def _refined(flow: Tensor, frames: Tensor, rough: Tensor) -> Tensor:
    """One Gauss-Newton step."""
    batch, count = frames.shape[:2]

    def for_each(values: Tensor) -> Tensor:
        return values if batch == 1 else values.repeat_interleave(count, 0)

    rough = for_each(rough)
    moved, inside = warp(frames.flatten(0, 1).unsqueeze(1), flow, 1)
    guide = guiding(blur((moved - rough).square(), _WINDOW), inside, moved)
    total = for_each(guide.unflatten(0, (batch, count)).sum(1))
    middle, misfit = against_others(guide, total, rough, moved)
    equations = flow_equations(centred_gradient(middle), misfit, inside, flow)
    return stiff_flow(blur(equations, _WINDOW), blur(flow, _SMOOTHING))
