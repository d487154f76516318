"""Small motions, found by comparing new events with the image that is already known."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from evinv._tensors import dot, pixel_grid
from evinv.iwe import blur, upsample
from evinv.operators.gradient import centred_gradient, gradient
from evinv.video.belief import mean_gradient, outer
from evinv.video.resampling import resample

# Damping of the shift and of the four affine terms, relative to the image's gradient energy.
_SHIFT_DAMPING, _AFFINE_DAMPING = 0.02, 0.05
# Correlations at which a fit counts for nothing, and in full.
_CHANCE, _CLEAR = 0.3, 0.7
_SURPRISE_FINE, _SURPRISE_BLUR = 0.8, 1.5  # Blurs of the images, and of their squared difference.
# The squared difference that is no surprise: per event, per squared height, and in any case.
_NOISE, _MISFIT, _FLOOR = 0.05, 0.1, 0.02
_SMOOTH_STRAIN, _TEAR_BLUR = 0.2, 1.5  # What roll and zoom explain; sensor pixels.
_FARTHEST_SHIFT = 4.0  # Sensor pixels for which an event sum is still linear in the shift.
# Regions are judged over so many tiles of 8 pixels, with this share of the whole image's evidence.
_SUPPORT_BLUR, _SUPPORT_SHARED = 2.0, 0.3
_LOCAL_BLUR, _LOCAL_DAMPING = 3.0, 0.3  # In tiles of 4 pixels; relative to the gradient energy.


def _shrink(image: Tensor, factor: int) -> Tensor:
    factor = max(1, min(factor, min(image.shape[2:]) // 8))
    return blur(avg_pool2d(image, factor), 0.6)


def _regress(columns: Tensor, target: Tensor, damping: list[float]) -> Tensor:
    """Damped least squares of ``(B, 1, H, W)`` on ``(B, K, H, W)``; the first two set the scale."""
    columns = columns.flatten(2)
    normal = columns @ columns.mT
    energy = normal[:, 0, 0] + normal[:, 1, 1]
    diagonal = torch.stack([energy * share + 1e-4 for share in damping], 1)
    moments = columns @ target.flatten(2).mT
    return torch.linalg.solve_ex(normal + diagonal.diag_embed(), moments).result[..., 0]


def _affine_field(parameters: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """The ``(B, 2, H, W)`` field of six parameters, and the centred coordinates that it uses."""
    height, width = like.shape[2:]
    grid = pixel_grid((height, width), like)
    coordinates = (grid - grid.flip(2, 3)) / max(height, width)
    shift, by_x, by_y = parameters[:, :, None, None].split(2, 1)
    return shift + by_x * coordinates[:, :1] + by_y * coordinates[:, 1:], coordinates


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    first, second = (image - image.mean((2, 3), keepdim=True) for image in (first, second))
    return dot(first, second) * (dot(first, first) * dot(second, second) + 1e-12).rsqrt()


def _credit(agreement: Tensor) -> Tensor:
    return ((agreement - _CHANCE) / (_CLEAR - _CHANCE)).clamp(0, 1)


def register(predicted: Tensor, observed: Tensor, scale: int) -> tuple[Tensor, Tensor]:
    """The affine displacement that moves a predicted IWE on to the observed one.

    It takes out the drift of chained motion estimates, and what a reversal left unaccounted.

    Returns:
        ``(B, 2, H, W)``, zero if the two are not alike, and their correlation ``(B, 1, 1, 1)``.
    """
    parameters = predicted.new_zeros(len(predicted), 6)
    damping = [_SHIFT_DAMPING] * 2 + [_AFFINE_DAMPING] * 4 + [1e-6]
    for factor in (4 * scale, 2 * scale):
        source, target = _shrink(predicted, factor), _shrink(observed, factor)
        pixel = predicted.shape[3] // source.shape[3]
        for _ in range(2):
            field, coordinates = _affine_field(parameters / pixel, source)
            moved = resample(source, field)
            slopes = centred_gradient(moved)
            by_x, by_y = slopes * coordinates[:, :1], slopes * coordinates[:, 1:]
            # The last column absorbs a difference in contrast.
            step = _regress(torch.cat([slopes, by_x, by_y, moved], 1), moved - target, damping)
            parameters = parameters + step[:, :6].clamp(-1, 1) * pixel
    agreement = _correlation(moved, target)
    return _affine_field(parameters, predicted)[0] * _credit(agreement), agreement


def shift_from_sums(slopes: Tensor, event_sum: Tensor, scale: int) -> Tensor:
    """The translation ``(B, 2, 1, 1)`` for which ``event_sum = -shift . slopes`` fits best.

    It needs no timing, so it holds across stalls and reversals, for up to a few pixels. It is zero
    if the two are not alike.
    """
    columns, target = _shrink(torch.cat([slopes, event_sum], 1), 2 * scale).split(2, 1)
    fitted = _regress(columns, target, [0.05, 0.05])[:, :, None, None]
    agreement = _correlation((columns * fitted).sum(1, keepdim=True), target)
    limit = _FARTHEST_SHIFT * scale
    return -fitted.clamp(-limit, limit) * _credit(agreement)


def support(predicted: Tensor, observed: Tensor, unknown: Tensor, scale: int) -> Tensor:
    """``(B, 1, H, W)`` from -1 to 1: whether the belief's prediction speaks for a region's flow.

    It is 0 where the belief knows too little to tell.
    """
    first, second = blur(torch.cat([predicted, observed], 1), scale).split(1, 1)
    planes = torch.cat([first * second, first * first, second * second * unknown], 1)
    sums = blur(avg_pool2d(planes, 8 * scale, ceil_mode=True), _SUPPORT_BLUR)
    both, own, rest = (sums + _SUPPORT_SHARED * sums.mean((2, 3), keepdim=True)).split(1, 1)
    verdict = ((2 * both - own) / (own + rest + 1e-6)).clamp(-1, 1)
    return upsample(verdict, 8 * scale)[..., : observed.shape[2], : observed.shape[3]]


def _nearby(planes: Tensor, scale: int) -> Tensor:
    """Means over a few pixels around, on a grid of every other sensor pixel."""
    return blur(avg_pool2d(planes, 2 * scale, ceil_mode=True), _SURPRISE_BLUR)


def surprise(
    predicted: Tensor, observed: Tensor, unknown: Tensor, step: Tensor, scale: int
) -> Tensor:
    """``(B, 1, H, W)``: by how many times an IWE differs from its prediction more than it should.

    It is 0 where noise and a small misfit explain the difference, and large where something was
    covered, uncovered or moved unseen. ``step`` is the contrast threshold, ``(B, 1, 1, 1)``.
    """
    both = blur(torch.cat([predicted, observed], 1), _SURPRISE_FINE * scale)
    error = both.diff(dim=1).square()
    allowed = (_NOISE * step * both.abs() + _MISFIT * both.square()).sum(1, keepdim=True)
    allowed = allowed + 2 * unknown * both[:, 1:].square()
    error, allowed = _nearby(torch.cat([error, allowed], 1), scale).split(1, 1)
    excess = (error / (allowed + _FLOOR * step * step) - 1).relu()
    return upsample(excess, 2 * scale)[..., : observed.shape[2], : observed.shape[3]]


def tear(displacement: Tensor, scale: int) -> Tensor:
    """``(B, 1, H, W)``: how far layers slide over each other, so that points hide or appear."""
    strain = gradient(displacement[:, :1]).abs() + gradient(displacement[:, 1:]).abs()
    return blur((strain.sum(1, keepdim=True) - _SMOOTH_STRAIN).relu(), _TEAR_BLUR * scale)


def local_shift(predicted: Tensor, observed: Tensor, scale: int) -> Tensor:
    """``(B, 2, H, W)``: the small displacement by which each region's prediction is still off."""
    first, second = blur(torch.cat([predicted, observed], 1), scale).split(1, 1)
    slopes = centred_gradient(first + second) / 2
    planes = torch.cat([outer(slopes, slopes), slopes * (first - second)], 1)
    sums = blur(avg_pool2d(planes, 4 * scale, ceil_mode=True), _LOCAL_BLUR)
    energy = sums[:, :1] + sums[:, 2:3]
    shift = mean_gradient(
        sums, _LOCAL_DAMPING * (energy + energy.mean((2, 3), keepdim=True)) + 1e-6
    )
    return upsample(shift, 4 * scale)[..., : observed.shape[2], : observed.shape[3]]
