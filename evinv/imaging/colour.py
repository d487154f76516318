"""Events behind a Bayer filter, as three sparse sensors that watch one scene."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from evinv._tensors import check_choice, check_shape, constant, pixel_grid
from evinv.events import Events
from evinv.settings import BAYER_PATTERNS

__all__ = ["bayer_weights", "split_colours", "white_balance"]


@constant
def _luma_weights() -> Tensor:
    """kornia's own, kept on the device: its older versions copy them there in every call."""
    return torch.tensor([0.299, 0.587, 0.114], dtype=torch.float64, device="cpu")


def luma(image: Tensor) -> Tensor:
    """``(..., 1, H, W)`` from grey or RGB."""
    if image.shape[-3] == 1:
        return image
    from kornia.color import rgb_to_grayscale  # Slow to import, and grey images never need it.

    return rgb_to_grayscale(image, _luma_weights(image))


def _weights_at(x: Tensor, y: Tensor, pattern: str) -> Tensor:
    """For each colour, in a new dimension 1: 0 under other filters, else the area it stands for."""
    check_choice("bayer", pattern, BAYER_PATTERNS)
    site = x.detach().round() % 2 + 2 * (y.detach().round() % 2)
    planes = []
    for colour in "RGB":
        own = [(site == index).to(x.dtype) for index in range(4) if pattern[index] == colour]
        planes.append(sum(own[1:], own[0]) * (4 / len(own)))
    return torch.stack(planes, 1)


def bayer_weights(size: tuple[int, int], pattern: str, like: Tensor) -> Tensor:
    """``(3, H, W)``: how much each pixel counts for red, green and blue; 1 on average.

    ``pattern`` names the top left 2x2 pixels, row by row.

    >>> bayer_weights((2, 2), "RGGB", torch.zeros(())).flatten(1)
    tensor([[4., 0., 0., 0.],
            [0., 2., 2., 0.],
            [0., 0., 0., 4.]])
    """
    x, y = pixel_grid(size, like).unbind(1)
    return _weights_at(x, y, pattern)[0]


def split_colours(events: Events, pattern: str) -> Events:
    """A batch of ``3 B`` packets: each packet's red, green and blue events in turn.

    They keep their places on the full grid, which super-resolves each colour by 2.
    """
    events = events.batched()
    weight = _weights_at(events.x, events.y, pattern).flatten(0, 1)
    tripled = events.repeat_packets(3)
    return tripled.replace(weight=weight if tripled.weight is None else weight * tripled.weight)


def white_balance(log_brightness: Tensor, gains: Tensor | None = None) -> Tensor:
    """Shift ``(B, 3, H, W)`` channels so that the scene averages to grey.

    Events give each channel up to a constant only, so the scene's true average is lost.

    Args:
        gains: Linear factors for red, green and blue, ``(3,)`` or ``(B, 3)``, applied afterwards.
    """
    check_shape("log_brightness", log_brightness, "B", 3, "H", "W")
    pixels = math.prod(log_brightness.shape[2:])
    level = log_brightness.logsumexp((2, 3), keepdim=True) - math.log(pixels)
    balanced = log_brightness - (level - level.mean(1, keepdim=True))
    return balanced if gains is None else balanced + gains.to(balanced).log().reshape(-1, 3, 1, 1)
