"""The spectral preconditioner as a cosine transform along rows and a banded solve down columns.

The cosine transform of a row is the FFT of its even samples followed by its odd ones reversed,
turned by a phase (Makhoul 1980). The real and imaginary parts of bin ``k`` then hold cosine
modes ``k`` and ``W - k``. Each mode leaves a pentadiagonal system along y, and all of them are
solved side by side.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from evinv.kernels._jit import array, kernel


@kernel
def _fold(image: np.ndarray, out: np.ndarray) -> None:
    width = image.shape[1]
    for i in range(image.shape[0]):
        out[i, width // 2] = image[i, width - 1]  # Stands only if the width is odd.
        for j in range(width // 2):
            even, odd = image[i, np.uintp(2 * j)], image[i, np.uintp(2 * j + 1)]
            out[i, j], out[i, np.uintp(width - 1 - j)] = even, odd


@kernel
def _unfold(folded: np.ndarray, out: np.ndarray) -> None:
    width = folded.shape[1]
    for i in range(folded.shape[0]):
        out[i, width - 1] = folded[i, width // 2]  # Stands only if the width is odd.
        for j in range(width // 2):
            even, odd = folded[i, j], folded[i, np.uintp(width - 1 - j)]
            out[i, np.uintp(2 * j)], out[i, np.uintp(2 * j + 1)] = even, odd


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
    bins: np.ndarray, modes: np.ndarray, phases: np.ndarray, factors: np.ndarray, far: np.ndarray
) -> None:
    """Forward and back substitution in place. ``modes`` is ``bins`` seen as real numbers."""
    height, count = modes.shape
    for i in range(height):
        for k in range(bins.shape[1]):
            bins[i, k] *= phases[0, k]
        # Beyond the ends, the weights are zero, so any finite row will do.
        row, row_1, row_2 = modes[i], modes[i - 1], modes[(i - 2) % height]
        near, inverse_2, second = factors[i, 1], factors[(i - 2) % height, 0], far[i]
        for k in range(count):
            row[k] -= near[k] * row_1[k] + second * inverse_2[k] * row_2[k]
    for i in range(height - 1, -3, -1):
        if i >= 0:
            below, further = (i + 1) % height, (i + 2) % height
            row, row_1, row_2 = modes[i], modes[below], modes[further]
            inverse, near, second = factors[i, 0], factors[below, 1], far[further]
            for k in range(count):
                row[k] = inverse[k] * (row[k] - second * row_2[k]) - near[k] * row_1[k]
        if i + 2 < height:
            for k in range(bins.shape[1]):
                bins[np.uintp(i + 2), k] *= phases[1, k]


@functools.lru_cache(maxsize=8)
def _tables(height: int, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The phases, and what each of the five coefficients adds to the modes and to the bands."""
    angle = np.pi / (2 * width) * np.arange(width // 2 + 1)
    eigenvalues = 4 * np.stack([np.sin(angle), np.cos(angle)], 1).ravel() ** 2
    modes = np.zeros((5, len(eigenvalues)))
    modes[0], modes[1], modes[4] = eigenvalues, eigenvalues**2, 1
    # Row i of a matrix has the entries (i, i), (i, i - 1) and (i, i - 2).
    index, bands = np.arange(height), np.zeros((5, 3, height))
    degree = (index > 0).astype(float) + (index < height - 1)
    bands[2, :2] = degree, -1.0 * (index > 0)
    bands[3] = degree * (degree + 1), (index > 0) * -(degree + np.roll(degree, 1)), index > 1
    return np.exp([-1j * angle, 1j * angle]).astype(np.complex64), modes, bands.reshape(5, -1)


class BandedInverse:
    """The inverse of ``fx(Tx) + fy(Ty)``, where ``T`` is the second difference with mirrored ends.

    Args:
        size: ``(H, W)``.
        coefficients: ``(B or 1, 5)``: ``T`` and ``T^2`` along x, the same along y, the identity.
    """

    def __init__(self, size: tuple[int, int], coefficients: np.ndarray) -> None:
        self.phases, mode_table, band_table = _tables(*size)
        modes, bands = (
            coefficients @ mode_table,
            (coefficients @ band_table).reshape(-1, 3, size[0]),
        )
        self.far = np.ascontiguousarray(bands[:, 2], np.float32)
        self.factors = np.empty((len(modes), size[0], 2, modes.shape[1]), np.float32)
        _factor(bands, modes, np.zeros((2, 3, modes.shape[1])), self.factors)

    def apply(self, image: Tensor) -> Tensor:
        width = image.shape[3]
        source = array(image)
        out = np.empty_like(source)
        # One sample at a time, so that it stays in the cache from the first pass to the last.
        for sample, rows in enumerate(out[:, 0]):
            own = sample % len(self.factors)
            _fold(source[sample, 0], rows)
            spectrum = torch.fft.rfft(torch.from_numpy(rows))
            bins = spectrum.numpy()
            _solve(bins, bins.view(np.float32), self.phases, self.factors[own], self.far[own])
            _unfold(torch.fft.irfft(spectrum, width).numpy(), rows)
        return torch.from_numpy(out)

    def __call__(self, image: Tensor) -> Tensor:
        if image.requires_grad and torch.is_grad_enabled():
            return _SelfAdjoint.apply(image, self)
        return self.apply(image)


class _SelfAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, image: Tensor, inverse: BandedInverse) -> Tensor:
        ctx.inverse = inverse
        return inverse.apply(image)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return ctx.inverse(upstream), None
