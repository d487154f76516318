"""Dense flow from a rough image to the frames around it: Lucas-Kanade, from coarse to fine."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from evinv._tensors import pad_zeros, pixel_grid, squared_length
from evinv.iwe import blur, sample
from evinv.ops.resampling import resample

_COARSEST = 12  # Pixels along the shorter side.
_ITERATIONS = 4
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
        even = pad(blur(levels[-1], 0.7), (0, width % 2, 0, height % 2), "replicate")
        levels.append(avg_pool2d(even, 2))
    flow = frames.new_zeros(frames.shape[0] * frames.shape[1], 2, *levels[-1].shape[2:])
    for level, finer in zip(levels[:0:-1], levels[-2::-1], strict=True):
        for _ in range(_ITERATIONS):
            flow = _refined(flow, level[:, :-1], level[:, -1:])
        places = (pixel_grid((finer.shape[2], finer.shape[3]), flow) - 0.5) / 2
        flow = 2 * _read(flow, places.expand(len(flow), -1, -1, -1))
    return flow


def in_view(flow: Tensor) -> Tensor:
    """``(B, 1, H, W)``: 1 where a displacement ends inside the image, and 0 from a pixel beyond."""
    grid = pixel_grid((flow.shape[2], flow.shape[3]), flow)
    places = grid + flow
    x, y = (torch.minimum(places, grid[..., -1:, -1:] - places) + 1).clamp(0, 1).split(1, 1)
    return x * y


def warp(field: Tensor, flow: Tensor) -> Tensor:
    """``field(x + flow)`` by a cubic, which keeps it sharp. The border's values continue."""
    padded, flow = pad(field, (2, 2, 2, 2), "replicate"), pad_zeros(flow, 2, 2, 2, 2)
    grid = pixel_grid((flow.shape[2], flow.shape[3]), flow)
    places = torch.minimum((grid + flow).clamp(min=2), grid[..., -1:, -1:] - 2)
    return resample(padded, grid - places, 0)[..., 2:-2, 2:-2]


def _read(field: Tensor, places: Tensor) -> Tensor:
    return sample(field, *places.flatten(2).unbind(1)).unflatten(2, places.shape[2:])


def _refined(flow: Tensor, frames: Tensor, rough: Tensor) -> Tensor:
    """One Gauss-Newton step, in which strong edges and outliers count no more than others."""
    places = pixel_grid((flow.shape[2], flow.shape[3]), flow) + flow
    moved = _read(frames.flatten(0, 1).unsqueeze(1), places).view_as(frames)
    inside = in_view(flow).view_as(frames)
    # A frame whose own flow has gone astray must not lead the others after it.
    guide = inside / (1 + blur((moved - rough).square(), _WINDOW) / _AGREEING**2).square()
    seen = moved * guide
    others = seen.sum(1, keepdim=True) - seen
    target = (rough + others) / (1 + guide.sum(1, keepdim=True) - guide)
    moved, target, inside = (v.flatten(0, 1).unsqueeze(1) for v in (moved, target, inside))
    both = pad(moved + target, (1, 1, 1, 1), "replicate")
    across = both[..., 1:-1, 2:] - both[..., 1:-1, :-2]
    slope = torch.cat([across, both[..., 2:, 1:-1] - both[..., :-2, 1:-1]], 1) / 4
    misfit = target - moved
    weighted = slope * (inside / (squared_length(slope) + misfit.square() + _NOISE**2))
    wanted = misfit + (slope * flow).sum(1, keepdim=True)
    products = [weighted[:, :1] * slope, weighted[:, 1:] * slope[:, 1:], weighted * wanted]
    sums = blur(torch.cat(products, 1), _WINDOW)
    xx, xy, yy = sums[:, :1] + _STIFFNESS, sums[:, 1:2], sums[:, 2:3] + _STIFFNESS
    x, y = torch.add(sums[:, 3:], blur(flow, _SMOOTHING), alpha=_STIFFNESS).split(1, 1)
    return torch.cat([yy * x - xy * y, xx * y - xy * x], 1) / (xx * yy - xy * xy)
