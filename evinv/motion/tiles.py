"""The slope and curvature of the contrast, tile by tile: what every motion model is fitted to.

Warped events are summed into a signed image ``I0``, and, weighted by their phase, into ``I1``. If
the flow is right, early and late events coincide and ``I1`` is noise. Moving the events of one
tile changes the contrast ``|I0|^2`` with slope ``I0 grad I1 - I1 grad I0``, and with a curvature of
about ``grad I0 grad I0' - grad I1 grad I1'``. Three usual biases are absent from this form:

- an event's product with itself cancels, so the pixel grid favours no flow over another;
- a tile is only ever shifted, so squeezing events together (collapse) earns nothing;
- only points that stay in view for the whole window count, so the border does not hold flow back.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from evinv._ops import contrast
from evinv._ops.newton import weigh
from evinv._ops.scaling import enlarge
from evinv._tensors import pixel_grid
from evinv.imaging.grid import blur
from evinv.motion.packet import Packet


@dataclass(frozen=True)
class TileGrid:
    """Nodes every ``spacing`` pixels from pixel (0, 0), each at the centre of its tile.

    With ``fast``, motion on it is fitted in fewer steps, and on coarser images.
    """

    size: tuple[int, int]
    spacing: int
    fast: bool = False

    @staticmethod
    def for_sensor(size: tuple[int, int], fast: bool = False) -> TileGrid:
        """About 16 tiles along the longer side; the spacing is a power of two."""
        return TileGrid(size, max(8, 2 ** round(math.log2(max(size) / 16))), fast)

    @property
    def shape(self) -> tuple[int, int]:
        return contrast.node_shape(*self.size, self.spacing)

    def positions(self, like: Tensor) -> Tensor:
        """``(2, rows, columns)``: x and y of the nodes."""
        return pixel_grid(self.shape, like)[0] * self.spacing

    def at_pixels(self, field: Tensor) -> Tensor:
        """``(B, C, rows, columns)`` to ``(B, C, H, W)``."""
        return enlarge(field, self.spacing, *self.size, True).contiguous()

    def refine(self, nodes: Tensor, finer: TileGrid) -> Tensor:
        """Coefficients ``(B, order, 2, rows, columns)`` at the nodes of a finer grid."""
        if finer == self:
            return nodes
        field = enlarge(nodes.flatten(1, 2), self.spacing // finer.spacing, *finer.shape, True)
        return field.contiguous().unflatten(1, (-1, 2))

    def warp(self, nodes: Tensor, packet: Packet) -> tuple[Tensor, Tensor]:
        """Each event's x and y at the reference time, ``(B, N)``."""
        reference = packet.landmarks[:, 1]
        return contrast.along_paths(
            packet.x, packet.y, packet.phase, reference, nodes, self.spacing
        )


def tile_sums(packet: Packet, grid: TileGrid, nodes: Tensor, cell: int, reach: float = 0) -> Tensor:
    """``(B, 6 + 2 order, rows, columns)``, as :func:`evinv._ops.contrast.tile_sums` lists them."""
    return contrast.tile_sums(*packet.columns, nodes, *grid.size, grid.spacing, cell, float(reach))


def measure(packet: Packet, grid: TileGrid, nodes: Tensor, cell: int, reach: float = 0) -> Tensor:
    """The evidence of :mod:`evinv._ops.newton`, from images of ``cell`` x ``cell`` pixels."""
    return weigh(tile_sums(packet, grid, nodes, cell, reach), nodes, cell)


def gradient_energy(packet: Packet, grid: TileGrid, nodes: Tensor, cell: int) -> Tensor:
    """``(B, 2, rows, columns)``: ``|grad I0|^2`` and ``|grad I1|^2`` in each tile."""
    sums = tile_sums(packet, grid, nodes, cell)
    return sums[:, 0:4:3] + sums[:, 2:6:3]


def blurred_share(energy: Tensor, sigma: float) -> Tensor:
    """``(B, 1, rows, columns)``: 0 where events line up within ``sigma`` tiles, 1 where not."""
    sharp, blurred = (blur(energy, sigma) + 1e-9).split(1, 1)
    return (blurred / sharp).clamp(max=1)
