"""The blur, row by row: down the columns into a buffer, and from there along the row."""

from __future__ import annotations

import functools

import numpy as np
import torch
from numpy import uintp

from evinv._ops.jit import kernel
from evinv._ops.lanes import fill16, load16, store
from evinv._ops.smoothing import bands

_LANES = 16


@kernel
def _blur(
    image: np.ndarray, down: np.ndarray, across: np.ndarray, padded: np.ndarray, out: np.ndarray
) -> None:
    """A row's last lanes overlap those before them, so rows must be that long at least."""
    planes, height, width = image.shape
    taps, last = down.shape[0], width - _LANES
    radius = taps // 2
    for p in range(planes):
        for i in range(height):
            start = (p * height + i) * width
            for block in range(0, width, 2 * _LANES):  # Two sums hide each other's latency.
                j, other = min(block, last), min(block + _LANES, last)
                first = second = fill16(0)
                for k in range(max(radius - i, 0), min(height + radius - i, taps)):
                    at, weight = start + (k - radius) * width, down[uintp(k), i]
                    first += weight * load16(image, at + j)
                    second += weight * load16(image, at + other)
                store(padded, radius + j, first)
                store(padded, radius + other, second)
            for block in range(0, width, 2 * _LANES):
                j, other = min(block, last), min(block + _LANES, last)
                first = second = fill16(0)
                for k in range(taps):
                    first += load16(across, k * width + j) * load16(padded, j + k)
                    second += load16(across, k * width + other) * load16(padded, other + k)
                store(out, start + j, first)
                store(out, start + other, second)


@functools.lru_cache(maxsize=64)
def _bands(length: int, sigma: float, transposed: bool) -> np.ndarray:
    like = torch.empty(0, dtype=torch.float32, device="cpu")
    table = bands(like, length, sigma, transposed).numpy()
    return np.pad(table, ((0, 0), (0, max(_LANES - length, 0))))


def blur(image: np.ndarray, sigma: float, transposed: bool, out: np.ndarray) -> None:
    height, width = size = image.shape[2:]
    down, across = _bands(height, sigma, transposed), _bands(width, sigma, transposed)
    padded = np.zeros(across.shape[1] + len(across), np.float32)
    image, out = image.reshape(-1, *size), out.reshape(-1, *size)
    if width >= _LANES:
        _blur(image, down, across, padded, out)
    else:
        source, target = np.zeros((2, len(image), height, _LANES), np.float32)
        source[..., :width] = image
        _blur(source, down, across, padded, target)
        out[:] = target[..., :width]
