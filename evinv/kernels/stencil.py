"""The centred stencil's normal operator in one pass over memory, with its gradient."""

from __future__ import annotations

import numpy as np

from evinv.kernels._jit import kernel

_QUARTER = np.float32(0.25)


@kernel
def _stencil(
    x: np.ndarray, information: np.ndarray, pull: np.ndarray, shift: np.ndarray,
    smoothing: np.ndarray, flux: np.ndarray, padded: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """``flux`` is three rolling rows of ``A grad(x)``. Its border is zero, like the operator's."""
    batch, _, height, width = x.shape
    for b in range(batch):
        weight, diagonal = smoothing[b], shift[b]
        for i in range(-2, height):
            next_x, next_y = flux[0, (i + 4) % 3], flux[1, (i + 4) % 3]
            if (i >= 0) & (i < height - 2):
                above, row, below = x[b, 0, i], x[b, 0, i + 1], x[b, 0, i + 2]
                xx, xy, yy = (
                    information[b, 0, i + 1],
                    information[b, 1, i + 1],
                    information[b, 2, i + 1],
                )
                for j in range(width - 2):
                    dx, dy = row[j + 2] - row[j], below[j + 1] - above[j + 1]
                    next_x[j + 2] = _QUARTER * (xx[j + 1] * dx + xy[j + 1] * dy)
                    next_y[j + 1] = _QUARTER * (xy[j + 1] * dx + yy[j + 1] * dy)
            else:
                for j in range(width):
                    next_x[j + 1] = 0
                    next_y[j] = 0
            if i < 0:
                continue
            above, row, below = x[b, 0, i - (i > 0)], x[b, 0, i], x[b, 0, i + (i < height - 1)]
            for j in range(width):
                padded[j + 1] = row[j]
            padded[0], padded[width + 1] = row[0], row[width - 1]
            here_x, last_y = flux[0, i % 3], flux[1, (i + 2) % 3]
            own, target = pull[b * height + i if pull.shape[0] > 1 else 0], out[b, 0, i]
            for j in range(width):
                centre = padded[j + 1]
                curvature = np.float32(4) * centre - padded[j] - padded[j + 2] - above[j] - below[j]
                divergence = here_x[j] - here_x[j + 2] + last_y[j] - next_y[j]
                target[j] = divergence + weight * curvature + (own[j] + diagonal) * centre


def stencil(
    image: np.ndarray, information: np.ndarray, pull: np.ndarray | None, shift: np.ndarray,
    smoothing: np.ndarray | None, out: np.ndarray,
) -> None:  # fmt: skip
    width = image.shape[3]
    rows = np.zeros((1, width), np.float32) if pull is None else pull.reshape(-1, width)
    smoothing = np.zeros(len(shift), np.float32) if smoothing is None else smoothing
    flux, padded = np.zeros((2, 3, width + 2), np.float32), np.empty(width + 2, np.float32)
    _stencil(image, information, rows, shift, smoothing, flux, padded, out)


@kernel
def _add_products(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    batch, _, height, width = first.shape
    for b in range(batch):
        for i in range(height - 2):
            for j in range(width - 2):
                ax = _QUARTER * (first[b, 0, i + 1, j + 2] - first[b, 0, i + 1, j])
                ay = _QUARTER * (first[b, 0, i + 2, j + 1] - first[b, 0, i, j + 1])
                bx = second[b, 0, i + 1, j + 2] - second[b, 0, i + 1, j]
                by = second[b, 0, i + 2, j + 1] - second[b, 0, i, j + 1]
                out[b, 0, i + 1, j + 1] += ax * bx
                out[b, 1, i + 1, j + 1] += ax * by + ay * bx
                out[b, 2, i + 1, j + 1] += ay * by


def slope_products(
    first: np.ndarray, second: np.ndarray, start: np.ndarray | None, out: np.ndarray
) -> None:
    if start is not out:
        out[:] = 0 if start is None else start
    _add_products(first, second, out)
