"""The spectral preconditioner as a cosine transform along rows and a banded solve down columns.

The cosine transform of a row is the FFT of its even samples followed by its odd ones reversed,
turned by a phase (Makhoul 1980). The real and imaginary parts of bin ``k`` then hold cosine
modes ``k`` and ``W - k``. Each mode leaves a pentadiagonal system along y, and all of them are
solved side by side.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from evinv.kernels._jit import array, kernel


@kernel
def _fold(image: np.ndarray, out: np.ndarray) -> None:
    width = image.shape[1]
    for i in range(image.shape[0]):
        source, target = image[i], out[i]
        for j in range(width // 2):
            target[j] = source[2 * j]
            target[np.uintp(width - 1 - j)] = source[2 * j + 1]
        if width % 2:
            target[width // 2] = source[width - 1]


@kernel
def _unfold(folded: np.ndarray, out: np.ndarray) -> None:
    width = folded.shape[1]
    for i in range(folded.shape[0]):
        source, target = folded[i], out[i]
        for j in range(width // 2):
            target[2 * j] = source[j]
            target[2 * j + 1] = source[np.uintp(width - 1 - j)]
        if width % 2:
            target[width - 1] = source[width // 2]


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
    spectrum: np.ndarray, phase: np.ndarray, factors: np.ndarray, far: np.ndarray, work: np.ndarray
) -> None:
    batch, height, count = spectrum.shape
    cosine, sine = phase[0], phase[1]
    for b in range(batch):
        own, own_far = factors[b % len(factors)], far[b % len(factors)]
        for i in range(height):
            source, row, row_1, row_2 = spectrum[b, i], work[i + 2], work[i + 1], work[i]
            for k in range(count // 2):
                real, imaginary = source[2 * k], source[2 * k + 1]
                row[2 * k] = real * cosine[k] + imaginary * sine[k]
                row[2 * k + 1] = imaginary * cosine[k] - real * sine[k]
            near, inverse_2, second = own[i, 1], own[max(i - 2, 0), 0], own_far[i]
            for k in range(count):
                row[k] -= near[k] * row_1[k] + second * inverse_2[k] * row_2[k]
        for i in range(height - 1, -1, -1):
            target, row, row_1, row_2 = spectrum[b, i], work[i + 2], work[i + 3], work[i + 4]
            inverse, near = own[i, 0], own[min(i + 1, height - 1), 1]
            second = own_far[min(i + 2, height - 1)]
            for k in range(count):
                row[k] = inverse[k] * (row[k] - second * row_2[k]) - near[k] * row_1[k]
            for k in range(count // 2):
                real, imaginary = row[2 * k], row[2 * k + 1]
                target[2 * k] = real * cosine[k] - imaginary * sine[k]
                target[2 * k + 1] = imaginary * cosine[k] + real * sine[k]


class BandedInverse:
    """The inverse of ``fx(Tx) + fy(Ty)``, where ``T`` is the second difference with mirrored ends.

    Args:
        size: ``(H, W)``.
        coefficients: ``(B or 1, 5)``: ``T`` and ``T^2`` along x, the same along y, the identity.
    """

    def __init__(self, size: tuple[int, int], coefficients: np.ndarray) -> None:
        height, width = size
        linear_x, square_x, linear_y, square_y, shift = coefficients.T[:, :, None]
        angle = np.pi / (2 * width) * np.arange(width // 2 + 1)
        self.phase = np.stack([np.cos(angle), np.sin(angle)]).astype(np.float32)
        eigenvalues = 4 * np.stack([np.sin(angle), np.cos(angle)], 1).ravel() ** 2
        modes = (linear_x + square_x * eigenvalues) * eigenvalues + shift
        # Row i holds the entries (i, i), (i, i - 1) and (i, i - 2).
        index = np.arange(height)
        degree = (index > 0).astype(float) + (index < height - 1)
        bands = np.stack(
            [
                linear_y * degree + square_y * degree * (degree + 1),
                (index > 0) * (-linear_y - square_y * (degree + np.roll(degree, 1))),
                (index > 1) * square_y,
            ],
            1,
        )
        self.far = np.ascontiguousarray(bands[:, 2], np.float32)
        self.factors = np.empty((len(modes), height, 2, modes.shape[1]), np.float32)
        work = np.zeros((2, 3, modes.shape[1]))
        _factor(np.ascontiguousarray(bands), np.ascontiguousarray(modes), work, self.factors)

    def apply(self, image: Tensor) -> Tensor:
        batch, _, height, width = image.shape
        out = image.new_empty(image.shape)
        rows = out.numpy().reshape(-1, width)
        _fold(array(image).reshape(-1, width), rows)
        spectrum = torch.fft.rfft(out)
        interleaved = spectrum.numpy().view(np.float32).reshape(batch, height, -1)
        work = np.empty((height + 4, interleaved.shape[2]), np.float32)
        work[:2] = work[-2:] = 0
        _solve(interleaved, self.phase, self.factors, self.far, work)
        _unfold(torch.fft.irfft(spectrum, width).numpy().reshape(-1, width), rows)
        return out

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
