"""The pointwise half of an ADMM step in one pass over memory, with its gradients."""

from __future__ import annotations

from typing import Any

import numpy as np

from evinv._ops.jit import kernel
from evinv._ops.lanes import (
    behind,
    fill16,
    load16,
    load_within,
    only,
    square_root,
    store,
    store_first,
    where_less,
)
from evinv._ops.splitting import TINY

_TINY, _ZERO, _ONE, _TWO = map(np.float32, (TINY, 0, 1, 2))


@kernel
def _slopes(image: np.ndarray, at: int, j: int, down: int) -> tuple[Any, Any]:
    """Forward differences from a place in column ``j`` on. In the last row, ``down`` is 0."""
    centre = load_within(image, at)
    along_x = only(load_within(image, at + 1) - centre, j, image.shape[3] - 1)
    return along_x, load_within(image, at + down) - centre


@kernel
def _vectors(field: np.ndarray, at: int, plane: int) -> tuple[Any, Any, Any]:
    return (
        load_within(field, at),
        load_within(field, at + plane),
        load_within(field, at + 2 * plane),
    )


@kernel
def _step(
    image: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    rhs: np.ndarray, product: np.ndarray, force: np.ndarray, momentum: float,
    above: np.ndarray, new_dual: np.ndarray, new_force: np.ndarray,
) -> None:  # fmt: skip
    """With an empty ``new_force``, the dual alone. ``above`` carries a row's flux to the next."""
    batch, _, height, width = image.shape
    plane = height * width
    for b in range(batch):
        limit = fill16(radius[b])
        for i in range(height):
            down, earlier = width if i < height - 1 else 0, fill16(_ZERO)
            for j in range(0, width, 16):
                at, own = b * plane + i * width + j, 3 * b * plane + i * width + j
                (dx, dy), (x, y, z) = _slopes(image, at, j, down), _vectors(dual, own, plane)
                mx, my, mz = x + dx * penalty, y + dy * penalty, z + lift * penalty
                length = square_root(mx * mx + my * my + mz * mz + _TINY)
                shrink = limit / where_less(limit, length, length, limit)
                mx, my = mx * shrink, my * shrink
                store_first(new_dual, own, mx, width - j)
                store_first(new_dual, own + plane, my, width - j)
                store_first(new_dual, own + 2 * plane, mz * shrink, width - j)
                if len(new_force):
                    flux_x, flux_y = only(mx * _TWO - x, j, width - 1), only(my * _TWO - y, j, down)
                    total = flux_x - behind(earlier, flux_x) + flux_y - load16(above, j)
                    earlier = flux_x
                    store(above, j, flux_y)
                    total += load_within(rhs, at) - load_within(product, at)
                    store_first(new_force, at, total + load_within(force, at) * momentum, width - j)


@kernel
def _step_back(
    image: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    to_new_dual: np.ndarray, to_force: np.ndarray, above: np.ndarray,
    to_image: np.ndarray, to_dual: np.ndarray, to_radius: np.ndarray,
) -> None:  # fmt: skip
    """It adds to ``to_image``, and to ``to_radius`` unless that is empty.

    ``to_dual`` may be ``to_new_dual``.
    """
    batch, _, height, width = image.shape
    plane, nothing, one = height * width, fill16(_ZERO), fill16(_ONE)
    for b in range(batch):
        limit = radius[b]
        for i in range(height):
            down, earlier = width if i < height - 1 else 0, nothing
            for j in range(0, width, 16):
                at, own = b * plane + i * width + j, 3 * b * plane + i * width + j
                (dx, dy), (x, y, z) = _slopes(image, at, j, down), _vectors(dual, own, plane)
                mx, my, mz = x + dx * penalty, y + dy * penalty, z + lift * penalty
                (dx, dy), (x, y, z) = (
                    _slopes(to_force, at, j, down),
                    _vectors(to_new_dual, own, plane),
                )
                x, y = x - dx * _TWO, y - dy * _TWO
                inverse = _ONE / square_root(mx * mx + my * my + mz * mz + _TINY)
                shrink = inverse * limit
                outward = where_less(shrink, one, (mx * x + my * y + mz * z) * inverse, nothing)
                shrink, along = where_less(shrink, one, shrink, one), outward * inverse
                x, y, z = (
                    (x - along * mx) * shrink,
                    (y - along * my) * shrink,
                    (z - along * mz) * shrink,
                )
                store_first(to_dual, own, x + dx, width - j)
                store_first(to_dual, own + plane, y + dy, width - j)
                store_first(to_dual, own + 2 * plane, z, width - j)
                flux_x, flux_y = only(x, j, width - 1), only(y, j, down)
                total = behind(earlier, flux_x) - flux_x + load16(above, j) - flux_y
                earlier = flux_x
                store(above, j, flux_y)
                store_first(to_image, at, load_within(to_image, at) + total * penalty, width - j)
                if len(to_radius):
                    store_first(to_radius, at, load_within(to_radius, at) + outward, width - j)


def _blank_row(image: np.ndarray) -> np.ndarray:
    """The kernels' ``above``. A sample's last row clears it again."""
    return np.zeros(image.shape[3] + 15, np.float32)


def admm_step(
    image: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    rhs: np.ndarray, product: np.ndarray, force: np.ndarray, momentum: float,
    new_dual: np.ndarray, new_force: np.ndarray,
) -> None:  # fmt: skip
    _step(
        image, dual, radius, np.float32(penalty), np.float32(lift), rhs, product, force,
        np.float32(momentum), _blank_row(image), new_dual, new_force,
    )  # fmt: skip


def admm_dual(
    image: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    new_dual: np.ndarray,
) -> None:  # fmt: skip
    nothing = image[:0]
    admm_step(image, dual, radius, penalty, lift, nothing, nothing, nothing, 0, new_dual, nothing)


def add_step_back(
    image: np.ndarray, dual: np.ndarray, radius: np.ndarray, penalty: float, lift: float,
    to_new_dual: np.ndarray, to_force: np.ndarray, *gradients: np.ndarray,
) -> None:  # fmt: skip
    _step_back(
        image, dual, radius, np.float32(penalty), np.float32(lift), to_new_dual, to_force,
        _blank_row(image), *gradients,
    )  # fmt: skip


def admm_step_back(*arguments: Any) -> None:
    for total in arguments[-3::2]:
        total.fill(0)
    add_step_back(*arguments)
