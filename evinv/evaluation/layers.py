"""The building blocks that the recurrent networks share. Each takes its memory explicitly."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate


def _norm(width: int, batch_norm: bool) -> nn.Module:
    return nn.BatchNorm2d(width) if batch_norm else nn.Identity()


class Convolution(nn.Module):
    """A padded convolution with optional batch normalisation, and no activation."""

    def __init__(
        self, inputs: int, outputs: int, kernel: int, stride: int = 1, batch_norm: bool = False
    ) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=not batch_norm)
        self.norm = _norm(outputs, batch_norm)

    def forward(self, features: Tensor) -> Tensor:
        return self.norm(self.conv(features))


class Upsampling(nn.Module):
    """Twice the resolution and half the channels, by a transposed or an interpolated 5x5."""

    def __init__(self, width: int, transposed: bool, batch_norm: bool) -> None:
        super().__init__()
        self.transposed = transposed
        self.conv = (
            nn.ConvTranspose2d(width, width // 2, 5, 2, 2, output_padding=1, bias=not batch_norm)
            if transposed
            else nn.Conv2d(width, width // 2, 5, padding=2, bias=not batch_norm)
        )
        self.norm = _norm(width // 2, batch_norm)

    def forward(self, features: Tensor) -> Tensor:
        if not self.transposed:
            features = interpolate(features, scale_factor=2, mode="bilinear", align_corners=False)
        return self.norm(self.conv(features)).relu()


class Residual(nn.Module):
    def __init__(self, width: int, batch_norm: bool = False) -> None:
        super().__init__()
        self.first = Convolution(width, width, 3, batch_norm=batch_norm)
        self.second = Convolution(width, width, 3, batch_norm=batch_norm)

    def forward(self, features: Tensor) -> Tensor:
        return (features + self.second(self.first(features).relu())).relu()


class LstmCell(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.gates = nn.Conv2d(2 * width, 4 * width, 3, padding=1)

    def forward(self, features: Tensor, memory: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        """The new output and cell from the old ones, which are ``()`` at the start."""
        output, cell = memory or (torch.zeros_like(features),) * 2
        admit, keep, emit, candidate = self.gates(torch.cat([features, output], 1)).chunk(4, 1)
        cell = keep.sigmoid() * cell + admit.sigmoid() * candidate.tanh()
        return emit.sigmoid() * cell.tanh(), cell


class GruCell(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.reset, self.update, self.out = (
            nn.Conv2d(2 * width, width, 3, padding=1) for _ in range(3)
        )

    def forward(self, features: Tensor, memory: Tensor | None) -> Tensor:
        memory = torch.zeros_like(features) if memory is None else memory
        both = torch.cat([features, memory], 1)
        candidate = self.out(torch.cat([features, memory * self.reset(both).sigmoid()], 1))
        return torch.lerp(memory, candidate.tanh(), self.update(both).sigmoid())
