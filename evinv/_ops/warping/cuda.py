"""Warping, with a thread for each event, and the time in view, with one for each pixel."""

import triton
import triton.language as tl
from torch import Tensor

from evinv._ops.launch import kernel, launch_pixels, locate_pixels
from evinv._ops.sampling.cuda import launch_points, points, read


@kernel
def _warp(
    xs: tl.tensor, ys: tl.tensor, elapsed: tl.tensor, flow: tl.tensor, acceleration: tl.tensor,
    moved_x: tl.tensor, moved_y: tl.tensor,
    count: tl.int64, channels: int, height: int, width: int, margin: int,
) -> None:  # fmt: skip
    b, n, live, x, y = points(xs, ys, count)
    time = tl.load(elapsed + b * count + n, live, 0.0)
    start = b * channels * height * width
    u, _, _ = read(flow + start, x, y, height, width, margin)
    v, _, _ = read(flow + start + height * width, x, y, height, width, margin)
    if acceleration is not None:
        gain_u, _, _ = read(acceleration + start, x, y, height, width, margin)
        gain_v, _, _ = read(acceleration + start + height * width, x, y, height, width, margin)
        u += 0.5 * time * gain_u
        v += 0.5 * time * gain_v
    tl.store(moved_x + b * count + n, x - time * u, live)
    tl.store(moved_y + b * count + n, y - time * v, live)


def warp(
    x: Tensor, y: Tensor, elapsed: Tensor, flow: Tensor, acceleration: Tensor | None,
    moved_x: Tensor, moved_y: Tensor,
) -> None:  # fmt: skip
    launch_points(_warp, flow, True, x, y, elapsed, flow, acceleration, moved_x, moved_y)


@triton.jit
def _seconds(
    u: tl.tensor, v: tl.tensor, limit: tl.tensor,
    i: tl.tensor, j: tl.tensor, height: tl.tensor, width: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """The time since a point came into view, up to a limit, and its slopes by the velocity."""
    along_x = tl.maximum(u / (j + 0.5), u / (j - width + 0.5))
    along_y = tl.maximum(v / (i + 0.5), v / (i - height + 0.5))
    share = tl.maximum(along_x, along_y) * limit
    seconds = limit / tl.maximum(share, 1.0)
    by_x, by_y = (share > 1) & (along_x >= along_y), (share > 1) & (along_x < along_y)
    slope = -seconds / tl.where(by_x, u, tl.where(by_y, v, 1.0))
    return seconds, tl.where(by_x, slope, 0.0), tl.where(by_y, slope, 0.0)


@kernel
def _time_in_view(
    image: tl.tensor, flow: tl.tensor, before: tl.tensor, after: tl.tensor, to_flow: tl.tensor,
    height: int, width: int,
) -> None:  # fmt: skip
    """``image`` receives the time, or, if there is a ``to_flow``, holds its gradient."""
    b, index, i, j, live = locate_pixels(height, width)
    area = height * width
    at = 2 * b * area + index
    u, v = tl.load(flow + at, live, 0.0), tl.load(flow + at + area, live, 0.0)
    since, since_u, since_v = _seconds(u, v, tl.load(before + b), i, j, height, width)
    until, until_u, until_v = _seconds(-u, -v, tl.load(after + b), i, j, height, width)
    if to_flow is None:
        tl.store(image + b * area + index, tl.maximum(since + until, 0.0), live)
    else:
        upstream = tl.load(image + b * area + index, live & (since + until > 0), 0.0)
        tl.store(to_flow + at, upstream * (since_u - until_u), live)
        tl.store(to_flow + at + area, upstream * (since_v - until_v), live)


def time_in_view(flow: Tensor, before: Tensor, after: Tensor, out: Tensor) -> None:
    launch_pixels(_time_in_view, out, flow, before, after, None)


def time_in_view_back(
    flow: Tensor, before: Tensor, after: Tensor, upstream: Tensor, out: Tensor
) -> None:
    launch_pixels(_time_in_view, upstream, flow, before, after, out)
