"""Counts on a grid with a margin of one pixel, so that every pixel has eight neighbours."""

from __future__ import annotations

import numpy as np
from numpy import float32, int32, uintp

from evinv._ops.jit import kernel
from evinv._ops.lanes import load4

_ZERO, _HALF = np.float32(0), np.float32(0.5)


@kernel
def _crowding(
    x: np.ndarray, y: np.ndarray, weight: np.ndarray, height: int, width: int, pixels: np.ndarray,
    counts: np.ndarray, own: np.ndarray, around: np.ndarray,
) -> None:  # fmt: skip
    line, last_x, last_y = width + 2, float32(width - 1), float32(height - 1)
    for n in range(len(x)):
        u, v = x[n] + _HALF, y[n] + _HALF
        u, v = u if u > _ZERO else _ZERO, v if v > _ZERO else _ZERO  # And so is NaN.
        pixels[n] = int32(min(v, last_y)) * int32(line) + int32(min(u, last_x))
    for n in range(len(x)):
        counts[uintp(pixels[n] + line + 1)] += float32(weight[n] != 0)
    for n in range(len(x)):
        middle = load4(counts, pixels[n] + line)
        block = load4(counts, pixels[n]) + middle + load4(counts, pixels[n] + 2 * line)
        own[n], around[n] = middle[1], block[0] + block[1] + block[2] - middle[1]


def crowding(
    x: np.ndarray, y: np.ndarray, weight: np.ndarray, height: int, width: int,
    own: np.ndarray, around: np.ndarray,
) -> None:  # fmt: skip
    pixels = np.empty(x.shape[1], np.int32)
    for b in range(len(x)):
        counts = np.zeros((height + 2) * (width + 2) + 1, np.float32)
        _crowding(x[b], y[b], weight[b], height, width, pixels, counts, own[b], around[b])
