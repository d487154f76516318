"""Contrast maximisation over a global model: Newton steps, coarse to fine, and model choice."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from evinv.motion._batch import select, surely
from evinv.motion.models import GLOBAL_MODELS
from evinv.motion.packet import Packet
from evinv.motion.tiles import Evidence, TileGrid, measure

# A parameter must gain this many times what it would gain by fitting noise.
_PRICE_OF_A_PARAMETER = 6.0
# However clean the events, it must also move them by this many pixels over the window.
_NEGLIGIBLE = 0.03
# With this coherence at zero flow, the peak is near and coarse images can only mislead.
_WITHIN_REACH = 0.7


@dataclass(frozen=True)
class Fit:
    """Path coefficients at the nodes, and the contrast's quadratic model about them."""

    nodes: Tensor  # (B, order, 2, rows, columns)
    evidence: Evidence

    def moved_to(self, nodes: Tensor) -> Fit:
        return Fit(nodes, self.evidence.recentred(nodes - self.nodes))

    def where(self, keep: Tensor, other: Fit) -> Fit:
        """This fit for the packets in ``keep`` ``(B,)``, and ``other`` for the rest."""
        if surely(keep):
            return self
        if surely(~keep):
            return other
        mine, theirs = ((f.nodes, *vars(f.evidence).values()) for f in (self, other))
        nodes, *evidence = (select(keep, a, b) for a, b in zip(mine, theirs, strict=True))
        return Fit(nodes, Evidence(*evidence))


def best_parameters(basis: Tensor, nodes: Tensor, evidence: Evidence) -> Tensor:
    """``(B, order, K)``: the combination of ``basis`` ``(B, K, 2, ...)`` that gains the most."""
    fields = basis.flatten(2)
    normal = fields @ evidence.stiffen(basis).flatten(2).mT
    # Keeps the zero fields that pad a small model from making the matrix singular.
    normal.diagonal(dim1=1, dim2=2).add_(1e-9)
    pull = (evidence.stiffen(nodes) + evidence.slope).flatten(2)
    return torch.linalg.solve_ex(normal, fields @ pull.mT).result.mT


def newton_step(basis: Tensor, nodes: Tensor, evidence: Evidence) -> Tensor:
    """The nodes of :func:`best_parameters`."""
    return (best_parameters(basis, nodes, evidence) @ basis.flatten(2)).view_as(nodes)


def noise_gain(evidence: Evidence) -> Tensor:
    """``(B,)``: what one free parameter gains by chance, judged by the scatter of the slopes."""
    return evidence.slope.square().mean(1).sum((1, 2, 3)) / evidence.trace.sum((1, 2))


def choose_model(bases: Tensor, nodes: Tensor, evidence: Evidence, length: Tensor) -> Tensor:
    """``(B,)``: the model that gains the most once its parameters are paid for."""
    # One system per model, each a copy of the packet's: the models become part of the batch.
    count = bases.shape[1]
    nodes, *fields = (v.repeat_interleave(count, 0) for v in (nodes, *vars(evidence).values()))
    copies = Evidence(*fields)
    shifts = newton_step(bases.flatten(0, 1), nodes, copies) - nodes
    gains = copies.gain(shifts).sum((1, 2)).view(-1, count)
    counts = bases[..., -1, :].flatten(3).any(3).sum(2) * nodes.shape[1]
    price = _PRICE_OF_A_PARAMETER * noise_gain(evidence.recentred(shifts[count - 1 :: count]))
    price = price + evidence.trace.sum((1, 2)) / 2 * (_NEGLIGIBLE / length.clamp(min=1)) ** 2
    return (gains - price[:, None] * counts).argmax(1)


def assess(packet: Packet, grid: TileGrid, nodes: Tensor, cell: int) -> Fit:
    """Measure the contrast at ``nodes``, to which a zero acceleration is added if it lacks one."""
    if nodes.shape[1] < packet.order:
        nodes = pad(nodes, (0, 0) * 3 + (0, 1))
    return Fit(nodes, measure(packet, grid, nodes, cell))


