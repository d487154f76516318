"""Dense flow: multi-scale, multi-reference contrast maximisation with a node every few pixels.

Every node follows its own tile's slope, tied to its neighbours by total variation, so that flow
may jump at a depth edge. Two things keep events from collapsing: a tile's slope only rewards a
shift, and it is summed over references at the start, middle and end of the window, where a
squeeze at one would be a spread at another.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from evinv._ops.newton import median, smooth_fit
from evinv.motion.forecast import finest_cell, regions
from evinv.motion.packet import Packet
from evinv.motion.tiles import TileGrid, blurred_share, gradient_energy, measure

_REACH = 0.7  # How far the outer references lie towards the window's ends.
_STEPS_PER_LEVEL = 2
_OVERSHOOT = 1.8  # The curvature is overstated on purpose, so a step alone would fall short.
_SOLVER_STEPS = 12
_SMOOTHNESS = 0.2


def _levels(grid: TileGrid) -> list[tuple[int, int]]:
    """Node spacing and cell size, coarse to fine."""
    spacing, finest = grid.spacing, finest_cell(grid)
    levels = [(spacing, spacing // 2), (spacing, spacing // 4), (spacing, spacing // 8)]
    levels += [(spacing // 2, spacing // 8), (spacing // 2, finest), (4 * finest, finest)]
    return list(dict.fromkeys((max(nodes, 4), max(cell, finest)) for nodes, cell in levels))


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
    length = packet.length
    for spacing, cell in levels:
        finer = replace(grid, spacing=spacing)
        grid, nodes = finer, grid.refine(nodes, finer)
        # A tile of few cells is a noisy witness, and leans more on its neighbours.
        smoothness = _SMOOTHNESS * (8 * cell / spacing) ** 2
        for _ in range(_STEPS_PER_LEVEL):
            nodes = median(nodes)
            evidence = measure(packet, grid, nodes, cell, _REACH)
            fitted = smooth_fit(nodes, evidence, length, smoothness, _SOLVER_STEPS)
            nodes = nodes.lerp(fitted, _OVERSHOOT)
    return nodes
