"""Warping, and the time in view in one pass over the pixels."""

from __future__ import annotations

from typing import Any

import numpy as np

from evinv._ops.jit import kernel
from evinv._ops.sampling.cpu import sample

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)


def warp(
    x: np.ndarray, y: np.ndarray, elapsed: np.ndarray, flow: np.ndarray,
    acceleration: np.ndarray | None, moved_x: np.ndarray, moved_y: np.ndarray,
) -> None:  # fmt: skip
    velocity = np.empty((len(x), 2, x.shape[1]), np.float32)
    sample(flow, x, y, True, velocity)
    if acceleration is not None:
        gain = np.empty_like(velocity)
        sample(acceleration, x, y, True, gain)
        gain *= _HALF * elapsed[:, None]
        velocity += gain
    velocity *= elapsed[:, None]
    np.subtract(x, velocity[:, 0], moved_x)
    np.subtract(y, velocity[:, 1], moved_y)


@kernel
def _rates(speed: Any, position: Any, length: Any) -> tuple[Any, Any]:
    """The share of the way from one edge, and to the other, that a point covers in a second."""
    near = np.float32(np.int32(position)) + _HALF
    low, high = speed / near, speed / (near - np.float32(length))
    return (low, -high) if speed > 0 else (high, -low)


@kernel
def time_in_view(flow: np.ndarray, before: np.ndarray, after: np.ndarray, out: np.ndarray) -> None:
    batch, _, height, width = flow.shape
    for b in range(batch):
        earlier, later = before[b], after[b]
        for i in range(height):
            for j in range(width):
                in_x, out_x = _rates(flow[b, 0, i, j], j, width)
                in_y, out_y = _rates(flow[b, 1, i, j], i, height)
                seconds = earlier / max(max(in_x, in_y) * earlier, _ONE)
                out[b, 0, i, j] = max(seconds + later / max(max(out_x, out_y) * later, _ONE), _ZERO)


@kernel
def time_in_view_back(
    flow: np.ndarray, before: np.ndarray, after: np.ndarray, upstream: np.ndarray, out: np.ndarray
) -> None:
    batch, _, height, width = flow.shape
    for b in range(batch):
        for i in range(height):
            for j in range(width):
                u, v = flow[b, 0, i, j], flow[b, 1, i, j]
                (in_x, out_x), (in_y, out_y) = _rates(u, j, width), _rates(v, i, height)
                seconds = to_u = to_v = _ZERO
                for along_x, along_y, limit in ((in_x, in_y, before[b]), (out_x, out_y, after[b])):
                    rate = max(along_x, along_y)
                    if rate * limit <= 1:
                        seconds += limit
                        continue
                    seconds += _ONE / rate
                    if along_x >= along_y:
                        to_u -= _ONE / (rate * u)
                    else:
                        to_v -= _ONE / (rate * v)
                gradient = upstream[b, 0, i, j] if seconds > 0 else _ZERO
                out[b, 0, i, j], out[b, 1, i, j] = gradient * to_u, gradient * to_v