def ascend(
    packet: Packet, grid: TileGrid, basis: Tensor, fit: Fit, cell: int, steps: int, tolerance: float
) -> Fit:
    """Take up to ``steps`` Newton steps from a fit that was measured at this ``cell``.

    A packet stops once a step moves its paths by less than ``tolerance`` cells.
    """
    settled = torch.zeros(len(basis), dtype=torch.bool, device=basis.device)
    current = fit
    for step in range(steps):
        if step:
            current = assess(packet, grid, fit.nodes, cell)
        nodes = newton_step(basis, current.nodes, current.evidence)
        stepped = current.moved_to(nodes)
        fit = fit.where(settled, stepped) if step else stepped
        if step < steps - 1:
            moved = (nodes - current.nodes).square().flatten(1).mean(1).sqrt() * packet.length
            settled = settled | (moved < tolerance * cell)
            if surely(settled):
                break
    return fit


def _merit(evidence: Evidence) -> Tensor:
    """``(B,)``: the agreed gradient energy, discounted where much more is not agreed."""
    return evidence.energy[:, 0, ::2].sum((1, 2, 3)) * evidence.coherence.relu() ** 2


def _capture(
    packet: Packet, grid: TileGrid, bases: Tensor, index: int, cell: int, fast: bool
) -> Fit:
    """A start within reach of ``cell``, measured there: zero flow, or what coarse images suggest.

    Coarse images reach far, but bursts of noise and fine textures mislead them, so their answer
    has to beat zero flow.
    """
    zero = bases.new_zeros(len(bases), 1, 2, *grid.shape)
    still = assess(packet, grid, zero, cell)
    near = still.evidence.coherence > _WITHIN_REACH
    if surely(near):
        return still
    rough = packet.thinned(2) if fast else packet
    nodes = zero
    levels = [grid.spacing >> k for k in range((grid.spacing // cell).bit_length() - 1)]
    for coarse in levels:
        # The coarsest image holds too little for many parameters: it only fixes shift and roll.
        richest = GLOBAL_MODELS.index("rotation" if coarse == grid.spacing else "affine")
        steps = 6 if coarse == grid.spacing // 2 or not fast else 3
        start = assess(rough, grid, nodes, coarse)
        nodes = ascend(rough, grid, bases[:, min(index, richest)], start, coarse, steps, 0.3).nodes
    moving = assess(packet, grid, nodes, cell)
    return still.where(near | (_merit(still.evidence) >= _merit(moving.evidence)), moving)


def finest_cell(grid: TileGrid, fast: bool = False) -> int:
    """Pixels per cell of the last images. Large sensors are not much sharper than small ones."""
    return max(1, grid.spacing // (16 if fast else 32))


def fit_global(
    packet: Packet, grid: TileGrid, bases: Tensor, model: str, fast: bool = False
) -> tuple[Fit, Tensor]:
    """Fit one of :data:`GLOBAL_MODELS`, or with any other name, the one that suits each packet.

    Returns the fit and each packet's position in :data:`GLOBAL_MODELS`.
    """
    automatic = model not in GLOBAL_MODELS
    index = len(GLOBAL_MODELS) - 1 if automatic else GLOBAL_MODELS.index(model)
    chosen = torch.full((len(bases),), index, device=bases.device)
    basis, cell, steady = bases[:, index], finest_cell(grid, fast), packet.steady()
    fit = _capture(steady, grid, bases, index, 2 * cell, fast)
    fit = ascend(steady, grid, basis, fit, 2 * cell, 4, 0.25)
    fit = assess(packet, grid, fit.nodes, cell)
    if not fast:
        fit = ascend(packet, grid, basis, fit, cell, 4, 0.1)
    if automatic:
        chosen = choose_model(bases, fit.nodes, fit.evidence, packet.length)
        basis = bases.take_along_dim(chosen.view(-1, 1, 1, 1, 1, 1), 1).squeeze(1)
    if not fast:
        fit = assess(packet, grid, newton_step(basis, fit.nodes, fit.evidence), cell)
    return ascend(packet, grid, basis, fit, cell, 2 if fast else 3, 0.15 if fast else 0.02), chosen
