"""The blur, row by row: down the columns into a buffer, and from there along the row."""

from __future__ import annotations

import functools

import numpy as np
import torch

from evinv.kernels._jit import kernel
from evinv.ops.smoothing import bands


@kernel
def _blur(
    image: np.ndarray, down: np.ndarray, across: np.ndarray, padded: np.ndarray, out: np.ndarray
) -> None:
    planes, height, width = image.shape
    taps = down.shape[0]
    radius = taps // 2
    for p in range(planes):
        for i in range(height):
            for j in range(width):
                padded[np.uintp(j + radius)] = 0
                out[p, i, j] = 0
            for k in range(taps):
                source = i + k - radius
                if (source >= 0) & (source < height):
                    weight = down[k, i]
                    for j in range(width):
                        padded[np.uintp(j + radius)] += weight * image[p, np.uintp(source), j]
            for k in range(taps):
                for j in range(width):
                    out[p, i, j] += across[k, j] * padded[np.uintp(j + k)]


@functools.lru_cache(maxsize=64)
def _bands(length: int, sigma: float, transposed: bool) -> np.ndarray:
    like = torch.empty(0, dtype=torch.float32, device="cpu")
    return bands(like, length, sigma, transposed).numpy()


def blur(image: np.ndarray, sigma: float, transposed: bool, out: np.ndarray) -> None:
    height, width = size = image.shape[2:]
    down, across = _bands(height, sigma, transposed), _bands(width, sigma, transposed)
    padded = np.zeros(width + len(across), np.float32)
    _blur(image.reshape(-1, *size), down, across, padded, out.reshape(-1, *size))
