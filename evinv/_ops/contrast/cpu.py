"""Warped events and their sums over tiles, for one packet at a time.

A cell of an image holds its four channels side by side. So an event adds to two corners in one
instruction, and sixteen lanes filter four cells at once. Scratch ends in room for one more load.
Where events are few, as before a camera at rest, cells far from all of them are passed over.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy import float32, int32, uintp

from evinv._ops.contrast import FORECAST_BLUR, FORECAST_CELLS, canvas_for, shares_of
from evinv._ops.jit import aligned, clear, kernel
from evinv._ops.lanes import (
    beside,
    fill4,
    fill16,
    first_of_four,
    four,
    load4,
    load8,
    load16,
    store,
    swap_pairs,
)
from evinv._ops.smoothing import taps

Array = np.ndarray

_ZERO, _HALF, _ONE, _TWO, _THREE = (np.float32(value) for value in (0, 0.5, 1, 2, 3))
_CHUNK = 256  # Events whose cells are found together, in a loop that vectorises.
_CROWDED = 0.2  # Events per cell from which it does not pay to note where they fall.
_GAIN = np.float32(1 / 32**2)  # What the filters leave out of a product of two slopes.
_RADIUS = len(taps(FORECAST_BLUR)) // 2


@kernel
def _trace(
    x: Array, y: Array, weight: Array, phase: Array, nodes: Array, spacing: int, halves: bool,
    table: Array, paths: Array, votes: Array,
) -> int:  # fmt: skip
    """Count the events that have weight, and list their ``paths`` and their four ``votes``.

    A path is x and y at phase zero, and their coefficients for each phase. The votes are the
    moments in time, or with ``halves`` those of a forecast.
    """
    order, _, rows, columns = nodes.shape
    for k in range(2 * order):
        for i in range(rows):
            for j in range(columns):
                table[i, j, k] = nodes[k // 2, k % 2, i, j]
    kept, count = paths[5].view(np.int32), 0
    for i in range(len(x)):  # Without a branch, which would be mispredicted.
        kept[uintp(count)] = i
        count += weight[i] != 0
    per_spacing, last = _ONE / float32(spacing), uintp(order - 1)
    for i in range(count):
        n = uintp(kept[i])
        at_x, at_y = x[n] * per_spacing, y[n] * per_spacing
        column, row = int32(at_x), int32(at_y)
        a, top = at_x - float32(column), 4 * (row * columns + column)
        upper, lower = load4(table, top), load4(table, top + 4 * columns)
        upper += a * (load4(table, top + 4) - upper)
        lower += a * (load4(table, top + 4 * columns + 4) - lower)
        path = upper + (at_y - float32(row)) * (lower - upper)
        time, bend, value = phase[0, n], phase[last, n], weight[n]
        paths[0, i] = x[n] - time * path[0] - bend * path[2]
        paths[1, i] = y[n] - time * path[1] - bend * path[3]
        paths[2, i], paths[3, i], paths[4, i], paths[5, i] = path[0], path[1], path[2], path[3]
        if halves:
            first = value * float32(int32(y[n] + _HALF) & 1)
            store(votes, 4 * i, four(first, value - first, first * time, (value - first) * time))
        else:
            store(votes, 4 * i, four(_ONE, time, bend, _ZERO) * value)
    return count


@kernel
def _vote(
    paths: Array, votes: Array, count: int, time: np.float32, bend: np.float32, cell: int,
    height: int, width: int, places: Array, fractions: Array, image: Array, busy: Array,
    is_sparse: bool,
) -> None:  # fmt: skip
    """Add the votes where the paths are at these phases, on a canvas with one cell of margin.

    If they are sparse, ``busy`` notes the block of 4x4 cells that has each vote's last corner.
    """
    blocks = int32(busy.shape[1])
    per_cell, last_x, last_y = _ONE / float32(cell), float32(width - 1), float32(height - 1)
    for first in range(0, count, _CHUNK):
        length = min(_CHUNK, count - first)
        for i in range(length):
            n = uintp(first + i)
            x = (paths[0, n] + time * paths[2, n] + bend * paths[4, n]) * per_cell + _ONE
            y = (paths[1, n] + time * paths[3, n] + bend * paths[5, n]) * per_cell + _ONE
            inside = (x >= _ZERO) & (x < last_x) & (y >= _ZERO) & (y < last_y)
            x, y = x if inside else _ZERO, y if inside else _ZERO
            places[i] = int32(4) * (int32(y) * int32(width) + int32(x)) if inside else int32(-1)
            fractions[i], fractions[i + _CHUNK] = x - np.floor(x), y - np.floor(y)
            places[i + _CHUNK] = (int32(y) + 1 >> 2) * blocks + (int32(x) + 1 >> 2)
        for i in range(length if is_sparse else 0):
            busy[0, uintp(places[i + _CHUNK])] = 1
        for i in range(length):
            top = places[i]
            if top >= 0:
                value, bottom = load4(votes, 4 * (first + i)), top + 4 * width
                right = value * fractions[i]
                both = beside(value - right, right)
                lower = both * fractions[i + _CHUNK]
                store(image, top, load8(image, top) + (both - lower))
                store(image, bottom, load8(image, bottom) + lower)


@kernel
def _wipe(image: Array, height: int, width: int, busy: Array) -> None:
    """Clear what sparse votes have left."""
    for row in range(busy.shape[0]):
        for block in range(busy.shape[1]):
            if busy[row, block]:
                busy[row, block] = 0
                for i in range(max(4 * row - 1, 0), min(4 * row + 4, height)):
                    at = 4 * (i * width + max(4 * block - 1, 0))
                    store(image, at, fill16(0))
                    store(image, at + 16, fill4(0))


@kernel
def _gather(busy: Array, top: int, bottom: int, active: Array) -> None:
    """Mark each strip of four cells whose filters may meet a vote in these rows of the canvas."""
    for block in range(len(active)):
        active[block] = 0
    for row in range(top // 4, min(bottom // 4 + 1, len(busy))):
        for block in range(len(active)):
            active[block] |= busy[uintp(row), block] | busy[uintp(row), block + 1]


@kernel
def _in_view(
    landmarks: Array, time: np.float32, bend: np.float32, nodes: Array, axis: int, length: int,
    cell: int, shares: Array,
) -> None:  # fmt: skip
    """Fill ``shares`` for the cells along x (``axis`` 0) or y."""
    order, _, rows, columns = nodes.shape
    before = after = _ZERO
    for end in range(0, 3, 2):
        ahead = landmarks[end, 0] - time
        curve = landmarks[end, order - 1] - bend if order > 1 else _ZERO
        for k in range(columns if axis else rows):
            i, j = (0, k) if axis else (k, 0)
            travel = -ahead * nodes[0, axis, i, j] - curve * nodes[order - 1, axis, i, j]
            before = travel if travel > before else before
            i, j = (rows - 1, k) if axis else (k, columns - 1)
            travel = ahead * nodes[0, axis, i, j] + curve * nodes[order - 1, axis, i, j]
            after = travel if travel > after else after
    low = min(before, float32(length / 3)) / float32(cell) + _ONE
    high = (float32(length - 1) - min(after, float32(length / 3))) / float32(cell) - _TWO
    for k in range(len(shares)):
        shares[k] = max(min(min(float32(k) - low, high - float32(k)), _ONE), _ZERO)


@kernel
def _sum_moments(
    image: Array, busy: Array, active: Array, down: Array, across: Array, cells: int,
    rows: Array, sums: Array,
) -> None:  # fmt: skip
    """Add one view's products to ``sums``. ``rows`` takes each column's sums down a tile."""
    height, width, room = len(down), len(across), rows.shape[1]
    line = 4 * (width + 3)
    for tile_row in range(sums.shape[1]):
        first = tile_row * cells - cells // 2
        top, bottom = max(first, 0), min(first + cells, height)
        _gather(busy, top, bottom + 3, active)
        for j in range(0, 4 * width, 16):
            if not active[uintp(j >> 4)]:
                continue
            at = top * line + j
            # The three rows before, smoothed and differenced along x, stay in registers.
            m0 = m1 = m2 = d0 = d1 = d2 = sxx = sxy = syy = sx = sy = fill16(0)
            for row in range(top - 3, bottom if top < bottom else -3):
                p, q = load16(image, at), load16(image, at + 4)
                r, s = load16(image, at + 8), load16(image, at + 12)
                m3, d3 = p + s + _THREE * (q + r), r - p + (s - q)
                if row >= top:
                    share = down[uintp(row)] * _GAIN
                    value, dx = m0 + m3 + _THREE * (m1 + m2), d0 + d3 + _THREE * (d1 + d2)
                    dy = m2 - m0 + (m3 - m1)
                    shared_x, shared_y, plain = dx * share, dy * share, first_of_four(value)
                    sxx, sxy, syy = sxx + shared_x * dx, sxy + shared_x * dy, syy + shared_y * dy
                    sx += plain * shared_x - value * first_of_four(shared_x)
                    sy += plain * shared_y - value * first_of_four(shared_y)
                m0, m1, m2, d0, d1, d2, at = m1, m2, m3, d1, d2, d3, at + line
            store(rows, j, sxx)
            store(rows, room + j, sxy)
            store(rows, 2 * room + j, syy)
            store(rows, 3 * room + j, sx * _HALF)
            store(rows, 4 * room + j, sy * _HALF)
        for tile in range(sums.shape[2]):
            xx = xy = yy = x = y = fill4(0)
            first, is_active = tile * cells - cells // 2, False
            for j in range(max(first, 0), min(first + cells, width)):
                if not active[uintp(j >> 2)]:
                    continue
                is_active = True
                share = across[uintp(j)]
                xx += share * load4(rows, 4 * j)
                xy += share * load4(rows, room + 4 * j)
                yy += share * load4(rows, 2 * room + 4 * j)
                x += share * load4(rows, 3 * room + 4 * j)
                y += share * load4(rows, 4 * room + 4 * j)
            if not is_active:
                continue
            found = (xx[0], xy[0], yy[0], xx[1], xy[1], yy[1], x[1], y[1], x[2], y[2])
            for k in range(10):  # A fixed count is unrolled.
                if k < len(sums):
                    sums[k, tile_row, tile] += found[k]


@kernel
def _sum_forecast(
    image: Array, busy: Array, active: Array, height: int, width: int, weights: Array,
    rows: Array, sums: Array,
) -> None:  # fmt: skip
    """Blur the image within its margin row by row, and sum its products over each tile."""
    room, line = rows.shape[1], 4 * (width + 2)
    for row in range(height):
        if row % 4 == 0:
            _gather(busy, max(row - _RADIUS, 0), row + _RADIUS + 5, active)
        for j in range(0, 4 * width, 16):
            if not active[uintp(j >> 4)]:
                store(rows, 4 * room + 4 * _RADIUS + j, fill16(0))
                continue
            blurred = fill16(0)
            for k in range(2 * _RADIUS + 1):
                source = min(max(row + k - _RADIUS, 0), height - 1) + 1
                blurred += weights[k] * load16(image, source * line + 4 + j)
            store(rows, 4 * room + 4 * _RADIUS + j, blurred)
        for k in range(_RADIUS):
            left, right = 4 * (room + _RADIUS), 4 * (room + _RADIUS + width - 1)
            store(rows, left - 4 * (k + 1), load4(rows, left))
            store(rows, right + 4 * (k + 1), load4(rows, right))
        own, above = (2 + row % 2) * room, (3 - row % 2) * room
        for j in range(0, 4 * width, 16):
            blurred, strip = fill16(0), uintp(j >> 4)
            if not active[uintp(max(j - 16, 0) >> 4)] | active[strip] | active[strip + uintp(1)]:
                store(rows, own + j, blurred)
                continue
            for k in range(2 * _RADIUS + 1):
                blurred += weights[k] * load16(rows, 4 * room + j + 4 * k)
            store(rows, own + j, blurred)
            if row:
                here = load16(rows, above + j)
                across, down = load16(rows, above + j + 4) - here, blurred - here
                products = across * swap_pairs(across) + down * swap_pairs(down)
                store(rows, j, load16(rows, j) + products)
                store(rows, room + j, load16(rows, room + j) + products * products)
        if row and ((row + FORECAST_CELLS // 2) % FORECAST_CELLS == 0 or row == height - 1):
            tile_row = (row - 1 + FORECAST_CELLS // 2) // FORECAST_CELLS
            for tile in range(sums.shape[2]):
                plain = squared = fill4(0)
                first = tile * FORECAST_CELLS - FORECAST_CELLS // 2
                for j in range(max(first, 0), min(first + FORECAST_CELLS, width - 1)):
                    plain += load4(rows, 4 * j)
                    squared += load4(rows, room + 4 * j)
                sums[0, tile_row, tile] = (plain[0] - plain[2]) * _HALF
                sums[1, tile_row, tile], sums[2, tile_row, tile] = plain[2], squared[2]
            for j in range(0, 2 * room, 16):
                store(rows, j, fill16(0))


class _Voter:
    """The scratch in which one packet after another is warped on to a canvas."""

    def __init__(self, count: int, nodes: Array, canvas: tuple[int, int], cell: int) -> None:
        self.table = np.zeros((*nodes.shape[3:], 4), np.float32)
        self.paths, self.votes = np.empty((6, count), np.float32), np.empty(4 * count, np.float32)
        self.image = np.empty(4 * canvas[0] * canvas[1] + 20, np.float32)
        self.busy = np.empty((canvas[0] // 4 + 1, canvas[1] // 4 + 3), np.uint8)
        self.active = np.empty(canvas[1] // 4 + 2, np.uint8)
        self.canvas, self.was_sparse = canvas, False
        self.rows = aligned(5, (canvas[1] + 2 * _RADIUS + 7) // 4 * 16)
        chunk = np.empty(2 * _CHUNK, np.int32), np.empty(2 * _CHUNK, np.float32)
        self.target = (cell, *canvas, *chunk, self.image, self.busy)

    def trace(self, *arguments: object) -> None:
        self.count = _trace(*arguments, self.table, self.paths, self.votes)

    def vote(self, phases: Array) -> Array:
        is_sparse = self.count < _CROWDED * self.canvas[0] * self.canvas[1]
        if self.was_sparse and is_sparse:
            _wipe(self.image, *self.canvas, self.busy)
        else:
            clear(self.image)
            self.busy.fill(not is_sparse)
        _vote(self.paths, self.votes, self.count, phases[0], phases[-1], *self.target, is_sparse)
        self.was_sparse = is_sparse
        return self.image


def tile_sums(
    x: Array, y: Array, weight: Array, phase: Array, landmarks: Array, nodes: Array,
    height: int, width: int, spacing: int, cell: int, reach: float, out: Array,
) -> None:  # fmt: skip
    canvas = canvas_for(height, width, cell)
    voter = _Voter(x.shape[1], nodes, canvas, cell)
    down, across = np.empty(canvas[0] - 3, np.float32), np.empty(canvas[1] - 3, np.float32)
    out.fill(0)
    for b in range(len(x)):
        if not weight[b, 0] and not weight[b].any():
            continue
        marks, paths = landmarks[b], nodes[b]
        voter.trace(x[b], y[b], weight[b], phase[b], paths, spacing, False)
        for share in shares_of(reach):
            at = marks[1] + abs(share) * (marks[2 * (share > 0)] - marks[1]) if share else marks[1]
            _in_view(marks, at[0], at[-1], paths, 0, width, cell, across)
            _in_view(marks, at[0], at[-1], paths, 1, height, cell, down)
            image, cells = voter.vote(at), spacing // cell
            _sum_moments(image, voter.busy, voter.active, down, across, cells, voter.rows, out[b])


@functools.cache
def _forecast_taps() -> Array:
    return taps(FORECAST_BLUR).float().numpy()


def forecast_sums(
    x: Array, y: Array, weight: Array, phase: Array, landmarks: Array, nodes: Array,
    height: int, width: int, spacing: int, cell: int, out: Array,
) -> None:  # fmt: skip
    canvas = canvas_for(height, width, cell)
    voter = _Voter(x.shape[1], nodes, canvas, cell)
    out.fill(0)
    for b in range(len(x)):
        voter.trace(x[b], y[b], weight[b], phase[b], nodes[b], spacing, True)
        found = voter.vote(landmarks[b, 1]), voter.busy, voter.active
        _sum_forecast(*found, canvas[0] - 2, canvas[1] - 2, _forecast_taps(), voter.rows, out[b])
