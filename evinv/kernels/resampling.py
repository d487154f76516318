"""Resampling in runs: neighbours mostly move by the same whole pixels, and so read in a row."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32, int32, uintp

from evinv.kernels._jit import kernel
from evinv.kernels._lanes import fill16, load16, store

_MARGIN = 4  # Zeros around the source, wide enough for every tap of a clamped position.
_ONE, _TWO = np.float32(1), np.float32(2)


@kernel
def _cubic(s: Any) -> tuple[Any, Any, Any, Any]:
    """The cubic convolution weights of torch's bicubic sampler."""
    outer = float32(-0.75) * s * (_ONE - s)
    second = (float32(1.25) * s - float32(2.25)) * s * s + _ONE
    return outer - outer * s, second, _ONE - outer - second, outer * s


@kernel
def _resample(
    source: np.ndarray, displacement: np.ndarray, linear: int, offsets: np.ndarray,
    rows: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    channels, height, width = out.shape
    line, room = source.shape[2], rows.shape[1]
    plane, last_x, last_y = source.shape[1] * line, float32(width + 1), float32(height + 1)
    for i in range(height):
        own = uintp(min(i, displacement.shape[1] - 1))
        for j in range(width):
            u = float32(int32(j)) - displacement[0, own, j]
            v = float32(i) - displacement[1, own, j]
            u, v = u if u > -_TWO else -_TWO, v if v > -_TWO else -_TWO  # And so is NaN.
            u, v = u if u < last_x else last_x, v if v < last_y else last_y
            left, top = np.floor(u), np.floor(v)
            rows[0, j], rows[1, j] = u - left, v - top
            offsets[j] = int32(top) * int32(line) + int32(left) - int32(j)
        j = 0
        while j < width:
            # All sixteen lanes read as the first does. The next run overwrites those that differ.
            offset, s, t = offsets[uintp(j)], load16(rows, j), load16(rows, room + j)
            at = offset + j + _MARGIN * (line + 1)
            for c in range(linear):
                upper, lower = load16(source, at), load16(source, at + line)
                upper += s * (load16(source, at + 1) - upper)
                lower += s * (load16(source, at + line + 1) - lower)
                store(rows, (2 + c) * room + j, upper + t * (lower - upper))
                at += plane
            if linear < channels:
                (s0, s1, s2, s3), down = _cubic(s), _cubic(t)
                for c in range(linear, channels):
                    value = fill16(0)
                    for k in range(4):
                        row = at + (k - 1) * line
                        near = s0 * load16(source, row - 1) + s1 * load16(source, row)
                        far = s2 * load16(source, row + 1) + s3 * load16(source, row + 2)
                        value += down[k] * (near + far)
                    store(rows, (2 + c) * room + j, value)
                    at += plane
            run = 16
            for k in range(15, 0, -1):
                run = k if offsets[uintp(j + k)] != offset else run
            j += run
        for c in range(channels):
            for j in range(width):
                out[c, i, j] = rows[uintp(2 + c), j]


def resample(field: np.ndarray, displacement: np.ndarray, linear: int, out: np.ndarray) -> None:
    _, channels, height, width = field.shape
    if displacement.shape[3] != width:
        displacement = displacement.repeat(width, 3)
    # The lanes of the last pixel reach into two more rows.
    source = np.zeros((channels, height + 2 * _MARGIN + 2, width + 2 * _MARGIN), np.float32)
    offsets, rows = np.zeros(width + 16, np.int32), np.zeros((2 + channels, width + 16), np.float32)
    for b in range(len(field)):
        source[:, _MARGIN : _MARGIN + height, _MARGIN : _MARGIN + width] = field[b]
        _resample(source, displacement[b], linear, offsets, rows, out[b])
