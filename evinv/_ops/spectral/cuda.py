"""The preconditioner: fold, one 2D FFT, a pass over its bins, the inverse FFT, and unfold.

The CPU's banded solve would be serial down each column, and a product with a cosine matrix would
round under TF32.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from evinv._ops.launch import kernel, launch_pixels, locate_pixels
from evinv._tensors import constant


@triton.jit
def folded_index(i: tl.tensor, j: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    row = tl.where(i % 2 == 0, i // 2, height - 1 - i // 2)
    return row * width + tl.where(j % 2 == 0, j // 2, width - 1 - j // 2)


@kernel
def _fold(image: tl.tensor, out: tl.tensor, height: int, width: int) -> None:
    b, index, i, j, live = locate_pixels(height, width)
    value = tl.load(image + b * height * width + index, live)
    tl.store(out + b * height * width + folded_index(i, j, height, width), value, live)


@kernel
def _unfold(folded: tl.tensor, start: tl.tensor, out: tl.tensor, height: int, width: int) -> None:
    b, index, i, j, live = locate_pixels(height, width)
    value = tl.load(folded + b * height * width + folded_index(i, j, height, width), live)
    if start is not None:
        value += tl.load(start + b * height * width + index, live)
    tl.store(out + b * height * width + index, value, live)


@triton.jit
def _turn(
    real: tl.tensor, imaginary: tl.tensor, cos: tl.tensor, sin: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    return real * cos - imaginary * sin, imaginary * cos + real * sin


@triton.jit
def _symbols(
    cos: tl.tensor, sin: tl.tensor, along: tl.tensor, smoothing: tl.tensor, centred: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """One axis's part of the matrix at mode ``k``, and at mode ``N - k``."""
    low, high = 4 * sin * sin, 4 * cos * cos
    return (
        low * (smoothing + along * tl.where(centred != 0, cos * cos, 1.0)),
        high * (smoothing + along * tl.where(centred != 0, sin * sin, 1.0)),
    )


@kernel
def _divide(
    bins: tl.tensor, coefficients: tl.tensor, down: tl.tensor, across: tl.tensor, out: tl.tensor,
    partials: tl.tensor, stride: int, centred: int, columns: int, height: int, width: int,
) -> None:  # fmt: skip
    """A bin and its mirror image hold four modes: low or high along y, and likewise along x."""
    b, index, i, j, live = locate_pixels(height, width)
    cos_y, sin_y = tl.load(down + 2 * i, live, 1.0), tl.load(down + 2 * i + 1, live, 0.0)
    cos_x, sin_x = tl.load(across + 2 * j), tl.load(across + 2 * j + 1)
    own = 2 * (b * height * width + index)
    mirror = 2 * (b * height * width + (tl.where(i > 0, height - i, 0) * width + j))
    bin_r, bin_i = tl.load(bins + own, live, 0.0), tl.load(bins + own + 1, live, 0.0)
    far_r, far_i = tl.load(bins + mirror, live, 0.0), tl.load(bins + mirror + 1, live, 0.0)
    own_r, own_i = _turn(bin_r, bin_i, cos_x, -sin_x)
    far_r, far_i = _turn(far_r, far_i, cos_x, -sin_x)
    own_r, own_i = _turn(own_r, own_i, cos_y, -sin_y)
    far_r, far_i = _turn(far_r, far_i, cos_y, sin_y)

    numbers = coefficients + b * stride
    smoothing, shift = tl.load(numbers + 2), tl.load(numbers + 3)
    low_x, high_x = _symbols(cos_x, sin_x, tl.load(numbers), smoothing, centred)
    low_y, high_y = _symbols(cos_y, sin_y, tl.load(numbers + 1), smoothing, centred)
    real = (own_r + far_r) / (low_y + low_x + shift) + (own_r - far_r) / (high_y + high_x + shift)
    imaginary = (own_i + far_i) / (low_y + high_x + shift)
    imaginary += (own_i - far_i) / (high_y + low_x + shift)

    scale = 0.5 / (height * columns)
    real, imaginary = _turn(real * scale, imaginary * scale, cos_y, sin_y)
    real, imaginary = _turn(real, imaginary, cos_x, sin_x)
    tl.store(out + own, real, live)
    tl.store(out + own + 1, imaginary, live)
    if partials is not None:  # By Parseval's theorem. Most bins stand for their conjugates too.
        energy = (bin_r * real + bin_i * imaginary) * tl.where((j > 0) & (2 * j < columns), 2, 1)
        tl.store(partials + tl.program_id(0), tl.sum(tl.where(live, energy, 0.0)))


@constant
def _phases(length: int) -> Tensor:
    angles = torch.arange(length, dtype=torch.float64, device="cpu") * (math.pi / (2 * length))
    return torch.stack([angles.cos(), angles.sin()], 1)


def solve_folded(
    folded: Tensor, coefficients: Tensor, centred: bool, partials: Tensor | None = None
) -> Tensor:
    """From a folded residual to a folded result. ``partials`` is for their inner product."""
    height, width = folded.shape[2:]
    bins = torch.view_as_real(torch.fft.rfft2(folded)).contiguous()
    divided, stride = torch.empty_like(bins), 4 * (len(coefficients) > 1)
    tables = (coefficients, _phases(folded, height), _phases(folded, width))
    launch_pixels(_divide, bins, *tables, divided, partials, stride, int(centred), width)
    # Unnormalised, since scaling would be a launch of its own.
    result = torch.fft.irfft2(torch.view_as_complex(divided), (height, width), norm="forward")
    return result.contiguous()


def precondition(
    residual: Tensor, coefficients: Tensor, start: Tensor | None, centred: bool, out: Tensor
) -> None:
    launch_pixels(_fold, residual, out)
    launch_pixels(_unfold, solve_folded(out, coefficients, centred), start, out)
