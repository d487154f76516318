"""Dense flow: multi-scale, multi-reference contrast maximisation with a node every few pixels.

Every node follows its own tile's slope, tied to its neighbours by total variation, so that flow
may jump at a depth edge. Two things keep events from collapsing: a tile's slope only rewards a
shift, and it is summed over references at the start, middle and end of the window, where a
squeeze at one would be a spread at another.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from evinv._tensors import dot
from evinv.motion._batch import repeat
from evinv.motion.forecast import finest_cell, regions
from evinv.motion.packet import Packet
from evinv.motion.tiles import Evidence, TileGrid, blurred_share, gradient_energy, tile_sums, weigh

_REFERENCES = (-0.7, 0.0, 0.7)
_STEPS_PER_LEVEL = 4
_SOLVER_STEPS = 12
_SMOOTHNESS = 0.2
# Differences between neighbours below this many pixels per window are penalised quadratically.
_SMALL_DIFFERENCE = 0.15


def _levels(grid: TileGrid) -> list[tuple[int, int]]:
    """Node spacing and cell size, coarse to fine."""
    spacing, finest = grid.spacing, finest_cell(grid)
    levels = [(spacing, spacing // 2), (spacing, spacing // 4), (spacing, spacing // 8)]
    levels += [(spacing // 2, spacing // 8), (spacing // 2, finest), (4 * finest, finest)]
    return list(dict.fromkeys((max(nodes, 4), max(cell, finest)) for nodes, cell in levels))


def _spread(across: Tensor, down: Tensor, sign: int) -> Tensor:
    """Add values on the links between nodes to both their ends, the first with ``sign``."""
    second = pad(across, (1, 0)) + pad(down, (0, 0, 1, 0))
    return torch.add(second, pad(across, (0, 1)) + pad(down, (0, 0, 0, 1)), alpha=sign)


def _smooth_step(nodes: Tensor, evidence: Evidence, length: Tensor, smoothness: float) -> Tensor:
    """The shift that maximises the expected gain less the reweighted total variation."""
    # Contrast grows with the square of an edge's height. Faint texture must be heard as well.
    voice = (evidence.trace + 0.1).rsqrt()[:, None, None]
    per_window = length.view(-1, 1, 1, 1, 1) ** 2

    def link_weights(dim: int) -> Tensor:
        squared = nodes.diff(dim=dim).square().sum((1, 2), keepdim=True) * per_window
        return smoothness * (1 + squared / _SMALL_DIFFERENCE**2).rsqrt()

    across, down = link_weights(-1), link_weights(-2)

    def tension(field: Tensor) -> Tensor:
        return _spread(across * field.diff(dim=-1), down * field.diff(dim=-2), -1)

    # Conjugate gradients, preconditioned by the diagonal, for a fixed number of steps.
    diagonal = voice * evidence.trace[:, None, None] / 2 + _spread(across, down, 1)
    residual = voice * evidence.slope - tension(nodes)
    shift, direction = torch.zeros_like(nodes), residual / diagonal
    size = dot(residual, direction)
    for _ in range(_SOLVER_STEPS):
        response = voice * evidence.stiffen(direction) + tension(direction)
        stride = size / (dot(direction, response) + 1e-30)
        shift, residual = shift.addcmul(stride, direction), residual - stride * response
        scaled = residual / diagonal
        previous, size = size, dot(residual, scaled)
        direction = scaled.addcmul(size / (previous + 1e-30), direction)
    return shift


def _median(nodes: Tensor) -> Tensor:
    """The median of three along each axis, which drops a node that ran off and keeps edges."""
    for dim in (-1, -2):
        count = nodes.shape[dim]
        if count > 2:
            a, b, c = (nodes.narrow(dim, first, count - 2) for first in range(3))
            middle = b.clamp(torch.minimum(a, c), torch.maximum(a, c))
            nodes = torch.cat([nodes.narrow(dim, 0, 1), middle, nodes.narrow(dim, -1, 1)], dim)
    return nodes


def _start(packet: Packet, grid: TileGrid, nodes: Tensor) -> Tensor:
    """The global fit, or zero where that is clearly sharper: the fit may follow a bright object."""
    moving, resting = (
        blurred_share(gradient_energy(packet, grid, each, grid.spacing // 4), 0.7)
        for each in (nodes, torch.zeros_like(nodes))
    )
    return nodes.masked_fill(((moving > 0.5) & (resting < moving / 2)).unsqueeze(1), 0)


def fit_dense(packet: Packet, grid: TileGrid, nodes: Tensor) -> Tensor:
    """Refine a global fit's ``nodes``, on to the nodes of :func:`regions`."""
    return _descend(packet, grid, _start(packet, grid, nodes), _levels(grid))


def polish(packet: Packet, grid: TileGrid, nodes: Tensor) -> Tensor:
    """Take the last level of :func:`fit_dense` again, with other events. ``grid`` is as there."""
    return _descend(packet, regions(grid), nodes, _levels(grid)[-1:])


def _descend(
    packet: Packet, grid: TileGrid, nodes: Tensor, levels: list[tuple[int, int]]
) -> Tensor:
    views = packet.seen_from(_REFERENCES)
    for spacing, cell in levels:
        finer = TileGrid(grid.size, spacing)
        grid, nodes = finer, grid.refine(nodes, finer)
        # A tile of few cells is a noisy witness, and leans more on its neighbours.
        smoothness = _SMOOTHNESS * (8 * cell / spacing) ** 2
        for _ in range(_STEPS_PER_LEVEL):
            nodes = _median(nodes)
            sums = tile_sums(views, grid, repeat(nodes, len(_REFERENCES)), cell)
            sums = sums.unflatten(0, (len(nodes), -1)).sum(1)
            nodes = nodes + _smooth_step(nodes, weigh(sums, cell), packet.length, smoothness)
    return nodes
