"""How far a fitted motion can be trusted."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from evinv.motion.packet import Packet
from evinv.motion.parametric import Fit, finest_cell, noise_gain
from evinv.motion.tiles import Evidence, TileGrid

_COHERENCE_OF_NOISE, _COHERENCE_OF_A_SCENE = 0.25, 0.8
# In pixels over the window: travel that has no reliable direction, and misfit that blurs.
_STALL, _HARMFUL_MISFIT = 0.3, 0.7
_FEWEST_EVENTS = 50
_TYPICAL_PARAMETERS = 6
# A fit that deforms the image this much within one window has folded it to make false edges.
_MOST_STRAIN = 0.6
# What crosses this share of the sensor in one window is more likely a read-out's sweep of noise.
_MOST_TRAVEL = 0.4


def misfit(evidence: Evidence) -> Tensor:
    """``(B,)``: the size of the shift that tiles still ask for, free of noise.

    Each tile's wish is held against its neighbours'. Their noise is independent and drops out of
    the product, while motion that the model lacks does not.
    """

    def with_neighbours(field: Tensor) -> Tensor:
        beside = pad(field[..., 1:], (0, 1)) + pad(field[..., 1:, :], (0, 0, 0, 1))
        return (field * beside).flatten(1).sum(1)

    return 2 * (with_neighbours(evidence.slope) / with_neighbours(evidence.trace)).relu().sqrt()


def _coherence_along_flow(fit: Fit) -> Tensor:
    """``(B,)``: coherence of the gradient along the flow. Across it, mere streaks are coherent."""
    u, v = normalize(fit.nodes[:, 0], dim=1).unbind(1)
    along = torch.stack([u * u, 2 * u * v, v * v], 1).unsqueeze(1)
    sharp, blurred = (fit.evidence.energy * along).sum((2, 3, 4)).unbind(1)
    return (sharp - blurred) / (sharp + 1e-12)


def _strain(grid: TileGrid, fit: Fit) -> Tensor:
    """``(B,)``: how much the flow stretches the image, per unit of phase. Roll does not count."""
    flow = fit.nodes[:, 0]
    (ux, vx), (uy, vy) = flow[:, :, 1:].diff(dim=3).unbind(1), flow[..., 1:].diff(dim=2).unbind(1)
    return (ux * ux + vy * vy + (uy + vx) ** 2 / 2).sqrt().mean((1, 2)) / grid.spacing


def describes_motion(travel: Tensor, error: Tensor) -> Tensor:
    """In [0, 1]: high for clear travel with a small error, both in pixels over the window."""
    moving = travel**2 / (travel**2 + _STALL**2 + (3 * error) ** 2)
    return moving / (1 + (error / _HARMFUL_MISFIT) ** 2)


def confidence(packet: Packet, grid: TileGrid, fit: Fit) -> Tensor:
    """``(B,)`` in [0, 1]: near 1 only if events line up, the scene moves, and the model fits."""
    span = _COHERENCE_OF_A_SCENE - _COHERENCE_OF_NOISE
    coherence = torch.minimum(fit.evidence.coherence, _coherence_along_flow(fit))
    lined_up = ((coherence - _COHERENCE_OF_NOISE) / span).clamp(0, 1)
    lined_up = lined_up * lined_up * (3 - 2 * lined_up)

    knowledge, length = fit.evidence.trace, packet.length
    speed_squared = (fit.nodes[:, 0].square().sum(1) * knowledge).sum((1, 2)) / knowledge.sum(
        (1, 2)
    )
    scatter_squared = 2 * _TYPICAL_PARAMETERS * noise_gain(fit.evidence) / knowledge.sum((1, 2))
    error = (misfit(fit.evidence) ** 2 + scatter_squared).sqrt()
    travel = speed_squared.sqrt() * length
    cell = finest_cell(TileGrid.for_sensor(grid.size))
    moving = describes_motion(travel / cell, error * length / cell)

    count = torch.count_nonzero(packet.weight, 1).double()
    supported = count**2 / (count**2 + _FEWEST_EVENTS**2)
    excess = torch.maximum(
        _strain(grid, fit) * length / _MOST_STRAIN, travel / (_MOST_TRAVEL * max(grid.size))
    )
    plausible = 1 / (1 + excess**6)
    return lined_up * moving * supported * plausible
