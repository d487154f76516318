"""How well events, moved along some paths, foretell events that they have no noise in common with.

The pixels are split in two halves that interleave. The early events of one half give an image of
slopes, which should foretell the late events of the other, and the other way round. Noise is
independent between the halves and drops out of every product. The estimator's judgement and the
training loss both rest on this.
"""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from evinv._ops.contrast import FORECAST_CELLS, first_half, forecast_sums, half_products, node_shape
from evinv._tensors import alike
from evinv.motion.packet import Packet
from evinv.motion.tiles import TileGrid

__all__ = ["cell_products", "finest_cell", "first_half", "fitting_half", "forecast", "regions"]


def regions(grid: TileGrid) -> TileGrid:
    """The tiles in which the motion on a sensor's grid is judged."""
    return replace(grid, spacing=FORECAST_CELLS * finest_cell(grid))


def finest_cell(grid: TileGrid) -> int:
    """Pixels per cell of the last images. Large sensors are not much sharper than small ones."""
    spacing = TileGrid.for_sensor(grid.size).spacing
    return max(1, spacing // 32) * (2 if grid.fast and spacing >= 16 else 1)


def fitting_half(packet: Packet) -> Packet:
    """The events to which a free-form flow may be fitted, so that the others can judge it."""
    return replace(packet, weight=packet.weight * first_half(packet.y))


def cell_products(packet: Packet, x: Tensor, y: Tensor, cell: int) -> tuple[Tensor, Tensor]:
    """What is foretold and what is missed, as in :func:`forecast`, for each cell. Differentiable.

    Args:
        x, y: ``(B, N)``: where the packet's events have been moved to.
        cell: Pixels along the side of a cell.
    """
    x, y, weight, time = alike(x, y, packet.weight, packet.phase[:, 0])
    size = node_shape(*packet.size, cell)
    return half_products(x / cell, y / cell, weight, first_half(packet.y), time, size)


def forecast(packet: Packet, grid: TileGrid, nodes: Tensor | None) -> Tensor:
    """Predict each half from the other, along the paths of ``nodes``, or with None at rest.

    Returns:
        ``(B, 3, rows, columns)``, over each tile of :func:`regions`: the energy of the slopes on
        which early and late events agree, the energy by which they differ beyond noise, and the
        squares of the products in the latter, which tell its noise.
    """
    if nodes is None:
        nodes = packet.x.new_zeros(len(packet.x), packet.order, 2, *grid.shape)
    return forecast_sums(*packet.columns, nodes, *grid.size, grid.spacing, finest_cell(grid))
