"""The quadratic model and the steps on it, with each packet's tiles in one flat row."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32, uintp

from evinv._ops import newton
from evinv._ops.jit import aligned, kernel
from evinv._ops.lanes import fill16, load16, store, total

Array = np.ndarray

_ZERO, _HALF, _ONE, _TINY = (np.float32(value) for value in (0, 0.5, 1, 1e-30))
_FLOOR, _PER_SLOPE = np.float32(newton.CURVATURE_FLOOR), np.float32(newton.CURVATURE_PER_SLOPE)
_DAMPING, _FAINT, _RIDGE = np.float32(newton.DAMPING), np.float32(newton.FAINT), newton.RIDGE
# The rows of smooth_fit's scratch. The last four have one for each coefficient.
_XX, _XY, _YY, _ACROSS, _DOWN, _INVERSE, _NODES, _RESIDUAL, _DIRECTION, _RESPONSE = (
    *range(6), *range(6, 22, 4),
)  # fmt: skip


def _flat(planes: Array) -> Array:
    return planes.reshape(len(planes), -1, planes.shape[-2] * planes.shape[-1])


@kernel
def _weigh(sums: Array, nodes: Array, cell: int, out: Array) -> None:
    tiles = sums.shape[1]
    for i in range(tiles):
        xx, xy, yy = sums[0, i] - sums[3, i], sums[1, i] - sums[4, i], sums[2, i] - sums[5, i]
        middle, skew = (xx + yy) * _HALF, (xx - yy) * _HALF
        radius = np.sqrt(skew * skew + xy * xy) + _TINY
        high, low = max(middle + radius, _ZERO), max(middle - radius, _ZERO)
        kept = (high - low) * _HALF / radius
        slope = np.sqrt(sums[6, i] * sums[6, i] + sums[7, i] * sums[7, i])
        middle = (high + low) * _HALF + _PER_SLOPE * slope
        out[0, i] = middle + skew * kept + _FLOOR * sums[0, i]
        out[1, i] = xy * kept + _FLOOR * sums[1, i]
        out[2, i] = middle - skew * kept + _FLOOR * sums[2, i]
    known = _ZERO
    for i in range(tiles):
        known += out[0, i] + out[2, i]
    per_unit = float32(1 / (known / (2 * tiles) + 1e-12))
    for k in range(3):
        for i in range(tiles):
            out[k, i] = out[k, i] * per_unit + (_ZERO if k == 1 else _DAMPING)
    per_unit *= float32(cell / 2)
    for k in range(len(nodes)):
        axis, x = uintp(k % 2), uintp(k - k % 2)
        for i in range(tiles):
            held = out[axis, i] * nodes[x, i] + out[axis + uintp(1), i] * nodes[x + uintp(1), i]
            out[3 + k, i] = sums[6 + k, i] * per_unit + held


def weigh(sums: Array, nodes: Array, cell: int, out: Array) -> None:
    for own, paths, evidence in zip(_flat(sums), _flat(nodes), _flat(out), strict=True):
        _weigh(own, paths, cell, evidence)


@kernel
def _best_fit(
    nodes: Array, evidence: Array, basis: Array, system: Array, out: Array, parameters: Array
) -> float:
    """``system`` is float64 scratch for the normal matrix, with the moments to its right."""
    (order, count), tiles = parameters.shape, nodes.shape[1]
    for a in range(count):
        for b in range(a + 1):
            entry = 0.0
            for i in range(tiles):
                x, y = np.float64(basis[2 * b, i]), np.float64(basis[2 * b + 1, i])
                entry += basis[2 * a, i] * (evidence[0, i] * x + evidence[1, i] * y)
                entry += basis[2 * a + 1, i] * (evidence[1, i] * x + evidence[2, i] * y)
            system[a, b] = system[b, a] = entry + _RIDGE * (a == b)
        for k in range(order):
            entry = 0.0
            for i in range(tiles):
                entry += np.float64(basis[2 * a, i]) * evidence[3 + 2 * k, i]
                entry += np.float64(basis[2 * a + 1, i]) * evidence[4 + 2 * k, i]
            system[a, count + k] = entry
    for a in range(count):  # Gauss-Jordan. A positive definite matrix needs no pivoting.
        for b in range(count):
            factor = system[b, a] / system[a, a] if b != a else 0.0
            for k in range(count + order):
                system[b, k] -= factor * system[a, k]
    moved = 0.0
    for k in range(2 * order):
        for a in range(count):
            parameters[k // 2, a] = share = float32(system[a, count + k // 2] / system[a, a])
            for i in range(tiles):
                out[k, i] += share * basis[2 * a + k % 2, i]
        for i in range(tiles):
            moved += (out[k, i] - nodes[k, i]) ** 2
    return np.sqrt(moved / (2 * order * tiles))


def best_fit(
    nodes: Array, evidence: Array, basis: Array, out: Array, parameters: Array, moved: Array
) -> None:
    system = np.empty((basis.shape[1], basis.shape[1] + nodes.shape[1]))
    nodes, evidence, basis, out = map(_flat, (nodes, evidence, basis, out))
    out.fill(0)
    for b in range(len(nodes)):
        moved[b] = _best_fit(nodes[b], evidence[b], basis[b], system, out[b], parameters[b])


@kernel
def _descend(rows: Array, count: int, first: int, stop: int, columns: int, steps: int) -> None:
    """Conjugate gradients. The pass before the first step takes the nodes' product off the pull."""
    room, size = rows.shape[1], _ZERO
    for step in range(-1, steps):
        source, curved = (_NODES if step < 0 else _DIRECTION) * room, fill16(0)
        for k in range(count):
            own, other = source + k * room, source + (k ^ 1) * room
            diagonal, response = (_YY if k % 2 else _XX) * room, (_RESPONSE + k) * room
            for i in range(first, stop, 16):
                value, across, down = load16(rows, own + i), _ACROSS * room + i, _DOWN * room + i
                product = load16(rows, diagonal + i) * value
                product += load16(rows, _XY * room + i) * load16(rows, other + i)
                product += load16(rows, across) * (value - load16(rows, own + i + 1))
                product += load16(rows, across - 1) * (value - load16(rows, own + i - 1))
                product += load16(rows, down) * (value - load16(rows, own + i + columns))
                product += load16(rows, down - columns) * (value - load16(rows, own + i - columns))
                store(rows, response + i, product)
                curved += value * product
        stride, left = _ONE if step < 0 else size / (total(curved) + _TINY), fill16(0)
        for k in range(count):
            for i in range(first, stop, 16):
                at = (_RESIDUAL + k) * room + i
                residual = load16(rows, at) - stride * load16(rows, (_RESPONSE + k) * room + i)
                store(rows, at, residual)
                left += residual * residual * load16(rows, _INVERSE * room + i)
        turn, size = _ZERO if step < 0 else total(left) / (size + _TINY), total(left)
        for k in range(count):
            for i in range(first, stop, 16):
                at, node = (_DIRECTION + k) * room + i, (_NODES + k) * room + i
                direction, inverse = load16(rows, at), load16(rows, _INVERSE * room + i)
                store(rows, node, load16(rows, node) + stride * direction)
                scaled = load16(rows, (_RESIDUAL + k) * room + i) * inverse
                store(rows, at, scaled + turn * direction)


