"""Fused CPU forms of the inner loops of motion estimation, for one packet at a time.

:mod:`evinv.motion.packet` and :mod:`evinv.motion.tiles` define what they compute. Indices are
unsigned, which spares Numba its test for negative ones, and callers allocate all scratch space,
which keeps compilation short.
"""

from __future__ import annotations

import math

import numpy as np
from numba import float32, int32, uintp

from evinv.kernels._jit import kernel

Array = np.ndarray

_ZERO, _HALF, _ONE, _TWO, _THREE = (np.float32(value) for value in (0, 0.5, 1, 2, 3))
_1, _2, _3, _4, _5, _6, _7 = (np.uintp(offset) for offset in range(1, 8))


@kernel
def mute_hot_pixels(pixels: Array, weight: Array, stride: np.uintp, counts: Array) -> None:
    """Scale ``weight`` in place. ``counts`` is a zeroed, flat image with a margin of one pixel."""
    for i in range(len(pixels)):
        counts[uintp(pixels[i])] += float32(weight[i] != 0)
    for i in range(len(pixels)):
        pixel = uintp(pixels[i])
        above, below = pixel - stride, pixel + stride
        around = counts[pixel - _1] + counts[pixel + _1] + counts[above] + counts[below]
        around += counts[above - _1] + counts[above + _1] + counts[below - _1] + counts[below + _1]
        allowed = around * _HALF + _TWO
        if allowed < counts[pixel]:
            weight[i] *= allowed / counts[pixel]


