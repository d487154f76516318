"""The filter's learned parts: a U-Net that tracks the flow, and a small network for the gains.

They work on cells of 4x4 pixels, and see nothing of the image but its innovations.
"""

from __future__ import annotations

import os
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, softplus

from evinv._tensors import constant
from evinv.priors.unet import SHIPPED, Block, Convolution, load_weights
from evinv.video.camera_flow import FIT_FEATURES
from evinv.video.innovations import FEATURES, SHIFTS

MEMORY = 16
CONTEXT = 13
_WIDTHS = (48, 64, 96)
_FLOW_OUTPUTS = SHIFTS + 6
# Of each of the gains, before its activation: an untrained filter is a plain one.
_START = (0.5, -3, 0, 3, 3, 0, 0, -3, 2)
_POSITIVE, _LINEAR = 3, 7
_BOUND = 15  # Of the linear gains in their units, so that no step can overshoot without limit.


@constant
def _start() -> Tensor:
    return torch.tensor(_START, device="cpu").view(1, -1, 1, 1)


@constant
def _units() -> Tensor:
    """Of the steepening, offset, slope, drift, and drift along the flow."""
    return torch.tensor([0.1, 0.1, 0.02, 0.02, 0.1, 0.1, 0.1], device="cpu").view(1, -1, 1, 1)


def _channels_last(*planes: Tensor) -> Tensor:
    return torch.cat(planes, 1).movedim(1, -1).contiguous().movedim(-1, 1)


class _Output(nn.Module):
    """It starts out as zero."""

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.head = Convolution(width, outputs, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor, like: Tensor) -> Tensor:
        return self.head(features).to(like.dtype).contiguous()


class FlowNetwork(nn.Module):
    """Weighs the shifts that the innovations offer, and spreads them to where nothing fired."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = Convolution(FEATURES + CONTEXT + MEMORY, _WIDTHS[0], 1)
        self.encoders = nn.ModuleList(map(Block, _WIDTHS, (1, 3, 3)))
        self.decoders = nn.ModuleList(map(Block, _WIDTHS, (1, 1, 3)))
        self.downs = nn.ModuleList(Convolution(a, b, 2, stride=2) for a, b in pairwise(_WIDTHS))
        self.ups = nn.ModuleList(Convolution(b, a, 1) for a, b in pairwise(_WIDTHS))
        self.flow = _Output(_WIDTHS[0], _FLOW_OUTPUTS)

    def forward(self, seen: Tensor, context: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The weights for :func:`corrected_flow`, and features for the gains."""
        (height, width), multiple = seen.shape[2:], 2 ** len(self.downs)
        features = self.stem(_channels_last(seen, context, memory))
        if height % multiple or width % multiple:
            features = pad(features, (0, -width % multiple, 0, -height % multiple))
        skips = [self.encoders[0](features)]
        for down, encoder in zip(self.downs, self.encoders[1:], strict=True):
            skips.append(encoder(down(skips[-1])))
        features = self.decoders[-1](skips.pop())
        for up, decoder in zip(self.ups[::-1], self.decoders[-2::-1], strict=True):
            coarse = interpolate(up(features), scale_factor=2, mode="bilinear")
            features = decoder(skips.pop() + coarse)
        features = features[..., :height, :width]
        return self.flow(features, seen), features


class GainNetwork(nn.Module):
    """Sees the innovations under the corrected flow, corrects it again, and sets the gains."""

    def __init__(self) -> None:
        super().__init__()
        width = _WIDTHS[0]
        self.stem = Convolution(FEATURES + CONTEXT + FIT_FEATURES, width, 1)
        self.blocks = nn.Sequential(Block(width, 1), Block(width, 1))
        self.sizes = (_FLOW_OUTPUTS, _POSITIVE, len(_START) - _POSITIVE, _LINEAR, 1, MEMORY, MEMORY)
        self.gains = _Output(width, sum(self.sizes))

    def forward(
        self, seen: Tensor, context: Tensor, memory: Tensor, features: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Weights for :func:`corrected_flow`, the gains, the flow's confidence, and the memory."""
        output = self.gains(self.blocks(features + self.stem(_channels_last(seen, context))), seen)
        weights, positive, shares, linear, sure, gate, new = output.split(self.sizes, 1)
        start = _start(output)
        gains = [
            softplus(torch.add(start[:, :_POSITIVE], positive, alpha=2)),
            torch.add(start[:, _POSITIVE:], shares, alpha=2).sigmoid(),
            (linear / _BOUND).tanh() * (_BOUND * _units(output)),
        ]
        memory = torch.lerp(memory, new.tanh(), gate.sigmoid())
        return weights, torch.cat(gains, 1), sure.sigmoid(), memory


class FilterNetworks(nn.Module):
    """Both networks.

    Args:
        weights: A file from ``python -m evinv.training filter``, or None for untrained ones.
    """

    def __init__(self, weights: str | os.PathLike[str] | None = SHIPPED / "filter.pt") -> None:
        super().__init__()
        self.flow, self.gains = FlowNetwork(), GainNetwork()
        if weights is not None:
            load_weights(self, weights)
