"""Resampling in runs: neighbours mostly move by the same whole pixels, and so read in a row."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy import float32, int32, uintp

from evinv._ops.jit import kernel
from evinv._ops.lanes import fill16, load16, load_within, onward, run_length, store

_MARGIN = 4  # How far the taps of a clamped position reach beyond the field.
_LONGEST_RUN = 13  # So that one load holds four taps for each lane.
_STILL = -(1 << 20)  # In place of the row that a pixel reads, if it does not move.
_ZERO, _ONE, _TWO = np.float32(0), np.float32(1), np.float32(2)


@kernel
def _cubic(s: Any) -> tuple[Any, Any, Any, Any]:
    """The cubic convolution weights of torch's bicubic sampler."""
    outer = float32(-0.75) * s * (_ONE - s)
    second = (float32(1.25) * s - float32(2.25)) * s * s + _ONE
    return outer - outer * s, second, _ONE - outer - second, outer * s


@kernel
def _resample(
    field: np.ndarray, displacement: np.ndarray, linear: int, inside: np.ndarray,
    places: np.ndarray, rows: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """``inside`` is 1 for the field's columns, then for its rows, and 0 for the margins."""
    channels, height, width = out.shape
    plane, room = height * width, rows.shape[1]
    last_x, last_y = float32(width + 1), float32(height + 1)
    for i in range(height):
        for j in range(width):
            dx, dy = displacement[0, i, j], displacement[1, i, j]
            u, v = float32(int32(j)) - dx, float32(i) - dy
            u, v = u if u > -_TWO else -_TWO, v if v > -_TWO else -_TWO  # And so is NaN.
            u, v = u if u < last_x else last_x, v if v < last_y else last_y
            left, top = np.floor(u), np.floor(v)
            rows[0, j], rows[1, j] = u - left, v - top
            places[0, j] = int32(left) - int32(j)
            places[1, j] = int32(top) if (dx != 0) | (dy != 0) else int32(_STILL)
        j = 0
        while j < width:
            # All sixteen lanes read as the first does. The next run overwrites those that differ.
            x, y = places[0, uintp(j)] + j, places[1, uintp(j)]
            if y == _STILL:
                j += run_length(places, room + j)
                continue
            s, t, at = load16(rows, j), load16(rows, room + j), y * width + x
            x, y = x + _MARGIN, y + _MARGIN
            near, far = load16(inside, x), load16(inside, x + 1)
            s0, s1 = near - s * near, s * far
            t0, t1 = (_ONE - t) * inside[1, uintp(y)], t * inside[1, uintp(y + 1)]
            for c in range(linear):
                upper, lower = load_within(field, at), load_within(field, at + width)
                upper, lower = s0 * upper + s1 * onward(upper), s0 * lower + s1 * onward(lower)
                store(rows, (2 + c) * room + j, t0 * upper + t1 * lower)
                at += plane
            if linear < channels:
                (s0, s1, s2, s3), (t0, t1, t2, t3) = _cubic(s), _cubic(t)
                t0, t1 = t0 * inside[1, uintp(y - 1)], t1 * inside[1, uintp(y)]
                down = t0, t1, t2 * inside[1, uintp(y + 1)], t3 * inside[1, uintp(y + 2)]
                s0, s3 = s0 * load16(inside, x - 1), s3 * load16(inside, x + 2)
                s1, s2 = s1 * near, s2 * far
                for c in range(linear, channels):
                    value = fill16(0)
                    for k in range(4):
                        first = load_within(field, at + (k - 1) * width - 1)
                        second = onward(first)
                        third = onward(second)
                        row = s0 * first + s1 * second + (s2 * third + s3 * onward(third))
                        value += down[k] * row
                    store(rows, (2 + c) * room + j, value)
                    at += plane
            j += min(run_length(places, j), run_length(places, room + j), _LONGEST_RUN)
        for c in range(channels):
            for j in range(width):
                stayed, read = field[c, i, j], rows[uintp(2 + c), j]
                out[c, i, j] = stayed if places[1, j] == _STILL else read


@kernel
def _shift(
    field: np.ndarray, displacement: np.ndarray, linear: int, row: np.ndarray, out: np.ndarray
) -> None:
    """One displacement for all pixels is separable. ``row`` has room for three widths of zeros."""
    channels, height, width = out.shape
    u, v = -displacement[0, 0, 0], -displacement[1, 0, 0]
    reach_x, reach_y = float32(width + 2), float32(height + 2)
    u, v = u if u > -reach_x else -reach_x, v if v > -reach_y else -reach_y  # And so is NaN.
    u, v = u if u < reach_x else reach_x, v if v < reach_y else reach_y
    s, t, margin = u - np.floor(u), v - np.floor(v), uintp(width + _MARGIN)
    left, top = uintp(width + _MARGIN + int(np.floor(u)) - 1), int(np.floor(v)) - 1
    for c in range(channels):
        s0, s1, s2, s3 = (_ZERO, _ONE - s, s, _ZERO) if c < linear else _cubic(s)
        down = (_ZERO, _ONE - t, t, _ZERO) if c < linear else _cubic(t)
        for i in range(height):
            t0, r0 = (down[0], i + top) if 0 <= i + top < height else (_ZERO, i)
            t1, r1 = (down[1], i + top + 1) if -1 <= i + top < height - 1 else (_ZERO, i)
            t2, r2 = (down[2], i + top + 2) if -2 <= i + top < height - 2 else (_ZERO, i)
            t3, r3 = (down[3], i + top + 3) if -3 <= i + top < height - 3 else (_ZERO, i)
            for j in range(uintp(width)):
                upper = t0 * field[c, uintp(r0), j] + t1 * field[c, uintp(r1), j]
                row[margin + j] = upper + t2 * field[c, uintp(r2), j] + t3 * field[c, uintp(r3), j]
            for j in range(uintp(width)):
                at = left + j
                first = s0 * row[at] + s1 * row[at + uintp(1)]
                out[c, i, j] = first + s2 * row[at + uintp(2)] + s3 * row[at + uintp(3)]


@functools.lru_cache(maxsize=16)
def _inside(height: int, width: int) -> np.ndarray:
    index = np.arange(max(height, width) + 2 * _MARGIN + 16) - _MARGIN
    return ((index >= 0) & (index < [[width], [height]])).astype(np.float32)


def resample(field: np.ndarray, displacement: np.ndarray, linear: int, out: np.ndarray) -> None:
    _, channels, height, width = field.shape
    if displacement.shape[2:] == (1, 1):
        row = np.zeros(3 * (width + _MARGIN), np.float32)
        for b in range(len(field)):
            _shift(field[b], displacement[b], linear, row, out[b])
        return
    room = (width + 31) & -16
    places, rows = np.zeros((2, room), np.int32), np.zeros((2 + channels, room), np.float32)
    for b in range(len(field)):
        _resample(field[b], displacement[b], linear, _inside(height, width), places, rows, out[b])
