"""From log brightness to an image in [0, 1]."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from evinv._tensors import at_least_float32, check_shape, constant

__all__ = ["ToneMap", "tone_levels", "tone_map"]

# The pixels, from dark to bright, are averaged in bands with these edges. The first band is black
# and the last white. A percentile would hang on a single pixel, and make the gradient jump.
_BANDS = (0.0, 0.015, 0.12, 0.35, 0.65, 0.88, 0.985, 1.0)
_FEWEST_SAMPLES = 8000  # Pixels that are looked at, where an image has so many.
_LEAST_RANGE = 0.02  # Less than this is rounding, and must not be stretched into a pattern.
# From an image's `histogram` to its shoulder and the logarithm of its width, both in units of its
# range. `python -m evinv.training tone` fits and prints them, from simulated scenes alone.
_CURVE = (
    (0.187, -0.731, -1.084, 0.878, 2.062, -0.477, 0.002),
    (-1.127, -0.386, 0.013, 0.476, 0.897, -1.216, -0.741),
)


@constant
def _band_weights(count: int) -> Tensor:
    """``(bands, count)``: takes sorted values to each band's mean."""
    edges = torch.tensor(_BANDS, dtype=torch.float64, device="cpu")[:, None] * count
    below = (edges - torch.arange(count, device="cpu")).clamp(0, 1)
    return below.diff(dim=0) / edges.diff(dim=0)


@constant
def _curve() -> Tensor:
    return torch.tensor(_CURVE, dtype=torch.float64, device="cpu")


def histogram(log_brightness: Tensor, contrast: float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
    """Each sample's black and its range, ``(B, 1)``, and ``(B, 6)`` numbers from 0 to 1.

    Those are where the inner bands lie in the range, and how wide that is.
    """
    stride = math.isqrt(math.prod(log_brightness.shape[2:]) // _FEWEST_SAMPLES) or 1
    values = at_least_float32(log_brightness[..., ::stride, ::stride]).flatten(1).sort().values
    bands = (values.unsqueeze(1) * _band_weights(values, values.shape[1])).sum(2)
    low, inner, high = bands.split((1, len(_BANDS) - 3, 1), 1)
    extent = (high - low).clamp(min=_LEAST_RANGE)
    black = torch.add(low + high, extent, alpha=-1) / 2
    return black, extent, torch.cat([(inner - black) / extent, (extent / contrast).tanh()], 1)


def fitted_levels(black: Tensor, extent: Tensor, shape: Tensor, curve: Tensor) -> Tensor:
    """:func:`tone_levels` from a :func:`histogram` and ``(2, 7)`` coefficients."""
    shoulder, width = ((shape.unsqueeze(1) * curve[:, :-1]).sum(2) + curve[:, -1]).split(1, 1)
    ends = [black, black + extent, torch.addcmul(black, extent, shoulder), extent * width.exp()]
    return torch.cat(ends, 1)


def tone_levels(log_brightness: Tensor, contrast: float = 1.0) -> Tensor:
    """Each sample's tone curve, ``(B, 4)``, in units of log brightness.

    The columns are black and white, beyond which about 0.6% of the pixels lie each, then the
    shoulder and the width of the curve. The true contrast threshold is rarely known, so these two
    follow the image's histogram: a bright wall with a few dark marks stays bright.

    Args:
        contrast: The factor by which the image's contrast is known to be overstated.
    """
    check_shape("log_brightness", log_brightness, "B", "C", "H", "W")
    black, extent, shape = histogram(log_brightness, contrast)
    return fitted_levels(black, extent, shape, _curve(shape)).to(log_brightness.dtype)


def tone_map(
    log_brightness: Tensor, levels: Tensor | None = None, exponentiate: bool = True
) -> Tensor:
    """Brightness, stretched so that black and white become 0 and 1.

    The curve is ``I / (1 + I)`` with ``I = exp((l - shoulder) / width)``: an exponential that
    rolls off in the highlights, as a camera's does, so one bright spot cannot darken the rest.

    Args:
        log_brightness: ``(B, C, H, W)``.
        levels: ``(B, 4)``; by default :func:`tone_levels`.
        exponentiate: If False, the logarithm itself is stretched.

    >>> tone_map(torch.tensor([[[[1.0, 2.0, 5.0]]]]), exponentiate=False)
    tensor([[[[0.0000, 0.2500, 1.0000]]]])
    """
    levels = tone_levels(log_brightness) if levels is None else levels
    check_shape("levels", levels, len(log_brightness), 4)
    ends, shoulder, width = levels[:, :, None, None].split((2, 1, 1), 1)
    shown = log_brightness
    if exponentiate:
        shown, ends = (((values - shoulder) / width).sigmoid() for values in (shown, ends))
    black, white = ends.split(1, 1)
    return ((shown - black) / (white - black)).clamp(0, 1)


class ToneMap(nn.Module):
    """:func:`tone_map` as a module."""

    def __init__(self, exponentiate: bool = True) -> None:
        super().__init__()
        self.exponentiate = exponentiate

    def forward(self, log_brightness: Tensor, levels: Tensor | None = None) -> Tensor:
        return tone_map(log_brightness, levels, self.exponentiate)
