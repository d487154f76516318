"""Sixteen Fourier transforms side by side, one in each lane, of any length.

A library transforms an image's rows one after another, and spends most of that time in moving
numbers between lanes. Here every lane does the same, so nothing moves. A signal is ``(N, 32)``:
sixteen real parts, and then sixteen imaginary ones.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from evinv._ops.jit import kernel
from evinv._ops.lanes import fill16, load16, store

LANES, ROW = 16, 32
_ZERO, _HALF, _SINE_OF_A_THIRD = np.float32(0), np.float32(0.5), np.float32(0.75**0.5)
_LARGEST_RADIX = 100  # A butterfly costs its radix squared. Beyond this, a convolution is cheaper.

Plan = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""The radices, the roots of unity and the first places; for a convolution, its chirp and gains."""


def pairs(numbers: np.ndarray) -> np.ndarray:
    """Complex numbers as :func:`turned` takes them."""
    return numbers.astype(np.complex64).view(np.float32)


def _radices(length: int) -> list[int]:
    radices = []
    for radix in (4, *range(2, length + 1)):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices


def plan(length: int) -> tuple[Plan, np.ndarray, int]:
    """Also the row in which each sample must stand at first, and the rows of work that it needs.

    With a large prime factor, the transform is a convolution with a chirp (Bluestein 1970).
    """
    size, index = length, np.arange(length)
    chirp = gains = np.zeros(0, complex)
    if is_convolved := max(_radices(length), default=1) > _LARGEST_RADIX:
        size = min(odd << (2 * length // odd).bit_length() for odd in (1, 3, 5, 9))
        chirp, weights = np.exp(-1j * np.pi / length * index**2), np.zeros(size, complex)
        weights[index] = weights[-index] = chirp.conj()
        gains = np.fft.fft(weights) / size
    radices, roots = _radices(size), np.exp(-2j * np.pi / size * np.arange(size))
    places = np.arange(size).reshape(radices[::-1]).transpose().ravel()
    found = np.array(radices, np.intp), pairs(roots), places, pairs(chirp), pairs(gains)
    return (found, index, 2 * size + LANES) if is_convolved else (found, places, size)


@kernel
def turned(x: Any, y: Any, roots: np.ndarray, root: int) -> tuple[Any, Any]:
    """Lanes of real and of imaginary parts, times one of the ``roots``."""
    cos, sin = roots[np.uintp(2 * root)], roots[np.uintp(2 * root + 1)]
    return x * cos - y * sin, x * sin + y * cos


@kernel
def _read(signal: np.ndarray, re: int, im: int, roots: np.ndarray, root: int) -> tuple[Any, Any]:
    return turned(load16(signal, re), load16(signal, im), roots, root)


@kernel
def _odd_butterfly(
    signal: np.ndarray, re: int, im: int, step: int, radix: int, roots: np.ndarray, root: int,
    work: np.ndarray,
) -> None:  # fmt: skip
    first_x, first_y = load16(signal, re), load16(signal, im)
    total_x, total_y, half, length = first_x, first_y, radix // 2, len(roots) // 2
    for q in range(1, half + 1):
        far, at = radix - q, 2 * ROW * (q - 1)
        ax, ay = _read(signal, re + q * step, im + q * step, roots, q * root)
        bx, by = _read(signal, re + far * step, im + far * step, roots, far * root)
        store(work, at, ax + bx)
        store(work, at + LANES, ay + by)
        store(work, at + ROW, ax - bx)
        store(work, at + ROW + LANES, ay - by)
        total_x, total_y = total_x + (ax + bx), total_y + (ay + by)
    store(signal, re, total_x)
    store(signal, im, total_y)
    turn = length // radix
    for k in range(1, half + 1):
        even_x, even_y, odd_x, odd_y, angle = first_x, first_y, fill16(_ZERO), fill16(_ZERO), 0
        for q in range(half):
            angle += k * turn
            angle -= length if angle >= length else 0
            cos, sin, at = roots[np.uintp(2 * angle)], roots[np.uintp(2 * angle + 1)], 2 * ROW * q
            even_x += cos * load16(work, at)
            even_y += cos * load16(work, at + LANES)
            odd_x += sin * load16(work, at + ROW)
            odd_y += sin * load16(work, at + ROW + LANES)
        store(signal, re + k * step, even_x - odd_y)
        store(signal, im + k * step, even_y + odd_x)
        store(signal, re + (radix - k) * step, even_x + odd_y)
        store(signal, im + (radix - k) * step, even_y - odd_x)


@kernel
def _decimate(
    signal: np.ndarray, radices: np.ndarray, roots: np.ndarray, real: int, work: np.ndarray
) -> None:
    span, blocks = 1, len(roots) // 2
    for stage in range(len(radices)):
        radix = radices[stage]
        step, blocks = span * ROW, blocks // radix
        for block in range(blocks):
            for j in range(span):
                at, root = block * radix * step + j * ROW, j * blocks
                re, im = at + real, at + LANES - real
                if radix > 4:
                    _odd_butterfly(signal, re, im, step, radix, roots, root, work)
                    continue
                ax, ay = load16(signal, re), load16(signal, im)
                bx, by = _read(signal, re + step, im + step, roots, root)
                if radix > 2:
                    cx, cy = _read(signal, re + 2 * step, im + 2 * step, roots, 2 * root)
                    if radix == 3:
                        ux, uy = (bx - cx) * _SINE_OF_A_THIRD, (by - cy) * _SINE_OF_A_THIRD
                        bx, by = bx + cx, by + cy
                        vx, vy = ax - bx * _HALF, ay - by * _HALF
                    else:
                        dx, dy = _read(signal, re + 3 * step, im + 3 * step, roots, 3 * root)
                        ux, uy, vx, vy = bx - dx, by - dy, ax - cx, ay - cy
                        ax, ay, bx, by = ax + cx, ay + cy, bx + dx, by + dy
                    store(signal, re + step, vx + uy)
                    store(signal, im + step, vy - ux)
                    store(signal, re + (radix - 1) * step, vx - uy)
                    store(signal, im + (radix - 1) * step, vy + ux)
                store(signal, re, ax + bx)
                store(signal, im, ay + by)
                if radix != 3:
                    store(signal, re + radix // 2 * step, ax - bx)
                    store(signal, im + radix // 2 * step, ay - by)
        span *= radix


@kernel
def transform(signal: np.ndarray, fourier: Plan, real: int, work: np.ndarray) -> None:
    """In place, by decimation in time.

    The real parts begin at lane ``real``. With 16, the parts are exchanged, which makes it the
    inverse transform times the length.
    """
    radices, roots, places, chirp, gains = fourier
    if not len(chirp):
        _decimate(signal, radices, roots, real, work)
        return
    size, length, imaginary = len(places), len(chirp) // 2, LANES - real
    padded, spectrum, spare = work[:size], work[size : 2 * size], work[2 * size :]
    for n in range(size):
        x = y = fill16(_ZERO)
        if n < length:
            x, y = _read(signal, n * ROW + real, n * ROW + imaginary, chirp, n)
        store(padded, places[n] * ROW, x)
        store(padded, places[n] * ROW + LANES, y)
    _decimate(padded, radices, roots, np.intp(0), spare)
    for n in range(size):
        x, y = _read(padded, n * ROW, n * ROW + LANES, gains, n)
        store(spectrum, places[n] * ROW, x)
        store(spectrum, places[n] * ROW + LANES, y)
    _decimate(spectrum, radices, roots, np.intp(LANES), spare)
    for n in range(length):
        x, y = _read(spectrum, n * ROW, n * ROW + LANES, chirp, n)
        store(signal, n * ROW + real, x)
        store(signal, n * ROW + imaginary, y)