@kernel
def splat_moments(
    x: Array,
    y: Array,
    weight: Array,
    phase: Array,
    reference: Array,
    nodes: Array,
    node_stride: np.uintp,
    per_spacing: np.float32,
    per_cell: np.float32,
    width: int,
    cell_of: Array,
    fractions: Array,
    images: Array,
) -> None:
    """Warp events and add their moments in time to ``images`` ``(1 + order, height * width)``.

    ``nodes`` is flat, with the four coefficients of a node together: x and y for each phase.
    ``cell_of`` ``(N,)`` and ``fractions`` ``(2, N)`` are scratch. Finding all cells before adding
    to any keeps the additions from waiting for the interpolation.
    """
    curved = len(phase) > 1
    times, bends = phase[0], phase[len(phase) - 1]
    time_reference, bend_reference = reference[0], reference[len(phase) - 1]
    last_y, last_x = float32(images.shape[1] // width - 1), float32(width - 1)
    for i in range(len(x)):
        node_x, node_y = x[i] * per_spacing, y[i] * per_spacing
        column, row = int32(node_x), int32(node_y)
        a, b = node_x - float32(column), node_y - float32(row)
        top = (uintp(row) * node_stride + uintp(column)) * _4
        bottom = top + node_stride * _4
        w11 = a * b
        w01, w10 = a - w11, b - w11
        w00 = _ONE - a - w10
        time, bend = times[i], bends[i]
        u = w00 * nodes[top] + w01 * nodes[top + _4]
        u += w10 * nodes[bottom] + w11 * nodes[bottom + _4]
        v = w00 * nodes[top + _1] + w01 * nodes[top + _5]
        v += w10 * nodes[bottom + _1] + w11 * nodes[bottom + _5]
        at_x, at_y = x[i] + (time_reference - time) * u, y[i] + (time_reference - time) * v
        if curved:
            u = w00 * nodes[top + _2] + w01 * nodes[top + _6]
            u += w10 * nodes[bottom + _2] + w11 * nodes[bottom + _6]
            v = w00 * nodes[top + _3] + w01 * nodes[top + _7]
            v += w10 * nodes[bottom + _3] + w11 * nodes[bottom + _7]
            at_x, at_y = at_x + (bend_reference - bend) * u, at_y + (bend_reference - bend) * v
        at_x, at_y = at_x * per_cell + _ONE, at_y * per_cell + _ONE
        inside = (at_x >= _ZERO) & (at_x < last_x) & (at_y >= _ZERO) & (at_y < last_y)
        column, row = int32(at_x), int32(at_y)
        cell_of[i] = row * width + column if inside else -1
        fractions[0, i], fractions[1, i] = at_x - float32(column), at_y - float32(row)
    plain, timed, bent = images[0], images[1], images[len(phase)]
    for i in range(len(x)):
        if cell_of[i] >= 0:
            top = uintp(cell_of[i])
            bottom = top + uintp(width)
            w01, w10 = fractions[0, i] * weight[i], fractions[1, i] * weight[i]
            w11 = w01 * fractions[1, i]
            w00, w01, w10 = weight[i] - w01 - w10 + w11, w01 - w11, w10 - w11
            time, bend = times[i], bends[i]
            plain[top] += w00
            plain[top + _1] += w01
            plain[bottom] += w10
            plain[bottom + _1] += w11
            timed[top] += w00 * time
            timed[top + _1] += w01 * time
            timed[bottom] += w10 * time
            timed[bottom + _1] += w11 * time
            if curved:
                bent[top] += w00 * bend
                bent[top + _1] += w01 * bend
                bent[bottom] += w10 * bend
                bent[bottom + _1] += w11 * bend


@kernel
def furthest_travel(landmarks: Array, nodes: Array, limits: Array) -> None:
    """Raise ``limits`` to how far points leave by the left, top, right and bottom borders."""
    order, _, rows, columns = nodes.shape
    for side in range(4):
        axis, far = side % 2, side // 2
        for along in range(columns if axis else rows):
            row = far * (rows - 1) if axis else along
            column = along if axis else far * (columns - 1)
            for end in range(3):
                travel = _ZERO
                for k in range(order):
                    travel += (landmarks[end, k] - landmarks[1, k]) * nodes[k, axis, row, column]
                travel = travel if far else -travel
                if travel > limits[side]:
                    limits[side] = travel


@kernel
def sum_tiles(images: Array, view: Array, cells: int, rows: Array, sums: Array) -> None:
    """Add the products of the filtered moments to ``sums``, in tiles of ``cells`` squared.

    ``view`` holds the left, top, right and bottom of the cells in view. ``rows`` is zeroed scratch
    as wide as the images, with 3 rows per image, 2 more, and one per channel of ``sums``.
    """
    channels, height, width = images.shape[0], images.shape[1] - 3, images.shape[2] - 3
    smooth = 3 * channels
    step, totals = smooth + 1, smooth + 2
    for row in range(height):
        share = view[3] - float32(row)
        share = share if share < float32(row) - view[1] else float32(row) - view[1]
        share = _ONE if share > _ONE else share
        for c in range(channels if share > 0 else 0):
            for j in range(width + 3):
                p, q = images[c, row, j], images[c, row + 1, j]
                r, s = images[c, row + 2, j], images[c, row + 3, j]
                rows[smooth, j] = (p + s + _THREE * (q + r)) * float32(1 / 64)
                rows[step, j] = (r + s - p - q) * float32(1 / 32)
            for j in range(width):
                p, q = rows[smooth, j], rows[smooth, j + 1]
                r, s = rows[smooth, j + 2], rows[smooth, j + 3]
                rows[3 * c, j] = p + s + _THREE * (q + r)
                rows[3 * c + 1, j] = _TWO * (r + s - p - q)
                rows[3 * c + 2, j] = (
                    rows[step, j]
                    + rows[step, j + 3]
                    + _THREE * (rows[step, j + 1] + rows[step, j + 2])
                )
        for k in range(len(sums) if share > 0 else 0):
            # Each channel is a b - c d, in rows of values and x and y derivatives.
            if k < 6:
                a, b = k // 3 * 3 + 1 + k % 3 // 2, k // 3 * 3 + 1 + (k % 3 + 1) // 2
                c, d, antisymmetric = 0, 0, _ZERO
            else:
                c, d = (k - 4) // 2 * 3, 1 + k % 2
                a, b, antisymmetric = 0, c + d, share
            for j in range(width):
                rows[totals + k, j] += (
                    share * rows[a, j] * rows[b, j] - antisymmetric * rows[c, j] * rows[d, j]
                )
        if (row + 1 + cells // 2) % cells == 0 or row == height - 1:
            tile_row, tile, remaining = (row + cells // 2) // cells, 0, cells - cells // 2
            for j in range(width):
                share = view[2] - float32(j)
                share = share if share < float32(j) - view[0] else float32(j) - view[0]
                share = _ONE if share > _ONE else share if share > _ZERO else _ZERO
                for k in range(len(sums)):
                    sums[k, uintp(tile_row), uintp(tile)] += share * rows[uintp(totals + k), j]
                    rows[uintp(totals + k), j] = _ZERO
                remaining -= 1
                if remaining == 0:
                    tile, remaining = tile + 1, cells


@kernel
def concave_curvature(sums: Array, floor: float, per_slope: float, curvature: Array) -> None:
    """Fill ``curvature`` ``(4, tiles)`` from ``sums`` ``(channels, tiles)``."""
    for i in range(sums.shape[1]):
        xx, xy, yy = sums[0, i] - sums[3, i], sums[1, i] - sums[4, i], sums[2, i] - sums[5, i]
        middle, skew = (xx + yy) / 2, (xx - yy) / 2
        radius = math.sqrt(skew * skew + xy * xy) + 1e-30
        high, low = (middle + radius + abs(middle + radius)) / 2, middle - radius
        low = (low + abs(low)) / 2
        kept = (high - low) / (2 * radius)
        slope = math.sqrt(sums[6, i] * sums[6, i] + sums[7, i] * sums[7, i])
        middle = (high + low) / 2 + per_slope * slope
        curvature[0, i] = middle + skew * kept + floor * sums[0, i]
        curvature[1, i] = curvature[2, i] = xy * kept + floor * sums[1, i]
        curvature[3, i] = middle - skew * kept + floor * sums[2, i]
