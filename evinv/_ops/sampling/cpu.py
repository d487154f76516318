"""Bilinear reading, scatter-add and slopes, each in one pass over the points."""

from __future__ import annotations

from typing import Any

import numpy as np

from evinv._ops.jit import kernel
from evinv._ops.lanes import fill16, floor, gather, load_within, store_first, total, where_less

_ZERO, _ONE = np.float32(0), np.float32(1)


@kernel
def _cell(position: Any, length: Any, clamp: bool) -> tuple[Any, Any, Any, Any, Any]:
    """The two samples around a position, the second's share, and whether each counts, as 0 or 1."""
    low, high = (_ZERO, np.float32(length - 1)) if clamp else (-_ONE, np.float32(length))
    held = position if position > low else low
    held = held if held < high else high
    whole = np.floor(held)
    first = np.int32(whole)  # Signed conversions are single instructions.
    has_first, has_second = (first >= 0) & (first < length), first < length - 1
    return (
        np.uintp(first if has_first else 0), np.uintp(first + 1 if has_second else 0),
        held - whole, _ONE if has_first else _ZERO, _ONE if has_second else _ZERO,
    )  # fmt: skip


@kernel
def _cells(position: Any, length: int, clamp: bool) -> tuple[Any, Any, Any, Any, Any, Any]:
    """:func:`_cell` for lanes, and last whether the position has a slope."""
    zero, one, last = fill16(_ZERO), fill16(_ONE), fill16(np.float32(length - 1))
    low, high = (zero, last) if clamp else (zero - one, last + one)
    held = where_less(low, position, position, low)
    held = where_less(held, high, held, high)
    whole = floor(held)
    has_first = where_less(whole, zero, zero, where_less(last, whole, zero, one))
    has_second = where_less(whole, last, one, zero)
    sloped = where_less(position, low, zero, where_less(position, high, one, zero))
    return (
        whole * has_first,
        (whole + one) * has_second,
        held - whole,
        has_first,
        has_second,
        sloped,
    )


@kernel
def _patch(plane: np.ndarray, columns: Any, rows: Any) -> tuple[Any, Any, Any, Any]:
    """The first corner of each cell, the steps across and down, and the twist."""
    left, right, _, has_left, has_right, _ = columns
    top, bottom, _, has_top, has_bottom, _ = rows
    corner = gather(plane, top, left) * has_top * has_left
    across = gather(plane, top, right) * has_top * has_right - corner
    down = gather(plane, bottom, left) * has_bottom * has_left - corner
    far = gather(plane, bottom, right) * has_bottom * has_right
    return corner, across, down, far - corner - down - across


@kernel
def sample(field: np.ndarray, x: np.ndarray, y: np.ndarray, clamp: bool, out: np.ndarray) -> None:
    (batch, channels, height, width), count = field.shape, x.shape[1]
    for b in range(batch):
        for n in range(0, count, 16):
            columns = _cells(load_within(x[b], n), width, clamp)
            rows = _cells(load_within(y[b], n), height, clamp)
            s, t = columns[2], rows[2]
            is_whole = clamp and total(s + t) == 0  # As a camera's own coordinates are.
            for c in range(channels):
                if is_whole:
                    value = gather(field[b, c], rows[0], columns[0])
                else:
                    corner, across, down, twist = _patch(field[b, c], columns, rows)
                    value = corner + s * across + t * (down + s * twist)
                store_first(out[b, c], n, value, count - n)


@kernel
def _splat(x: np.ndarray, y: np.ndarray, values: np.ndarray, clamp: bool, out: np.ndarray) -> None:
    batch, channels, height, width = out.shape
    for b in range(batch):
        for c in range(channels):  # One plane at a time stays in the cache.
            for n in range(x.shape[1]):
                u, v, value = x[b, n], y[b, n], values[b, c, n]
                if (u >= 0) & (u < np.float32(width - 1)) & (v >= 0) & (v < np.float32(height - 1)):
                    column, row = np.int32(u), np.int32(v)
                    left, right, top = np.uintp(column), np.uintp(column + 1), np.uintp(row)
                    bottom, s = np.uintp(row + 1), u - np.float32(column)
                    rest, lower = _ONE - s, value * (v - np.float32(row))
                    upper = value - lower
                elif clamp or ((u > -1) & (u < width) & (v > -1) & (v < height)):
                    left, right, s, has_left, has_right = _cell(u, width, clamp)
                    top, bottom, t, has_top, has_bottom = _cell(v, height, clamp)
                    s, rest = s * has_right, (_ONE - s) * has_left
                    upper, lower = value * (_ONE - t) * has_top, value * t * has_bottom
                else:
                    continue
                out[b, c, top, left] += upper * rest
                out[b, c, top, right] += upper * s
                out[b, c, bottom, left] += lower * rest
                out[b, c, bottom, right] += lower * s


def splat(
    x: np.ndarray, y: np.ndarray, values: np.ndarray, height: int, width: int, clamp: bool,
    out: np.ndarray,
) -> None:  # fmt: skip
    out.fill(0)
    _splat(x, y, values, clamp, out)


@kernel
def slopes(
    field: np.ndarray, x: np.ndarray, y: np.ndarray, values: np.ndarray, clamp: bool,
    to_x: np.ndarray, to_y: np.ndarray,
) -> None:  # fmt: skip
    (batch, channels, height, width), count = field.shape, x.shape[1]
    for b in range(batch):
        for n in range(0, count, 16):
            columns = _cells(load_within(x[b], n), width, clamp)
            rows = _cells(load_within(y[b], n), height, clamp)
            along_x = along_y = zero = fill16(_ZERO)
            for c in range(channels):
                _, across, down, twist = _patch(field[b, c], columns, rows)
                value = load_within(values[b, c], n)
                along_x += value * (across + rows[2] * twist)
                along_y += value * (down + columns[2] * twist)
            store_first(to_x[b], n, where_less(zero, columns[5], along_x, zero), count - n)
            store_first(to_y[b], n, where_less(zero, rows[5], along_y, zero), count - n)
