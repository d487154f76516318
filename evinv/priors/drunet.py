"""DRUNet (Zhang et al. 2021), the denoiser of the paper's CNN prior."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from evinv._tensors import check_shape
from evinv.checkpoints import assign_weights, rename_weights, weight_shape
from evinv.errors import InputError

__all__ = ["DRUNet"]

_LEVELS = 3
_BLOCKS = 4
_PUBLISHED_NAMES = [
    (r"^m_down(\d)", r"down.level\1"),
    (r"^m_up(\d)", r"up.level\1"),
    (r"^m_", ""),
    (r"\.res\.0", ".first"),
    (r"\.res\.2", ".second"),
]


def noise_map(sigma: Tensor | float, like: Tensor) -> Tensor:
    """One noise level, or one per image, as a ``(B, 1, H, W)`` channel to go beside ``like``."""
    shape = (like.shape[0], 1, *like.shape[2:])
    if not isinstance(sigma, Tensor):
        return like.new_full(shape, sigma)
    if sigma.numel() not in (1, shape[0]):
        raise InputError(f"sigma must hold 1 or {shape[0]} values, not {sigma.numel()}")
    return sigma.to(like).reshape(-1, 1, 1, 1).expand(shape)


def pad_to_multiple(image: Tensor, multiple: int) -> Tensor:
    """Repeat the last row and column until both sides divide by ``multiple``."""
    height, width = image.shape[-2:]
    return pad(image, (0, -width % multiple, 0, -height % multiple), mode="replicate")


def _convolution(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _convolution(width, width), _convolution(width, width)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.second(self.first(features).relu())


def _blocks(width: int) -> list[nn.Module]:
    return [_Block(width) for _ in range(_BLOCKS)]


class DRUNet(nn.Module):
    """A residual U-Net without biases. Its weights are random: see ``load_denoiser``.

    Args:
        width: Channels at full resolution, doubled at each of three levels. 64 as published.

    >>> DRUNet(width=2)(torch.rand(1, 1, 9, 14), 0.1).shape
    torch.Size([1, 1, 9, 14])
    """

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.head = _convolution(2, width)
        self.down, self.up = nn.ModuleDict(), nn.ModuleDict()
        for level in range(1, _LEVELS + 1):
            halve = nn.Conv2d(width, 2 * width, 2, stride=2, bias=False)
            double = nn.ConvTranspose2d(2 * width, width, 2, stride=2, bias=False)
            self.down[f"level{level}"] = nn.Sequential(*_blocks(width), halve)
            self.up[f"level{level}"] = nn.Sequential(double, *_blocks(width))
            width *= 2
        self.body = nn.Sequential(*_blocks(width))
        self.tail = _convolution(self.head.out_channels, 1)

    @classmethod
    def from_published(cls, weights: Mapping[str, Tensor]) -> DRUNet:
        """The frozen network for a state dict in the layout of ``drunet_gray.pth``."""
        width, inputs, *_ = weight_shape(weights, "m_head.weight", "DRUNet")
        if inputs != 2:
            raise InputError("this DRUNet is for colour images: use drunet_gray.pth")
        return assign_weights(cls(width), rename_weights(weights, _PUBLISHED_NAMES), "DRUNet")

    def forward(self, image: Tensor, sigma: Tensor | float) -> Tensor:
        """Denoise ``(B, 1, H, W)`` images in [0, 1]. ``sigma`` is one level, or ``(B,)``."""
        check_shape("image", image, "B", 1, "H", "W")
        padded = pad_to_multiple(image, 2**_LEVELS)
        skips = [self.head(torch.cat([padded, noise_map(sigma, padded)], 1))]
        for level in self.down.values():
            skips.append(level(skips[-1]))
        features = self.body(skips[-1])
        for level in reversed(list(self.up.values())):
            features = level(features + skips.pop())
        return self.tail(features + skips.pop())[..., : image.shape[2], : image.shape[3]]
