"""The centred stencil's normal operator in one pass over memory, with its gradient."""

from __future__ import annotations

import numpy as np

from evinv._ops.jit import kernel
from evinv._ops.lanes import fill16, load16, load_within, only, store, store_first

_ZERO, _QUARTER = np.float32(0), np.float32(0.25)


@kernel
def _stencil(
    x: np.ndarray, information: np.ndarray, pull: np.ndarray, shift: np.ndarray,
    smoothing: np.ndarray, flux: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """``flux``, zero at first, has two rolling rows of ``A grad(x)`` along x, and two along y."""
    (batch, _, height, width), room = x.shape, flux.shape[1]
    plane, inner = height * width, max(width - 2, 0)
    for b in range(batch):
        weight, diagonal = smoothing[b] if len(smoothing) else _ZERO, shift[b]
        for i in range(height):
            row, ahead = b * plane + i * width, 3 * b * plane + (i + 1) * width
            up, down = -width if i else 0, width if i < height - 1 else 0
            here, other = i % 2 * room + 1, (1 - i % 2) * room + 1
            for j in range(0, width, 16):
                at, next_x, next_y = row + j, fill16(_ZERO), fill16(_ZERO)
                centre = load_within(x, at)
                if i < height - 2:
                    dx = load_within(x, at + width + 1) - load_within(x, at + width - 1)
                    dy, xy = load_within(x, at + 2 * width) - centre, ahead + plane + j
                    xx, yy = (
                        load_within(information, xy - plane),
                        load_within(information, xy + plane),
                    )
                    mixed = load_within(information, xy)
                    next_x = only((xx * dx + mixed * dy) * _QUARTER, j - 1, inner)
                    next_y = only((mixed * dx + yy * dy) * _QUARTER, j - 1, inner)
                total = load16(flux, here + j - 1) - load16(flux, here + j + 1) - next_y
                total += load16(flux, 2 * room + other + j)
                store(flux, other + j, next_x)
                store(flux, 2 * room + other + j, next_y)
                total += centre * diagonal
                if len(pull):
                    total += centre * load_within(pull, at)
                if len(smoothing):
                    curvature = only(centre - load_within(x, at - 1), j - 1, width - 1)
                    curvature += only(centre - load_within(x, at + 1), j, width - 1)
                    curvature += (
                        centre + centre - load_within(x, at + up) - load_within(x, at + down)
                    )
                    total += curvature * weight
                store_first(out, at, total, width - j)


def stencil(
    image: np.ndarray, information: np.ndarray, pull: np.ndarray | None, shift: np.ndarray,
    smoothing: np.ndarray | None, out: np.ndarray,
) -> None:  # fmt: skip
    pull, smoothing = (
        image[:0] if pull is None else pull,
        shift[:0] if smoothing is None else smoothing,
    )
    flux = np.zeros((4, image.shape[3] + 18), np.float32)
    _stencil(image, information, pull, shift, smoothing, flux, out)


@kernel
def _add_products(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    batch, _, height, width = first.shape
    plane, inner = height * width, max(width - 2, 0)
    for b in range(batch):
        for i in range(1, height - 1):
            for j in range(0, inner, 16):
                at, left = b * plane + i * width + j + 1, inner - j
                ax = (load_within(first, at + 1) - load_within(first, at - 1)) * _QUARTER
                ay = (load_within(first, at + width) - load_within(first, at - width)) * _QUARTER
                bx = load_within(second, at + 1) - load_within(second, at - 1)
                by = load_within(second, at + width) - load_within(second, at - width)
                at += 2 * b * plane
                for product in (ax * bx, ax * by + ay * bx, ay * by):
                    store_first(out, at, load_within(out, at) + product, left)
                    at += plane


def slope_products(
    first: np.ndarray, second: np.ndarray, start: np.ndarray | None, out: np.ndarray
) -> None:
    if start is not out:
        out[:] = 0 if start is None else start
    _add_products(first, second, out)
