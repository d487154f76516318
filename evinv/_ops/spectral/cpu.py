"""The spectral preconditioner as a cosine transform down columns and a banded solve along rows.

The cosine transform of a column comes from the FFT of its even samples followed by its odd ones
reversed (Makhoul 1980): turned by a phase, the sum and the difference of bins ``k`` and ``H - k``
are those two modes. A strip of 32 columns makes 16 complex signals. Each mode leaves a
pentadiagonal system along x, and all of them are solved side by side.
"""

from __future__ import annotations

import functools
import threading
from typing import Any

import numpy as np

from evinv._ops.jit import aligned, kernel
from evinv._ops.lanes import load16, store, transpose
from evinv._ops.spectral.fourier import LANES, ROW, Plan, pairs, plan, transform, turned

_MARGIN = 2  # Rows of zeros before and after the modes and their factors.


@kernel
def _to_modes(
    image: np.ndarray, places: np.ndarray, phases: np.ndarray, fourier: Plan,
    signal: np.ndarray, work: np.ndarray, modes: np.ndarray,
) -> None:  # fmt: skip
    """``modes`` has a row for each column. The last strip overlaps the one before it."""
    (height, width), room = image.shape, modes.shape[1]
    for strip in range(0, width, ROW):
        left = min(strip, width - ROW)
        for i in range(height):
            at = places[1, i] * ROW
            store(signal, at, load16(image, i * width + left))
            store(signal, at + LANES, load16(image, i * width + left + LANES))
        transform(signal, fourier, np.intp(0), work)
        for k in range(1, (height + 1) // 2):
            low, high = k * ROW, (height - k) * ROW
            ax, ay = turned(load16(signal, low), load16(signal, low + LANES), phases, k)
            bx, by = turned(load16(signal, high), load16(signal, high + LANES), phases, height - k)
            store(signal, low, ax + bx)
            store(signal, low + LANES, ay + by)
            store(signal, high, by - ay)
            store(signal, high + LANES, ax - bx)
        for block in range(room // LANES * 2):
            k, part = block // 2 * LANES, block % 2 * LANES
            transpose(signal, k * ROW + part, ROW, modes, (_MARGIN + left + part) * room + k, room)


@kernel
def _from_modes(
    modes: np.ndarray, places: np.ndarray, phases: np.ndarray, fourier: Plan,
    signal: np.ndarray, work: np.ndarray, start: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """The way back, added to ``start`` unless that is empty."""
    (height, width), room = out.shape, modes.shape[1]
    gain = np.float32(0.5 / height)
    for strip in range(0, width, ROW):
        left = min(strip, width - ROW)
        for block in range(room // LANES * 2):
            k, part = block // 2 * LANES, block % 2 * LANES
            transpose(modes, (_MARGIN + left + part) * room + k, room, work, k * ROW + part, ROW)
        for k in range(height // 2 + 1):
            other = height - k if k else 0
            ax, ay = load16(work, k * ROW), load16(work, k * ROW + LANES)
            bx, by = load16(work, other * ROW), load16(work, other * ROW + LANES)
            low, high = places[0, k] * ROW, places[0, other] * ROW
            x, y = turned(ax - by, ay + bx, phases, k)
            store(signal, high, x)
            store(signal, high + LANES, y)
            x, y = turned(ax + by, ay - bx, phases, other)
            store(signal, low, x)
            store(signal, low + LANES, y)
        transform(signal, fourier, np.intp(LANES), work)
        for i in range(height):
            for part in range(0, ROW, LANES):
                value, at = (
                    load16(signal, places[2, i] * ROW + part) * gain,
                    i * width + left + part,
                )
                store(out, at, value + load16(start, at) if len(start) else value)


@kernel
def _factor(bands: np.ndarray, modes: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """LDL' of every mode's matrix: the inverse pivots, and the first sub-diagonal of L."""
    batch, _, width = bands.shape
    count = modes.shape[1]
    # Double precision, because the pivots of the lowest modes come from near cancellation.
    last, earlier, near = work[0], work[1], work[2]
    for b in range(batch):
        for i in range(width):
            main, first, second, shift = bands[b, 0, i], bands[b, 1, i], bands[b, 2, i], modes[b]
            for k in range(count):
                coupling = first - second * near[k]
                near[k] = factor = coupling * last[k]
                earlier[k] = 1 / (
                    main + shift[k] - coupling * factor - second * second * earlier[k]
                )
            last, earlier = earlier, last
            pivots, lower = out[b, i + _MARGIN, 0], out[b, i + _MARGIN, 1]
            for k in range(count):
                pivots[k], lower[k] = last[k], near[k]


@kernel
def _solve(modes: np.ndarray, factors: np.ndarray, far: np.ndarray) -> None:
    """Substitute forwards and backwards, in place. ``far`` is the outer band."""
    room, end = modes.shape[1], len(factors) - _MARGIN
    for i in range(_MARGIN, end):
        second = far[i]
        for k in range(0, room, LANES):
            at, own = i * room + k, 2 * i * room + k
            earlier = second * load16(factors, own - 4 * room) * load16(modes, at - 2 * room)
            last = load16(factors, own + room) * load16(modes, at - room)
            store(modes, at, load16(modes, at) - earlier - last)
    for i in range(end - 1, _MARGIN - 1, -1):
        second = far[i + 2]
        for k in range(0, room, LANES):
            at, own = i * room + k, 2 * i * room + k
            value = load16(modes, at) - second * load16(modes, at + 2 * room)
            last = load16(factors, own + 3 * room) * load16(modes, at + room)
            store(modes, at, value * load16(factors, own) - last)


def _room(height: int) -> int:
    return -(-height // LANES) * LANES


@functools.lru_cache(maxsize=8)
def _tables(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The modes and bands of ``T`` and ``T^2`` along y, along x, and of 1."""
    eigenvalues = 4 * np.sin(np.pi / (2 * height) * np.arange(_room(height)).clip(max=height)) ** 2
    modes = np.zeros((5, len(eigenvalues)))
    modes[0], modes[1], modes[4] = eigenvalues, eigenvalues**2, 1
    # Row i of a matrix has the entries (i, i), (i, i - 1) and (i, i - 2).
    index, bands = np.arange(width), np.zeros((5, 3, width))
    degree = (index > 0).astype(float) + (index < width - 1)
    bands[2, :2] = degree, -1.0 * (index > 0)
    bands[3] = degree * (degree + 1), (index > 0) * -(degree + np.roll(degree, 1)), index > 1
    return modes, bands.reshape(5, -1)


@functools.lru_cache(maxsize=3)
def _factors(height: int, width: int, numbers: bytes, centred: bool) -> tuple[np.ndarray, ...]:
    """The factors and the outer band. A solve asks for the same in every iteration."""
    coefficients = np.frombuffer(numbers, np.float32).reshape(-1, 4).astype(np.float64)
    along_x, along_y, smoothing, shift = coefficients.T
    # With T the second difference, a central difference squared is T - T^2 / 4.
    bend = -0.25 if centred else 0.0
    columns = (along_y + smoothing, along_y * bend, along_x + smoothing, along_x * bend, shift)
    powers, (mode_table, band_table) = np.array(columns).T, _tables(height, width)
    modes, bands = powers @ mode_table, (powers @ band_table).reshape(-1, 3, width)
    factors = aligned(len(modes), width + 2 * _MARGIN, 2, modes.shape[1])
    _factor(bands, modes, np.zeros((3, modes.shape[1])), factors)
    far = np.zeros(factors.shape[:2], np.float32)
    far[:, _MARGIN:-_MARGIN] = bands[:, 2]
    return factors, far


@functools.lru_cache(maxsize=4)
def _workspace(height: int, width: int, thread: int) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Room for the modes, and what both transforms take. No two threads may share it.

    The places are those of each bin before a transform, and of each row before and after one.
    """
    (fourier, order, needed), rows = plan(height), np.arange(height)
    folded = np.where(rows % 2, height - 1 - rows // 2, rows // 2)
    places = np.stack([order, order[folded], folded])
    phases = np.exp(-0.5j * np.pi / height * np.where(2 * rows < height, rows, rows - height))
    phases[2 * rows % height == 0] = 1 + 1j  # A bin that is its own mate is only doubled.
    modes = aligned(max(width, ROW) + 2 * _MARGIN, _room(height))
    signal, work = aligned(_room(height), ROW), aligned(_room(needed), ROW)
    return modes, (places, pairs(phases), fourier, signal, work)


def precondition(
    residual: np.ndarray, coefficients: np.ndarray, start: np.ndarray | None, centred: bool,
    out: np.ndarray,
) -> None:  # fmt: skip
    height, width = residual.shape[2:]
    factors, far = _factors(height, width, coefficients.tobytes(), centred)
    modes, shared = _workspace(height, width, threading.get_ident())
    result = out
    if width < ROW:
        margins = ((0, 0),) * 3 + ((0, ROW - width),)
        residual, result = np.pad(residual, margins), np.pad(out, margins)
        start = None if start is None else np.pad(start, margins)
    # One sample at a time, so that it stays in the cache from the first pass to the last.
    for sample in range(len(out)):
        own, image = sample % len(factors), residual[sample, 0]
        _to_modes(image, *shared, modes)
        _solve(modes, factors[own], far[own])
        added = image[:0] if start is None else start[sample, 0]
        _from_modes(modes, *shared, added, result[sample, 0])
    if result is not out:
        out[:] = result[..., :width]
