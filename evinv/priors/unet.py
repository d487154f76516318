"""The small U-Net behind evinv's own networks, and the files that hold their weights."""

from __future__ import annotations

import os
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, glu, interpolate, layer_norm, pad, pixel_shuffle

from evinv._tensors import is_real
from evinv.checkpoints import read_weights
from evinv.errors import InputError

SHIPPED = Path(__file__).parents[1] / "weights"
_FORMAT = 1


class _Convolution(nn.Conv2d):
    """Follows its input's device and dtype, as every other stage does."""

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self.weight = nn.Parameter(self.weight.detach().to(memory_format=torch.channels_last))

    def forward(self, features: Tensor) -> Tensor:
        assert self.bias is not None
        weight, bias = self.weight.to(features), self.bias.to(features)
        return conv2d(features, weight, bias, self.stride, self.padding)


class _Block(nn.Module):
    """A residual step with a gate, so that one layer can multiply a slope by a direction."""

    def __init__(self, width: int, kernel: int) -> None:
        super().__init__()
        self.mix = _Convolution(width, width, 3, padding=1)
        self.merge = _Convolution(width // 2, width, kernel, padding=kernel // 2)

    def forward(self, features: Tensor) -> Tensor:
        # Each pixel is normalised on its own, so the result does not depend on the image's size.
        normal = layer_norm(features.movedim(1, -1), features.shape[1:2], eps=1e-2)
        gated = glu(self.mix(normal.movedim(-1, 1)).movedim(1, -1))
        return features + self.merge(gated.movedim(-1, 1))


class UNet(nn.Module):
    """Maps ``(B, inputs, H, W)`` of any size to ``(B, outputs, H, W)``. It starts out as zero.

    All its work is done at half resolution and below, where a wide view is cheap.

    Args:
        widths: The channels at 1/2, 1/4, ... of the resolution.
        whole: Tell the coarsest level the mean of its features, so that it sees all of any image.
    """

    def __init__(
        self, inputs: int, outputs: int, widths: Sequence[int], whole: bool = False
    ) -> None:
        super().__init__()
        self.stem = _Convolution(inputs, widths[0], 4, stride=2, padding=1)
        kernels = [1] + [3] * (len(widths) - 1)
        self.encoders = nn.ModuleList(map(_Block, widths, kernels))
        self.decoders = nn.ModuleList(map(_Block, widths, kernels))
        self.downs = nn.ModuleList(_Convolution(a, b, 2, stride=2) for a, b in pairwise(widths))
        self.ups = nn.ModuleList(_Convolution(b, a, 1) for a, b in pairwise(widths))
        self.overview = _Convolution(widths[-1], widths[-1], 1) if whole else None
        self.head = _Convolution(widths[0], 4 * outputs, 3, padding=1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, planes: Tensor) -> Tensor:
        height, width = planes.shape[-2:]
        multiple = 2 ** len(self.encoders)
        if height % multiple or width % multiple:
            planes = pad(planes, (0, -width % multiple, 0, -height % multiple), mode="replicate")
        features = self.stem(planes.movedim(1, -1).contiguous().movedim(-1, 1))  # Channels last.
        skips = [self.encoders[0](features)]
        for down, encoder in zip(self.downs, self.encoders[1:], strict=True):
            skips.append(encoder(down(skips[-1])))
        features = skips.pop()
        if self.overview is not None:
            features = features + self.overview(features.mean((2, 3), keepdim=True))
        features = self.decoders[-1](features)
        for up, decoder in zip(self.ups[::-1], self.decoders[-2::-1], strict=True):
            coarse = interpolate(up(features), scale_factor=2, mode="bilinear")
            features = decoder(skips.pop() + coarse)
        return pixel_shuffle(self.head(features), 2)[..., :height, :width].contiguous()


def save_weights(module: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a module's weights in half precision. A reader never sees half a file."""
    state = {name: value.half().contiguous() for name, value in module.state_dict().items()}
    partial = Path(f"{path}.partial")
    torch.save({"format": _FORMAT, "state_dict": state}, partial)
    partial.replace(path)


def load_weights(module: nn.Module, path: str | os.PathLike[str], keep: Sequence[str] = ()) -> None:
    """Fill a module from a file of :func:`save_weights`, but for the entries in ``keep``."""
    if not is_real(next(module.parameters())):  # Built on `meta`, or of fake tensors.
        return
    name = type(module).__name__
    weights = read_weights(path, name, "a fresh installation, or `python -m evinv.training`")
    kept = {key: value for key, value in module.state_dict().items() if key in keep}
    try:
        module.load_state_dict(weights | kept)
    except RuntimeError as error:
        raise InputError(f"{path} does not hold the weights of a {name}") from error
