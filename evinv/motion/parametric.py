"""Contrast maximisation over a global model: Newton steps, coarse to fine, and model choice."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from evinv.iwe import splat
from evinv.motion._batch import repeat, select
from evinv.motion.forecast import finest_cell, forecast
from evinv.motion.models import GLOBAL_MODELS
from evinv.motion.packet import Packet
from evinv.motion.tiles import TileGrid, measure
from evinv.ops.newton import best_fit, pull, stiffen, trace

# A parameter must gain this many times what it would gain by fitting noise.
_PRICE_OF_A_PARAMETER = 6.0
# However clean the events, it must also move them by this many pixels over the window.
_NEGLIGIBLE = 0.03
_BAND_LIMIT = 20.0  # A Gaussian of about a cell on the correlation of two images.


@dataclass(frozen=True)
class Fit:
    """Path coefficients at the nodes, and the contrast's quadratic model near them."""

    nodes: Tensor  # (B, order, 2, rows, columns)
    evidence: Tensor  # As in evinv.ops.newton.

    def where(self, keep: Tensor, other: Fit) -> Fit:
        """This fit for the packets in ``keep`` ``(B,)``, and ``other`` for the rest."""
        nodes = select(keep, self.nodes, other.nodes)
        return Fit(nodes, select(keep, self.evidence, other.evidence))


def choose_model(bases: Tensor, fit: Fit, length: Tensor) -> Tensor:
    """``(B,)``: the model that gains the most once its parameters are paid for."""
    # One system per model, each a copy of the packet's: the models become part of the batch.
    count = bases.shape[1]
    start, evidence = repeat(fit.nodes, count), repeat(fit.evidence, count)
    nodes = best_fit(start, evidence, bases.flatten(0, 1))[0]
    before, after = (pull(evidence) - stiffen(evidence, each) for each in (start, nodes))
    gains = ((nodes - start) * (before + after)).flatten(1).sum(1).view(-1, count)
    counts = bases[..., -1, :].flatten(3).any(3).sum(2) * nodes.shape[1]
    known = trace(fit.evidence).sum((1, 2))
    # The scatter of the richest model's slopes tells what one free parameter gains by chance.
    chance = after[count - 1 :: count].square().mean(1).sum((1, 2, 3)) / known
    price = _PRICE_OF_A_PARAMETER * chance + known / 2 * (_NEGLIGIBLE / length.clamp(min=1)) ** 2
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
    limit, moving, evidence = tolerance * cell / packet.length, None, fit.evidence
    for step in range(steps):
        if step:
            evidence = measure(packet, grid, fit.nodes, cell)
        nodes, _, moved = best_fit(fit.nodes, evidence, basis)
        fit = Fit(nodes, evidence) if moving is None else Fit(nodes, evidence).where(moving, fit)
        if step == steps - 1:
            break
        moving = moved >= limit if moving is None else moving & (moved >= limit)
        if packet.adaptive:
            if not any(still_moving := moving.tolist()):
                break
            moving = None if all(still_moving) else moving
    return fit


def _best_shift(packet: Packet, cell: int) -> Tensor:
    """``(B, 2)`` pixels per unit of phase: where early and late events correlate best.

    It tries every translation at once, so no local peak can hold it back.
    """
    size = (packet.size[0] // cell + 2, packet.size[1] // cell + 2)
    late = (packet.phase[:, 0] > 0).to(packet.x.dtype)
    halves = torch.stack([1 - late, late], 1) * packet.weight.unsqueeze(1)
    early_image, late_image = torch.fft.rfft2(
        splat(packet.x / cell, packet.y / cell, halves, size)
    ).unbind(1)
    down = torch.fft.fftfreq(size[0], device=late.device, dtype=late.dtype).unsqueeze(1)
    across = torch.fft.rfftfreq(size[1], device=late.device, dtype=late.dtype)
    squared = down * down + across * across
    band = squared.sqrt() * (squared * -_BAND_LIMIT).exp()
    peak = (
        torch.fft.irfft2(late_image * early_image.conj_physical() * band, size).flatten(1).argmax(1)
    )
    shifts = [
        (index + length // 2) % length - length // 2
        for index, length in ((peak % size[1], size[1]), (peak // size[1], size[0]))
    ]
    # The halves' mean phases lie half a window apart.
    return torch.stack(shifts, 1) * (2 * cell / packet.length.clamp(min=1).unsqueeze(1))


def _capture(
    packet: Packet, grid: TileGrid, bases: Tensor, index: int, cell: int, fast: bool
) -> Tensor:
    """Nodes that are within a ``cell`` of the peak.

    One candidate starts from the best translation. The other comes from coarse images, which reach
    far into roll and zoom, but which bursts of noise and repeating patterns mislead.
    """

    def climb(packet: Packet, basis: Tensor, nodes: Tensor, cell: int, steps: int) -> Tensor:
        fit = assess(packet, grid, nodes, cell)
        return ascend(packet, grid, basis, fit, cell, steps, 0.3).nodes

    far = bases.new_zeros(len(bases), 1, 2, *grid.shape)
    near = far + _best_shift(packet, cell)[:, None, :, None, None]
    rough = packet.thinned(2) if fast else packet
    for level in range((grid.spacing // cell).bit_length() - 1):
        # The coarsest image holds too little for many parameters: it only fixes shift and roll.
        basis = bases[:, min(index, GLOBAL_MODELS.index("affine" if level else "rotation"))]
        far = climb(rough, basis, far, grid.spacing >> level, 3)
    both, starts = packet.repeated(2), torch.stack([near, far], 1).flatten(0, 1)
    found = climb(both, repeat(bases[:, index], 2), starts, cell, 4)
    foretold = forecast(both, grid, found)[:, 0].sum((1, 2)).view(-1, 2)
    near, far = found.unflatten(0, (-1, 2)).unbind(1)
    return select(foretold[:, 1] > foretold[:, 0], far, near)


def _richest(model: str) -> int:
    return GLOBAL_MODELS.index(model) if model in GLOBAL_MODELS else len(GLOBAL_MODELS) - 1


def fit_global(
    packet: Packet, grid: TileGrid, bases: Tensor, model: str, fast: bool = False
) -> tuple[Fit, Tensor]:
    """Fit one of :data:`GLOBAL_MODELS`, or with any other name, the one that suits each packet.

    Returns the fit and each packet's position in :data:`GLOBAL_MODELS`.
    """
    nodes = _capture(
        packet.steady(), grid, bases, _richest(model), 2 * finest_cell(grid, fast), fast
    )
    return refine_global(packet, grid, bases, model, nodes, fast)


def refine_global(
    packet: Packet, grid: TileGrid, bases: Tensor, model: str, nodes: Tensor, fast: bool = False
) -> tuple[Fit, Tensor]:
    """The last stage of :func:`fit_global`, from ``nodes`` that are a pixel or two off."""
    index, cell = _richest(model), finest_cell(grid, fast)
    basis, chosen = bases[:, index], torch.full((len(bases),), index, device=bases.device)
    fit = assess(packet, grid, nodes, cell)
    if model not in GLOBAL_MODELS:
        if not fast:
            fit = ascend(packet, grid, basis, fit, cell, 4, 0.1)
        chosen = choose_model(bases, fit, packet.length)
        basis = bases.take_along_dim(chosen.view(-1, 1, 1, 1, 1, 1), 1).squeeze(1)
    steps, tolerance = (2, 0.15) if fast else (5, 0.02)
    return ascend(packet, grid, basis, fit, cell, steps, tolerance), chosen
