"""How well events, moved along some paths, foretell events that they have no noise in common with.

The pixels are split in two halves that interleave. The early events of one half give an image of
slopes, which should foretell the late events of the other, and the other way round. Noise is
independent between the halves and drops out of every product. The estimator's judgement and the
training loss both rest on this, so it is differentiable.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from evinv.iwe import blur, splat
from evinv.motion.packet import Packet
from evinv.motion.tiles import TileGrid

__all__ = [
    "Forecast",
    "cell_products",
    "finest_cell",
    "first_half",
    "fitting_half",
    "forecast",
    "regions",
]

_BLUR = 1.2  # Cells. It also removes the pattern by which the halves interleave.
_TILE_CELLS = 4


def regions(grid: TileGrid) -> TileGrid:
    """The tiles in which the motion on a sensor's grid is judged."""
    return TileGrid(grid.size, _TILE_CELLS * finest_cell(grid))


def finest_cell(grid: TileGrid, fast: bool = False) -> int:
    """Pixels per cell of the last images. Large sensors are not much sharper than small ones."""
    return max(1, TileGrid.for_sensor(grid.size).spacing // (16 if fast else 32))


def first_half(y: Tensor) -> Tensor:
    """1 for the events of one half, and 0 for those of the other."""
    # Whole rows, because sensors read a row at once, and its events share their error in time.
    return (y + 0.5).floor() % 2


def fitting_half(packet: Packet) -> Packet:
    """The events to which a free-form flow may be fitted, so that the others can judge it."""
    return replace(packet, weight=packet.weight * first_half(packet.y))


@dataclass(frozen=True)
class Forecast:
    """Sums over each tile of :func:`regions`, each ``(B, 1, rows, columns)``.

    Attributes:
        foretold: The energy of the slopes on which early and late events agree.
        missed: The energy by which they differ, beyond noise.
        variance: The squares of the products in ``missed``, which tell its noise.
    """

    foretold: Tensor
    missed: Tensor
    variance: Tensor

    def blend(self, other: Forecast, share: Tensor) -> Forecast:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Forecast(*(torch.lerp(own, theirs, share) for own, theirs in pairs))


def cell_products(packet: Packet, x: Tensor, y: Tensor, cell: int) -> tuple[Tensor, Tensor]:
    """What is foretold and what is missed, as in :class:`Forecast`, for each cell of the image.

    Args:
        x, y: ``(B, N)``: where the packet's events have been moved to.
        cell: Pixels along the side of a cell.
    """
    first = packet.weight * first_half(packet.y)
    halves = torch.stack([first, packet.weight - first], 1)
    votes = torch.cat([halves, halves * packet.phase[:, :1]], 1)
    size = ((packet.size[0] - 1) // cell + 2, (packet.size[1] - 1) // cell + 2)
    images = blur(splat(x / cell, y / cell, votes, size), _BLUR)
    across, down = images[..., :-1, :].diff(dim=3), images[..., :-1].diff(dim=2)
    products = torch.addcmul(across[:, ::2] * across[:, 1::2], down[:, ::2], down[:, 1::2])
    summed, missed = products.split(1, 1)
    return (summed - missed) / 2, missed


def forecast(packet: Packet, grid: TileGrid, nodes: Tensor | None) -> Forecast:
    """Predict each half from the other, along the paths of ``nodes``, or with None at rest."""
    x, y = (packet.x, packet.y) if nodes is None else grid.warp(nodes, packet)
    foretold, missed = cell_products(packet, x, y, finest_cell(grid))
    below, right = (
        count * _TILE_CELLS - _TILE_CELLS // 2 - length
        for count, length in zip(regions(grid).shape, missed.shape[-2:], strict=True)
    )
    planes = torch.cat([foretold, missed, missed.square()], 1)
    padded = pad(planes, (_TILE_CELLS // 2, right, _TILE_CELLS // 2, below))
    return Forecast(*avg_pool2d(padded, _TILE_CELLS, divisor_override=1).split(1, 1))
