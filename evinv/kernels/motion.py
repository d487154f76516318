"""Fused CPU form of :func:`evinv.motion.tiles.tile_sums`, which defines what it computes."""

from __future__ import annotations

import numpy as np
from numba import float32, uint32
from numpy.typing import NDArray

from evinv.kernels._jit import kernel

Array = NDArray[np.float32]

_ZERO, _ONE, _THREE = np.float32(0), np.float32(1), np.float32(3)
# Unsigned indices spare Numba its test for negative ones.
_NEXT = np.uint32(1)


@kernel
def splat_moments(
    x: Array,
    y: Array,
    weight: Array,
    phase: Array,
    reference: Array,
    nodes: Array,
    per_spacing: np.float32,
    per_cell: np.float32,
    images: Array,
) -> None:
    """Warp one packet by the paths at ``nodes`` and add its moments in time to ``images``."""
    curved = len(phase) > 1
    bend = len(phase) - 1
    straight_reference, bent_reference = reference[0], reference[bend]
    last_y, last_x = float32(images.shape[1] - 1), float32(images.shape[2] - 1)
    for i in range(len(x)):
        value = weight[i]
        if value == 0:
            continue
        node_x, node_y = x[i] * per_spacing, y[i] * per_spacing
        left, top = uint32(node_x), uint32(node_y)
        right, bottom = left + _NEXT, top + _NEXT
        a, b = node_x - float32(left), node_y - float32(top)
        w11 = a * b
        w01, w10 = a - w11, b - w11
        w00 = _ONE - a - w10
        u = w00 * nodes[0, 0, top, left] + w01 * nodes[0, 0, top, right]
        u += w10 * nodes[0, 0, bottom, left] + w11 * nodes[0, 0, bottom, right]
        v = w00 * nodes[0, 1, top, left] + w01 * nodes[0, 1, top, right]
        v += w10 * nodes[0, 1, bottom, left] + w11 * nodes[0, 1, bottom, right]
        now, bent = phase[0, i], phase[bend, i]
        at_x = x[i] + (straight_reference - now) * u
        at_y = y[i] + (straight_reference - now) * v
        if curved:
            u = w00 * nodes[1, 0, top, left] + w01 * nodes[1, 0, top, right]
            u += w10 * nodes[1, 0, bottom, left] + w11 * nodes[1, 0, bottom, right]
            v = w00 * nodes[1, 1, top, left] + w01 * nodes[1, 1, top, right]
            v += w10 * nodes[1, 1, bottom, left] + w11 * nodes[1, 1, bottom, right]
            at_x += (bent_reference - bent) * u
            at_y += (bent_reference - bent) * v
        at_x, at_y = at_x * per_cell + _ONE, at_y * per_cell + _ONE
        if not (at_x >= 0 and at_x < last_x and at_y >= 0 and at_y < last_y):
            continue
        left, top = uint32(at_x), uint32(at_y)
        right, bottom = left + _NEXT, top + _NEXT
        a, b = at_x - float32(left), at_y - float32(top)
        w11 = a * b * value
        w01, w10 = a * value - w11, b * value - w11
        w00 = value - a * value - w10
        images[0, top, left] += w00
        images[0, top, right] += w01
        images[0, bottom, left] += w10
        images[0, bottom, right] += w11
        images[1, top, left] += w00 * now
        images[1, top, right] += w01 * now
        images[1, bottom, left] += w10 * now
        images[1, bottom, right] += w11 * now
        if curved:
            images[2, top, left] += w00 * bent
            images[2, top, right] += w01 * bent
            images[2, bottom, left] += w10 * bent
            images[2, bottom, right] += w11 * bent


@kernel
def sum_tiles(
    images: Array,
    row_share: Array,
    column_share: Array,
    cells: int,
    rows: Array,
    columns: Array,
    sums: Array,
) -> None:
    """Add the products of the filtered moments to ``sums``, in tiles of ``cells`` squared.

    ``rows`` ``(channels + 1, 3, width)`` and ``columns`` ``(len(sums), width)`` are zeroed scratch.
    """
    channels, height, width = images.shape[0], images.shape[1] - 3, images.shape[2] - 3
    for row in range(height):
        share = row_share[row]
        for c in range(channels):
            for j in range(width + 3):
                p, q = images[c, row, j], images[c, row + 1, j]
                r, s = images[c, row + 2, j], images[c, row + 3, j]
                rows[channels, 0, j] = p + s + _THREE * (q + r)
                rows[channels, 1, j] = r + s - p - q
            for j in range(width):
                p, q = rows[channels, 0, j], rows[channels, 0, j + 1]
                r, s = rows[channels, 0, j + 2], rows[channels, 0, j + 3]
                rows[c, 0, j] = (p + s + _THREE * (q + r)) * float32(1 / 64)
                rows[c, 1, j] = (r + s - p - q) * float32(1 / 32)
            for j in range(width):
                p, q = rows[channels, 1, j], rows[channels, 1, j + 1]
                r, s = rows[channels, 1, j + 2], rows[channels, 1, j + 3]
                rows[c, 2, j] = (p + s + _THREE * (q + r)) * float32(1 / 32)
        for c in range(2):
            for j in range(width):
                p, q = rows[c, 1, j], rows[c, 2, j]
                columns[3 * c, j] += share * p * p
                columns[3 * c + 1, j] += share * p * q
                columns[3 * c + 2, j] += share * q * q
        for c in range(1, channels):
            for axis in range(1, 3):
                for j in range(width):
                    product = rows[0, 0, j] * rows[c, axis, j] - rows[c, 0, j] * rows[0, axis, j]
                    columns[3 + 2 * c + axis, j] += share * product
        if (row + 1 + cells // 2) % cells == 0 or row == height - 1:
            tile_row = (row + cells // 2) // cells
            for c in range(len(sums)):
                for tile in range(sums.shape[2]):
                    first = tile * cells - cells // 2
                    total = _ZERO
                    for j in range(max(first, 0), min(first + cells, width)):
                        total += columns[c, uint32(j)] * column_share[uint32(j)]
                        columns[c, uint32(j)] = _ZERO
                    sums[c, tile_row, tile] = total
