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

from evinv.kernels._jit import kernel


@kernel
def _fold(image: np.ndarray, out: np.ndarray) -> None:
    height, width = image.shape
    for i in range(height):
        out[i, width // 2] = image[i, width - 1]  # Stands only if the width is odd.
        for j in range(width // 2):
            even, odd = image[i, np.uintp(2 * j)], image[i, np.uintp(2 * j + 1)]
            out[i, j], out[i, np.uintp(width - 1 - j)] = even, odd


@kernel
def _unfold(folded: np.ndarray, out: np.ndarray) -> None:
    height, width = folded.shape
    for i in range(height):
        out[i, width - 1] = folded[i, width // 2]  # Stands only if the width is odd.
        for j in range(width // 2):
            even, odd = folded[i, j], folded[i, np.uintp(width - 1 - j)]
            out[i, np.uintp(2 * j)], out[i, np.uintp(2 * j + 1)] = even, odd


@kernel
def _turn(bins: np.ndarray, phases: np.ndarray) -> None:
    """A complex product on pairs of real numbers. On complex ones it would not be vectorised."""
    for i in range(bins.shape[0]):
        for k in range(phases.shape[1]):
            first, second = np.uintp(2 * k), np.uintp(2 * k + 1)
            real, imaginary, cos, sin = bins[i, first], bins[i, second], phases[0, k], phases[1, k]
            bins[i, first], bins[i, second] = (
                real * cos - imaginary * sin,
                real * sin + imaginary * cos,
            )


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
def _solve(modes: np.ndarray, factors: np.ndarray, far: np.ndarray, recent: np.ndarray) -> None:
    """Forward and back substitution in place.

    The last two rows are carried in ``recent``, zero at first. Read from ``modes``, they would
    seem to overlap the row that is written, and the loops would not be vectorised.
    """
    height, count = modes.shape
    # Rows wrap around. Beyond the ends the carried rows are zero, so any finite factor will do.
    for i in range(height):
        second, earlier = far[i], np.uintp((i - 2) % height)
        for k in range(count):
            last, before = recent[0, k], recent[1, k]
            value = modes[i, k] - factors[i, 1, k] * last - second * factors[earlier, 0, k] * before
            modes[i, k], recent[0, k], recent[1, k] = value, value, last
    for step in range(height):
        row = np.uintp(height - 1 - step)
        second, below = far[(height + 1 - step) % height], np.uintp((height - step) % height)
        for k in range(count):
            last, before = recent[2, k], recent[3, k]
            value = (
                factors[row, 0, k] * (modes[row, k] - second * before) - factors[below, 1, k] * last
            )
            modes[row, k], recent[2, k], recent[3, k] = value, value, last


@functools.lru_cache(maxsize=8)
def _tables(height: int, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The phases, and the modes and bands of ``T`` and ``T^2`` along x, along y, and of 1."""
    angle = np.pi / (2 * width) * np.arange(width // 2 + 1)
    eigenvalues = 4 * np.stack([np.sin(angle), np.cos(angle)], 1).ravel() ** 2
    modes = np.zeros((5, len(eigenvalues)))
    modes[0], modes[1], modes[4] = eigenvalues, eigenvalues**2, 1
    # Row i of a matrix has the entries (i, i), (i, i - 1) and (i, i - 2).
    index, bands = np.arange(height), np.zeros((5, 3, height))
    degree = (index > 0).astype(float) + (index < height - 1)
    bands[2, :2] = degree, -1.0 * (index > 0)
    bands[3] = degree * (degree + 1), (index > 0) * -(degree + np.roll(degree, 1)), index > 1
    # The way back also scales the inverse FFT, which spares that a pass.
    cos, sin = np.cos(angle), np.sin(angle)
    phases = np.array([[cos, -sin], [cos / width, sin / width]], np.float32)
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
    factors = np.empty((len(modes), height, 2, modes.shape[1]), np.float32)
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
        modes = spectrum.numpy().view(np.float32)
        _turn(modes, phases[0])
        _solve(modes, factors[own], far[own], np.zeros((4, modes.shape[1]), np.float32))
        _turn(modes, phases[1])
        _unfold(torch.fft.irfft(spectrum, width, norm="forward").numpy(), rows)
        if start is not None:
            rows += start[sample, 0]
