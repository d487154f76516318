"""Small motions, found by comparing new events with the image that is already known."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from evinv._tensors import dot, pixel_grid
from evinv.fusion.belief import resample
from evinv.iwe import blur
from evinv.operators.gradient import centred_gradient

# Damping of the shift and of the four affine terms, relative to the image's gradient energy.
_SHIFT_DAMPING, _AFFINE_DAMPING = 0.02, 0.05
# Correlations at which a fit counts for nothing, and in full.
_CHANCE, _CLEAR = 0.3, 0.7
_FARTHEST_SHIFT = 4.0  # Sensor pixels for which an event sum is still linear in the shift.
_NOISE_BLUR = 1.5  # Sensor pixels over which an event sum is tested against noise.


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


def shift_from_sums(slopes: Tensor, event_sum: Tensor, scale: int) -> tuple[Tensor, Tensor]:
    """The translation ``(B, 2, 1, 1)`` for which ``event_sum = -shift . slopes`` fits best.

    It needs no timing, so it holds across stalls and reversals, for up to a few pixels. The second
    result is the correlation that it reaches.
    """
    columns, target = _shrink(slopes, 2 * scale), _shrink(event_sum, 2 * scale)
    fitted = _regress(columns, target, [0.05, 0.05])[:, :, None, None]
    agreement = _correlation((columns * fitted).sum(1, keepdim=True), target)
    limit = _FARTHEST_SHIFT * scale
    return -fitted.clamp(-limit, limit) * _credit(agreement), agreement


def significance(residual: Tensor, power: Tensor, scale: int) -> Tensor:
    """From 0 to 1 at each pixel: whether an event sum stands out from what noise would give.

    Args:
        residual: ``(B, 1, H, W)``.
        power: ``(B, 1, 1, 1)``: the squared steps of all events, per sensor pixel.
    """
    local = blur(residual - residual.mean((2, 3), keepdim=True), _NOISE_BLUR * scale).square()
    # Three deviations of the blurred sum, were all events independent.
    limit = 9 * power / (4 * math.pi * _NOISE_BLUR**2) + 1e-6
    gate = local.square() / (local.square() + limit.square())
    return (2 * blur(gate, scale)).clamp(max=1)
