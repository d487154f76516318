"""The spectral preconditioner as a cosine transform along rows and a banded solve down columns.

The cosine transform of a row is the FFT of its even samples followed by its odd ones reversed,
turned by a phase (Makhoul 1980). The real and imaginary parts of bin ``k`` then hold cosine
modes ``k`` and ``W - k``. Each mode leaves a pentadiagonal system along y, and all of them are
solved side by side.
"""

from __future__ import annotations

import functools

import numpy as np
import torch
from numpy import uintp

from evinv.kernels._jit import aligned, kernel
from evinv.kernels._lanes import load16, store, swap_pairs

_LANES = 16


@kernel
def _fold(image: np.ndarray, out: np.ndarray) -> None:
    height, width = image.shape
    for i in range(height):
        out[i, width // 2] = image[i, width - 1]  # Stands only if the width is odd.
        for j in range(width // 2):
            even, odd = image[i, uintp(2 * j)], image[i, uintp(2 * j + 1)]
            out[i, j], out[i, uintp(width - 1 - j)] = even, odd


@kernel
def _unfold(folded: np.ndarray, start: np.ndarray, gain: np.float32, out: np.ndarray) -> None:
    """The unfolded image plus ``gain start``."""
    height, width = folded.shape
    for i in range(height):
        # Stands only if the width is odd.
        out[i, width - 1] = folded[i, width // 2] + gain * start[i, width - 1]
        for j in range(width // 2):
            even, odd = uintp(2 * j), uintp(2 * j + 1)
            first = folded[i, j] + gain * start[i, even]
            second = folded[i, uintp(width - 1 - j)] + gain * start[i, odd]
            out[i, even], out[i, odd] = first, second


@kernel
def _factor(bands: np.ndarray, modes: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """LDL' of every mode's matrix: the inverse pivots, and the first sub-diagonal of L."""
    batch, _, height = bands.shape
    count = modes.shape[1]
    # Double precision, because the pivots of the lowest modes come from near cancellation.
    inverse, near = work[0], work[1]
    for b in range(batch):
        for i in range(height):
            main, first, second = bands[b, 0, i], bands[b, 1, i], bands[b, 2, i]
            inverse_1, inverse_2 = inverse[(i + 2) % 3], inverse[(i + 1) % 3]
            inverse_0, near_0, near_1 = inverse[i % 3], near[i % 3], near[(i + 2) % 3]
            shift, pivots, lower = modes[b], out[b, i, 0], out[b, i, 1]
            for k in range(count):
                coupling = first - second * near_1[k]
                factor = coupling * inverse_1[k]
                pivot = 1 / (main + shift[k] - coupling * factor - second * second * inverse_2[k])
                near_0[k], inverse_0[k] = factor, pivot
                lower[k], pivots[k] = factor, pivot


@kernel
def _solve(
    bins: np.ndarray, phases: np.ndarray, factors: np.ndarray, far: np.ndarray, recent: np.ndarray
) -> None:
    """Turn the bins into modes, substitute forwards and backwards, and turn them back, in place.

    A row's last lanes overlap those before them, so they are read first. ``recent``, zero at first,
    carries the last two rows of either pass.
    """
    (height, count), room = bins.shape, phases.shape[1]
    # Rows wrap around. Beyond the ends the carried rows are zero, so any finite factor will do.
    for i in range(height):
        second, earlier = far[uintp(i)], 2 * ((i - 2) % height) * room
        before, last, end = i % 2 * room, (1 - i % 2) * room, (i + 1) * count - _LANES
        tail = load16(bins, end)
        for k in range(0, room, _LANES):
            at = min(i * count + k, end)
            value = load16(bins, at) if at < end else tail
            value = value * load16(phases, k) + swap_pairs(value) * load16(phases, room + k)
            value -= load16(factors, (2 * i + 1) * room + k) * load16(recent, last + k)
            value -= second * load16(factors, earlier + k) * load16(recent, before + k)
            store(recent, before + k, value)
            store(bins, at, value)
    for i in range(height - 1, -1, -1):
        second, below = far[uintp((i + 2) % height)], (2 * ((i + 1) % height) + 1) * room
        before, last, end = (2 + i % 2) * room, (3 - i % 2) * room, (i + 1) * count - _LANES
        tail = load16(bins, end)
        for k in range(0, room, _LANES):
            at = min(i * count + k, end)
            value = (load16(bins, at) if at < end else tail) - second * load16(recent, before + k)
            value *= load16(factors, 2 * i * room + k)
            value -= load16(factors, below + k) * load16(recent, last + k)
            store(recent, before + k, value)
            turned = swap_pairs(value) * load16(phases, 3 * room + k)
            store(bins, at, value * load16(phases, 2 * room + k) + turned)


@functools.lru_cache(maxsize=8)
def _tables(height: int, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The phases, and the modes and bands of ``T`` and ``T^2`` along x, along y, and of 1."""
    count = max(width // 2 + 1, _LANES // 2)
    firsts = np.arange(0, count, _LANES // 2).clip(max=count - _LANES // 2)
    bins = np.add.outer(firsts, np.arange(_LANES // 2)).ravel()  # As the lanes of `_solve` lie.
    angle = np.pi / (2 * width) * bins
    eigenvalues = 4 * np.stack([np.sin(angle), np.cos(angle)], 1).ravel() ** 2
    modes = np.zeros((5, len(eigenvalues)))
    modes[0], modes[1], modes[4] = eigenvalues, eigenvalues**2, 1
    # Row i of a matrix has the entries (i, i), (i, i - 1) and (i, i - 2).
    index, bands = np.arange(height), np.zeros((5, 3, height))
    degree = (index > 0).astype(float) + (index < height - 1)
    bands[2, :2] = degree, -1.0 * (index > 0)
    bands[3] = degree * (degree + 1), (index > 0) * -(degree + np.roll(degree, 1)), index > 1
    # The way back also scales the inverse FFT, which spares that a pass.
    cos, sin = np.cos(angle).repeat(2), np.outer(np.sin(angle), [1, -1]).ravel()
    phases = aligned(4, len(cos))
    phases[:] = cos, sin, cos / width, -sin / width
    return phases, modes, bands.reshape(5, -1)


@functools.lru_cache(maxsize=3)
def _factors(height: int, width: int, numbers: bytes, centred: bool) -> tuple[np.ndarray, ...]:
    """The phases, the factors and the outer band. A solve asks for the same in every iteration."""
    coefficients = np.frombuffer(numbers, np.float32).reshape(-1, 4).astype(np.float64)
    along_x, along_y, smoothing, shift = coefficients.T
    # With T the second difference, a central difference squared is T - T^2 / 4.
    bend = -0.25 if centred else 0.0
    columns = (along_x + smoothing, along_x * bend, along_y + smoothing, along_y * bend, shift)
    phases, mode_table, band_table = _tables(height, width)
    powers = np.stack(columns, 1)
    modes, bands = powers @ mode_table, (powers @ band_table).reshape(-1, 3, height)
    factors = aligned(len(modes), height, 2, modes.shape[1])
    _factor(bands, modes, np.zeros((2, 3, modes.shape[1])), factors)
    return phases, factors, np.ascontiguousarray(bands[:, 2], np.float32)


def precondition(
    residual: np.ndarray, coefficients: np.ndarray, start: np.ndarray | None, centred: bool,
    out: np.ndarray,
) -> None:  # fmt: skip
    height, width = residual.shape[2:]
    phases, factors, far = _factors(height, width, coefficients.tobytes(), centred)
    # One sample at a time, so that it stays in the cache from the first pass to the last.
    for sample, rows in enumerate(out[:, 0]):
        own = sample % len(factors)
        _fold(residual[sample, 0], rows)
        spectrum = torch.fft.rfft(torch.from_numpy(rows))
        bins, recent = spectrum.numpy().view(np.float32), np.zeros(phases.shape, np.float32)
        if (count := bins.shape[1]) >= _LANES:
            _solve(bins, phases, factors[own], far[own], recent)
        else:
            wide = np.pad(bins, ((0, 0), (0, _LANES - count)))
            _solve(wide, phases, factors[own], far[own], recent)
            bins[:] = wide[:, :count]
        folded = torch.fft.irfft(spectrum, width, norm="forward").numpy()
        added = folded if start is None else start[sample, 0]
        _unfold(folded, added, np.float32(start is not None), rows)
