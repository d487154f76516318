"""Small motions, found by comparing new events with the image that is already known."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from evinv._ops.pointwise import each, matrices, planes, pointwise, shares
from evinv._ops.resampling import resample
from evinv._ops.scaling import enlarge, shrink
from evinv._tensors import constant, is_all, pixel_grid
from evinv.imaging.equations import mean_gradient, outer
from evinv.imaging.grid import blur
from evinv.operators.gradient import centred_gradient

# Damping of the shift and of the four affine terms, relative to the image's gradient energy.
_SHIFT_DAMPING, _AFFINE_DAMPING = 0.02, 0.05
_SUM_DAMPING = 0.05  # The same for a shift that is fitted to an event sum.
# Correlations at which a fit counts for nothing, and in full.
_CHANCE, _CLEAR = 0.3, 0.7
_SURPRISE_FINE, _SURPRISE_BLUR = 0.8, 1.5  # Blurs of the images, and of their squared difference.
# The squared difference that is no surprise: per event, per squared height, and in any case.
_NOISE, _MISFIT, _FLOOR = 0.05, 0.1, 0.02
_FARTHEST_SHIFT = 4.0  # Sensor pixels for which an event sum is still linear in the shift.
# Regions are judged over so many tiles of 8 pixels, with this share of the whole image's evidence.
_SUPPORT_BLUR, _SUPPORT_SHARED = 2.0, 0.3
_SILENT = 0.2  # Below this share of the mean activity a region begins to count as silent.
_LOCAL_BLUR, _LOCAL_DAMPING = 3.0, 0.3  # In tiles of 4 pixels; relative to the gradient energy.


def _coarse(image: Tensor, factor: int) -> Tensor:
    height, width = image.shape[2:]
    factor = max(1, min(factor, min(height, width) // 8))
    return blur(shrink(image, factor, height // factor, width // factor), 0.6)


def _around(planes: Tensor, side: int, sigma: float) -> Tensor:
    """Means over tiles that cover the image, blurred by ``sigma`` tiles."""
    return blur(
        shrink(planes, side, -(-planes.shape[2] // side), -(-planes.shape[3] // side)), sigma
    )


def _at_pixels(tiles: Tensor, side: int, like: Tensor) -> Tensor:
    return enlarge(tiles, side, like.shape[2], like.shape[3], False)


def _products(columns: Tensor) -> Tensor:
    """``(B, K, K)``: the inner products of ``(B, K, H, W)``."""
    columns = columns.flatten(2)
    return columns @ columns.mT


def _credit(agreement: Tensor) -> Tensor:
    return ((agreement - _CHANCE) / (_CLEAR - _CHANCE)).clamp(0, 1)


@constant
def _centred(height: int, width: int) -> Tensor:
    """Coordinates from -1 to 1 along the longer side."""
    grid = pixel_grid((height, width), torch.empty(0, dtype=torch.float64, device="cpu"))
    return (grid - grid.flip(2, 3)) / max(height, width)


@constant
def _damping() -> Tensor:
    diagonal = [_SHIFT_DAMPING] * 2 + [_AFFINE_DAMPING] * 4 + [1e-6]
    return torch.stack([torch.tensor(v, device="cpu").diag() for v in (diagonal, [1e-4] * 7)])


@pointwise(each(6), planes(2), 0.5)
def affine_field(parameters: Tensor, place: Tensor, gain: float) -> Tensor:
    shift, by_x, by_y = (parameters * gain).split(2, 1)
    return shift + by_x * place[:, :1] + by_y * place[:, 1:]


@pointwise(planes(2), planes(2), planes(), planes())
def affine_columns(slopes: Tensor, place: Tensor, moved: Tensor, target: Tensor) -> Tensor:
    """One for each parameter, one that absorbs a difference in contrast, and the residual."""
    return torch.cat(
        [slopes, slopes * place[:, :1], slopes * place[:, 1:], moved, moved - target], 1
    )


@pointwise(each(6), each(6), 2.0)
def stepped(parameters: Tensor, step: Tensor, pixel: float) -> Tensor:
    """A step holds for one coarse ``pixel`` at most."""
    return parameters + step.clamp(-1, 1) * pixel


@pointwise(each(6), each(4))
def credited(parameters: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
    """A fit as far as it counts, and the correlation, from the inner products of two images."""
    agreement = sums[:, 1:2] * (sums[:, :1] * sums[:, 3:] + 1e-12).rsqrt()
    return parameters * _credit(agreement), agreement


def register(predicted: Tensor, observed: Tensor, scale: int) -> tuple[Tensor, Tensor]:
    """The affine displacement that moves a predicted IWE on to the observed one.

    It takes out the drift of chained motion estimates, and what a reversal left unaccounted.

    Returns:
        ``(B, 2, H, W)``, zero if the two are not alike, and their correlation ``(B, 1, 1, 1)``.
    """
    parameters, (damping, floor) = predicted.new_zeros(len(predicted), 6, 1, 1), _damping(predicted)
    both = torch.cat([predicted, observed], 1)
    for factor in (4 * scale, 2 * scale):
        source, target = _coarse(both, factor).split(1, 1)
        pixel, place = both.shape[3] // source.shape[3], _centred(source, *source.shape[2:])
        for _ in range(2):
            moved = resample(source, affine_field(parameters, place, 1 / pixel), 1)
            sums = _products(affine_columns(centred_gradient(moved), place, moved, target))
            normal = sums[:, :7, :7] + torch.addcmul(
                floor, sums[:, :1, :1] + sums[:, 1:2, 1:2], damping
            )
            step = torch.linalg.solve_ex(normal, sums[:, :7, 7:]).result
            parameters = stepped(parameters, step[:, :6, None], float(pixel))
    pair = torch.cat([moved, target], 1)
    sums = _products(pair - pair.mean((2, 3), keepdim=True)).view(-1, 4, 1, 1)
    parameters, agreement = credited(parameters, sums)
    return affine_field(parameters, _centred(both, *both.shape[2:]), 1.0), agreement


def _example_products(draw: Callable[..., Tensor], batch: int, *size: int) -> Tensor:
    columns = draw(batch, 3, *size) + draw(batch, 1, *size)
    return _products(columns).view(-1, 9, 1, 1) + torch.eye(3, device="cpu").view(9, 1, 1)


@pointwise(_example_products, each(3), 0.5, 0.2)
def fitted_shift(sums: Tensor, means: Tensor, count: float, limit: float) -> Tensor:
    """From the inner products of two slopes and an event sum, and their means over ``count``."""
    xx, xy, x, _, yy, y, _, _, own = sums.split(1, 1)
    fitted = mean_gradient(torch.cat([xx, xy, yy, x, y], 1), _SUM_DAMPING * (xx + yy) + 1e-4)
    (u, v), mean = fitted.split(1, 1), means[:, 2:]
    level = (fitted * means[:, :2]).sum(1, keepdim=True)
    explained = (u * u * xx + 2 * u * v * xy + v * v * yy - count * level * level).relu()
    spread = (explained * (own - count * mean * mean).relu() + 1e-12).rsqrt()
    return -fitted.clamp(-limit, limit) * _credit((u * x + v * y - count * level * mean) * spread)


def shift_from_sums(slopes_and_sum: Tensor, scale: int) -> Tensor:
    """The translation ``(B, 2, 1, 1)`` for which ``event_sum = -shift . slopes`` fits best.

    It needs no timing, so it holds across stalls and reversals, for up to a few pixels. It is zero
    if the two are not alike.
    """
    coarse = _coarse(slopes_and_sum, 2 * scale)
    sums, means = _products(coarse).view(-1, 9, 1, 1), coarse.mean((2, 3), keepdim=True)
    return fitted_shift(sums, means, coarse.shape[2] * coarse.shape[3], _FARTHEST_SHIFT * scale)


@pointwise(planes(), planes(), shares())
def support_products(predicted: Tensor, observed: Tensor, unknown: Tensor) -> Tensor:
    return torch.cat([predicted * observed, predicted.square(), observed.square() * unknown], 1)


@pointwise(shares(3), each(3))
def foretold_share(sums: Tensor, means: Tensor) -> Tensor:
    both, own, rest = (sums + _SUPPORT_SHARED * means).split(1, 1)
    return ((2 * both - own) / (own + rest + 1e-6)).clamp(-1, 1)


def support(predicted: Tensor, observed: Tensor, unknown: Tensor, scale: int) -> Tensor:
    """``(B, 1, H, W)`` from -1 to 1: whether the belief's prediction speaks for a region's flow.

    It is 0 where the belief knows too little to tell.
    """
    products = support_products(blur(predicted, scale), blur(observed, scale), unknown)
    sums = _around(products, 8 * scale, _SUPPORT_BLUR)
    return _at_pixels(foretold_share(sums, sums.mean((2, 3), keepdim=True)), 8 * scale, observed)


@pointwise(shares(), each(), each())
def tile_credence(activity: Tensor, usual: Tensor, believed: Tensor) -> Tensor:
    heard = (activity / (_SILENT * usual + 1e-12)).clamp(max=1)
    return 1 - (1 - heard) * (1 - believed)


def credence(event_sum: Tensor, believed: Tensor, scale: int) -> Tensor:
    """A factor on each pixel's trust that is 1 among events, and ``believed`` in silence.

    A silent region is blank if the camera moves, and unseen if it rests. So a doubtful motion, such
    as one fitted to scattered sparks, must not claim to have seen it.
    """
    if is_all(believed, 1):
        return believed
    activity = _around(event_sum.abs(), 8 * scale, _SUPPORT_BLUR)
    tiles = tile_credence(activity, activity.mean((2, 3), keepdim=True), believed)
    return _at_pixels(tiles, 8 * scale, event_sum)


@pointwise(planes(), planes(), shares(), each())
def misfit(predicted: Tensor, observed: Tensor, unknown: Tensor, step: Tensor) -> Tensor:
    """The squared difference, and how much of it is no surprise."""
    both = torch.cat([predicted, observed], 1)
    allowed = (_NOISE * step * both.abs() + _MISFIT * both.square()).sum(1, keepdim=True)
    allowed = allowed + 2 * unknown * observed.square() + _FLOOR * step * step
    return torch.cat([(observed - predicted).square(), allowed], 1)


@pointwise(shares(2))
def excess_misfit(sums: Tensor) -> Tensor:
    return (sums[:, :1] / sums[:, 1:] - 1).relu()


def surprise(
    predicted: Tensor, observed: Tensor, unknown: Tensor, step: Tensor, scale: int
) -> Tensor:
    """``(B, 1, H, W)``: by how many times an IWE differs from its prediction more than it should.

    It is 0 where noise and a small misfit explain the difference, and large where something was
    covered, uncovered or moved unseen. ``step`` is the contrast threshold, ``(B, 1, 1, 1)``.
    """
    first, second = (blur(image, _SURPRISE_FINE * scale) for image in (predicted, observed))
    sums = _around(misfit(first, second, unknown, step), 2 * scale, _SURPRISE_BLUR)
    return _at_pixels(excess_misfit(sums), 2 * scale, observed)


@pointwise(planes(2), planes(), planes())
def shift_products(doubled: Tensor, predicted: Tensor, observed: Tensor) -> Tensor:
    slopes = doubled / 2
    return torch.cat([outer(slopes, slopes), slopes * (predicted - observed)], 1)


@pointwise(matrices(), each(5))
def damped_shift(sums: Tensor, means: Tensor) -> Tensor:
    total = sums + means
    return mean_gradient(sums, _LOCAL_DAMPING * (total[:, :1] + total[:, 2:3]) + 1e-6)


def local_shift(predicted: Tensor, observed: Tensor, scale: int) -> Tensor:
    """``(B, 2, H, W)``: the small displacement by which each region's prediction is still off."""
    first, second = blur(predicted, scale), blur(observed, scale)
    products = shift_products(centred_gradient(first + second), first, second)
    sums = _around(products, 4 * scale, _LOCAL_BLUR)
    return _at_pixels(damped_shift(sums, sums.mean((2, 3), keepdim=True)), 4 * scale, observed)
