"""The two-dimensional cosine transform by one FFT, and the preconditioner that it makes diagonal.

An axis is folded: its even samples, then its odd ones reversed. Turned by a phase, bin ``k`` of
its FFT is then ``mode[k] - i mode[N - k]`` (Makhoul 1980). Modes stay in such pairs along x, so
they are ``(B, 1, H, W // 2 + 1, 2)``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from evinv._ops.registry import like_first, operator, pull_back
from evinv._tensors import constant


def _angles(length: int, count: int) -> Tensor:
    return torch.arange(count, dtype=torch.float64, device="cpu") * (math.pi / (2 * length))


@constant
def _orders(height: int, width: int) -> Tensor:
    """Where each folded pixel comes from, and where each pixel went, ``(2, H W)``."""
    axes = (torch.arange(length, device="cpu") for length in (height, width))
    rows, columns = (torch.cat([index[::2], index[1::2].flip(0)]) for index in axes)
    order = (rows.unsqueeze(1) * width + columns).flatten()
    return torch.stack([order, order.argsort()])


@constant
def _mirrored_rows(height: int) -> Tensor:
    return -torch.arange(height, device="cpu") % height


@constant
def _phases(height: int, width: int) -> Tensor:
    """What multiplies a bin and its mirror image on the way to the modes, and on the way back."""
    down, across = _angles(height, height).unsqueeze(1), _angles(width, width // 2 + 1)
    own, mirrored = (torch.exp(-1j * (across + sign * down)) for sign in (1, -1))
    back = own.conj_physical()
    return torch.stack([own / 2, mirrored / 2, back, -1j * back * (down > 0)])


def _reorder(image: Tensor, order: Tensor) -> Tensor:
    return image.flatten(2).gather(2, order.expand(*image.shape[:2], -1)).view(image.shape)


def _mix(bins: Tensor, own: Tensor, mirrored: Tensor) -> Tensor:
    return bins * own + bins.index_select(2, _mirrored_rows(bins.real, bins.shape[2])) * mirrored


def scale_modes(image: Tensor, gain: Tensor) -> Tensor:
    """Multiply the cosine modes by a gain that is laid out as they are."""
    size = image.shape[2:]
    fold, unfold = _orders(image, *size).unbind()
    phases = _phases(image, *size).unbind()
    modes = torch.view_as_real(_mix(torch.fft.rfft2(_reorder(image, fold)), *phases[:2]))
    bins = _mix(torch.view_as_complex((modes * gain).contiguous()), *phases[2:])
    return _reorder(torch.fft.irfft2(bins, size), unfold)


@constant
def mode_pairs(width: int) -> Tensor:
    """Which mode along x stands at each place, ``(W // 2 + 1, 2)``. There is no mode ``W``."""
    index = torch.arange(width // 2 + 1, device="cpu")
    return torch.stack([index, (width - index).clamp(max=width - 1)], 1)


@constant
def _symbols(height: int, width: int, centred: bool) -> Tensor:
    """What each coefficient adds to the modes down y, and then to the pairs across x."""
    across = _angles(width, width // 2 + 1)
    angles = torch.cat(
        [_angles(height, height), torch.stack([across, math.pi / 2 - across], 1).flatten()]
    )
    forward = 4 * angles.sin().square()
    difference = (2 * angles).sin().square() if centred else forward
    is_down = torch.arange(angles.shape[0], device="cpu") < height
    return torch.stack([difference * ~is_down, difference * is_down, forward, is_down.double()])


def _examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    residual, start = draw(2, batch, 1, height, width)
    yield residual, draw(batch, 4).abs() + 0.05, None, True
    yield residual, draw(1, 4).abs() + 0.05, start, False


@operator(like_first, _examples)
def precondition(
    residual: Tensor, coefficients: Tensor, start: Tensor | None, centred: bool
) -> Tensor:
    """``start + (a Dx'Dx + b Dy'Dy + c grad'grad + d)^-1 residual``, with mirrored borders.

    The coefficients are ``(B or 1, 4)``. ``Dx`` and ``Dy`` are central or forward differences.
    """
    height, width = residual.shape[2:]
    symbols = (coefficients.unsqueeze(2) * _symbols(residual, height, width, centred)).sum(1)
    down, across = symbols[:, None, :height, None, None], symbols[:, None, None, height:]
    step = scale_modes(residual, (down + across.unflatten(3, (-1, 2))).reciprocal())
    return step if start is None else start + step


@precondition.backward
def _precondition_backward(
    wanted: Sequence[bool], upstream: Tensor, residual: Tensor, coefficients: Tensor,
    start: Tensor | None, centred: bool,
) -> Sequence[Tensor | None]:  # fmt: skip
    if wanted[1]:
        arguments = (residual, coefficients, start, centred)
        return pull_back(precondition.reference, wanted, upstream, *arguments)
    return precondition(upstream, coefficients, None, centred), None, upstream
