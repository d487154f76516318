"""Shrinking and enlarging. Work along a row is slow, so it is done on the coarse rows."""

from __future__ import annotations

import numpy as np
from numpy import float32, uintp

from evinv._ops.jit import kernel


@kernel
def _shrink(image: np.ndarray, factor: int, summed: np.ndarray, out: np.ndarray) -> None:
    """``summed`` has two rows, which take turns."""
    planes, height, width = image.shape
    for p in range(planes):
        for i in range(out.shape[1]):
            rows, own, left = min(factor, height - i * factor), uintp(0), factor
            for j in range(summed.shape[1]):
                summed[0, j] = 0
            for k in range(rows):
                for j in range(width):
                    summed[0, j] += image[p, uintp(i * factor + k), j]
            while left % 2 == 0:  # Only a fixed stride vectorises.
                left, other = left // 2, uintp(1) - own
                for j in range(out.shape[2] * left):
                    summed[other, j] = summed[own, uintp(2 * j)] + summed[own, uintp(2 * j + 1)]
                own = other
            share = float32(1 / (rows * factor))
            for j in range(out.shape[2]):
                out[p, i, j] = summed[own, uintp(j * left)] * share
            for k in range(1, left):
                for j in range(out.shape[2]):
                    out[p, i, j] += summed[own, uintp(j * left + k)] * share
            beyond = out.shape[2] * factor - width
            if beyond > 0:
                out[p, i, out.shape[2] - 1] *= float32(factor / (factor - beyond))


def shrink(image: np.ndarray, factor: int, height: int, width: int, out: np.ndarray) -> None:
    summed = np.empty((2, image.shape[3] + factor), np.float32)
    _shrink(image.reshape(-1, *image.shape[2:]), factor, summed, out.reshape(-1, height, width))


@kernel
def _enlarge(
    image: np.ndarray, factor: int, offset: float, widened: np.ndarray, out: np.ndarray
) -> None:
    planes, rows, columns = image.shape
    for p in range(planes):
        for j in range(out.shape[2]):
            place = max(j / factor + offset, 0.0)
            left, right = uintp(int(place)), uintp(min(int(place) + 1, columns - 1))
            share = float32(place - int(place))
            for i in range(rows):
                widened[i, j] = image[p, i, left] + share * (image[p, i, right] - image[p, i, left])
        for i in range(out.shape[1]):
            place = max(i / factor + offset, 0.0)
            top, bottom = uintp(int(place)), uintp(min(int(place) + 1, rows - 1))
            share = float32(place - int(place))
            for j in range(out.shape[2]):
                out[p, i, j] = widened[top, j] + share * (widened[bottom, j] - widened[top, j])


def enlarge(
    image: np.ndarray, factor: int, height: int, width: int, corners: bool, out: np.ndarray
) -> None:
    widened = np.empty((image.shape[2], width), np.float32)
    planes, offset = image.reshape(-1, *image.shape[2:]), 0.0 if corners else 0.5 / factor - 0.5
    _enlarge(planes, factor, offset, widened, out.reshape(-1, height, width))
