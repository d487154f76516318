"""A loss for log brightness that is known only up to an offset, and roughly up to a gain."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from evinv._tensors import check_shape
from evinv.operators.gradient import gradient

_OCTAVES = 4
_PERCEPTUAL = 1.2


def reconstruction_loss(log_brightness: Tensor, truth: Tensor) -> Tensor:
    """The mean error of ``(B, 1, H, W)`` log brightness, for images of 16x16 pixels or more.

    Three terms judge the images as displayed: their squared error, their structural
    dissimilarity, and the difference in how much fine detail they hold, so that smoothing is not
    the safe answer. The fourth, on the slopes of the logarithm, keeps its units, and gives a far
    steadier gradient than the few large errors that rule the others.

    >>> truth = torch.rand(1, 1, 16, 16)
    >>> bool(reconstruction_loss(truth + 3, truth) < 1e-4)
    True
    """
    check_shape("log_brightness", log_brightness, "B", 1, "H", "W")
    check_shape("truth", truth, *log_brightness.shape)
    shown, wanted = _display(log_brightness), _display(truth)
    detail = (fine_detail(shown) - fine_detail(wanted)).abs().mean()
    displayed = 1.5 * _root_mean_square(shown - wanted) + 1 - _similarity(shown, wanted)
    return displayed + 2 * detail + 3 * slope_error(log_brightness - truth)


def prior_loss(
    log_brightness: Tensor,
    truth: Tensor,
    perceptual: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> Tensor:
    """:func:`reconstruction_loss` with more weight on coarse levels, and a perceptual distance."""
    shown, wanted = _display(log_brightness), _display(truth)
    loss = reconstruction_loss(log_brightness, truth) + 1.5 * _root_mean_square(shown - wanted)
    return loss if perceptual is None else loss + _PERCEPTUAL * perceptual(shown, wanted).mean()


def slope_error(difference: Tensor) -> Tensor:
    """The size of an error image's slopes, averaged over four octaves."""
    total = _root_mean_square(gradient(difference))
    for _ in range(_OCTAVES - 1):
        difference = avg_pool2d(difference, 2)
        total = total + _root_mean_square(gradient(difference))
    return total / _OCTAVES


def _root_mean_square(error: Tensor) -> Tensor:
    """The root keeps the hopeless samples from drowning out the rest."""
    return (error.square().mean((1, 2, 3)) + 0.01**2).sqrt().mean() - 0.01


def _display(log_brightness: Tensor) -> Tensor:
    """A tone curve like the one for display, without the percentiles, whose gradient is noisy."""
    centred = log_brightness - log_brightness.mean((2, 3), keepdim=True)
    deviation = (centred.square().mean((2, 3), keepdim=True) + 1e-6).sqrt()
    return 1.15 * (centred / (0.2 + 0.55 * deviation) - 0.9).sigmoid()


def _local_mean(planes: Tensor) -> Tensor:
    """Close to a Gaussian window of sigma 1.5, at every second pixel."""
    for dim in (2, 3):
        pairs = planes.narrow(dim, 0, planes.shape[dim] // 2 * 2).unflatten(dim, (-1, 2))
        planes = torch.add(*pairs.unbind(dim + 1))
        before, middle, after = (planes.narrow(dim, k, planes.shape[dim] - 2) for k in range(3))
        planes = torch.add(before + after, middle, alpha=2)
    return planes / 64


def _similarity(a: Tensor, b: Tensor) -> Tensor:
    """SSIM on a coarser lattice, which costs a tenth of the full one."""
    moments = _local_mean(torch.cat([a, b, a * a + b * b, a * b], 1))
    mean_a, mean_b, squares, product = moments.unbind(1)
    cross, energy = mean_a * mean_b, mean_a.square() + mean_b.square()
    luminance = (2 * cross + 1e-3) / (energy + 1e-3)
    return (luminance * (2 * (product - cross) + 9e-4) / (squares - energy + 9e-4)).mean()


def fine_detail(image: Tensor) -> Tensor:
    """The root mean square of each slope over tiles of 4x4 pixels."""
    return (avg_pool2d(gradient(image).square(), 4) + 1e-5).sqrt()
