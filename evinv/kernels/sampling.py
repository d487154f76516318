"""Bilinear reading, scatter-add and slopes, each in one pass over the points."""

from __future__ import annotations

from typing import Any

import numpy as np

from evinv.kernels._jit import kernel

_ZERO, _ONE = np.float32(0), np.float32(1)


@kernel
def cell(position: Any, length: Any, clamp: bool) -> tuple[Any, Any, Any, Any, Any]:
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
def sample(field: np.ndarray, x: np.ndarray, y: np.ndarray, clamp: bool, out: np.ndarray) -> None:
    batch, channels, height, width = field.shape
    for b in range(batch):
        for n in range(x.shape[1]):
            left, right, s, has_left, has_right = cell(x[b, n], width, clamp)
            top, bottom, t, has_top, has_bottom = cell(y[b, n], height, clamp)
            s, rest = s * has_right, (_ONE - s) * has_left
            for c in range(channels):
                upper = rest * field[b, c, top, left] + s * field[b, c, top, right]
                lower = rest * field[b, c, bottom, left] + s * field[b, c, bottom, right]
                out[b, c, n] = (_ONE - t) * has_top * upper + t * has_bottom * lower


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
                    left, right, s, has_left, has_right = cell(u, width, clamp)
                    top, bottom, t, has_top, has_bottom = cell(v, height, clamp)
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
    batch, channels, height, width = field.shape
    margin = 0 if clamp else 1
    for b in range(batch):
        for n in range(x.shape[1]):
            u, v = x[b, n], y[b, n]
            left, right, s, has_left, has_right = cell(u, width, clamp)
            top, bottom, t, has_top, has_bottom = cell(v, height, clamp)
            along_x = along_y = _ZERO
            for c in range(channels):
                corner = field[b, c, top, left] * has_top * has_left
                across = field[b, c, top, right] * has_top * has_right - corner
                down = field[b, c, bottom, left] * has_bottom * has_left - corner
                twist = field[b, c, bottom, right] * has_bottom * has_right - corner - down - across
                along_x += values[b, c, n] * (across + t * twist)
                along_y += values[b, c, n] * (down + s * twist)
            to_x[b, n] = along_x if (u >= -margin) & (u < width - 1 + margin) else _ZERO
            to_y[b, n] = along_y if (v >= -margin) & (v < height - 1 + margin) else _ZERO