@kernel
def _prepare(
    nodes: Array, evidence: Array, steep: np.float32, smoothness: np.float32, columns: int,
    first: int, rows: Array,
) -> None:  # fmt: skip
    """Fill the zeroed scratch from ``first`` on. A link is kept at its left or upper node."""
    (count, tiles), at = nodes.shape, uintp(first)
    for link, step in ((_ACROSS, 1), (_DOWN, columns)):
        for k in range(count):
            for i in range(tiles - step):
                rows[link, at + uintp(i)] += (nodes[k, uintp(i + step)] - nodes[k, i]) ** 2
        for i in range(tiles - step):
            rows[link, at + uintp(i)] = smoothness / np.sqrt(
                _ONE + steep * rows[link, at + uintp(i)]
            )
    for i in range(columns - 1, tiles, columns):
        rows[_ACROSS, first + i] = 0
    for i in range(tiles):
        n, known = at + uintp(i), evidence[0, i] + evidence[2, i]
        rows[_RESPONSE, n] = voice = _ONE / np.sqrt(known + _FAINT)
        links = rows[_ACROSS, n] + rows[_ACROSS, n - uintp(1)]
        links += rows[_DOWN, n] + rows[_DOWN, n - uintp(columns)]
        rows[_INVERSE, n] = _ONE / (voice * known * _HALF + links)
    for k in range(3 + count):
        row = uintp(k if k < 3 else _RESIDUAL + k - 3)
        for i in range(tiles):
            rows[row, at + uintp(i)] = evidence[k, i] * rows[_RESPONSE, at + uintp(i)]


def smooth_fit(
    nodes: Array, evidence: Array, length: Array, smoothness: float, steps: int, out: Array
) -> None:
    columns = nodes.shape[4]
    nodes, evidence, out = map(_flat, (nodes, evidence, out))
    (_, count, tiles), margin = nodes.shape, -(-columns // 16) * 16
    for b in range(len(nodes)):
        rows = aligned(_RESPONSE + 4, -(-tiles // 16) * 16 + 2 * margin)
        own = rows[_NODES : _NODES + count, margin : margin + tiles]
        own[:] = nodes[b]
        steep = np.float32((length[b] / newton.SMALL_DIFFERENCE) ** 2)
        _prepare(nodes[b], evidence[b], steep, np.float32(smoothness), columns, margin, rows)
        _descend(rows, count, margin, margin + tiles, columns, steps)
        out[b] = own


@kernel
def _middle(a: Any, b: Any, c: Any) -> Any:
    return min(max(b, min(a, c)), max(a, c))


@kernel
def _median(nodes: Array, halfway: Array, out: Array) -> None:
    planes, rows, columns = nodes.shape
    for p in range(planes):
        for i in range(rows):
            halfway[i, 0], halfway[i, columns - 1] = nodes[p, i, 0], nodes[p, i, columns - 1]
            for j in range(columns - 2):
                halfway[i, j + 1] = _middle(nodes[p, i, j], nodes[p, i, j + 1], nodes[p, i, j + 2])
        for i in range(rows):
            above, below = uintp(max(i - 1, 0)), uintp(min(i + 1, rows - 1))
            for j in range(columns):
                out[p, i, j] = _middle(halfway[above, j], halfway[i, j], halfway[below, j])


def median(nodes: Array, out: Array) -> None:
    shape = nodes.shape[3:]
    _median(nodes.reshape(-1, *shape), np.empty(shape, np.float32), out.reshape(-1, *shape))
