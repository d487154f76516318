"""Contrast maximisation over a global model: Newton steps, coarse to fine, and model choice."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from evinv._ops.newton import best_fit, pull, stiffen, trace
from evinv._tensors import constant
from evinv.imaging.grid import splat
from evinv.motion._batch import repeat, select
from evinv.motion.forecast import finest_cell, forecast
from evinv.motion.models import GLOBAL_MODELS
from evinv.motion.packet import Packet
from evinv.motion.tiles import TileGrid, measure

# A parameter must gain this many times what it would gain by fitting noise.
_PRICE_OF_A_PARAMETER = 6.0
# However clean the events, it must also move them by this many pixels over the window.
_NEGLIGIBLE = 0.03
_BAND_LIMIT = 20.0  # A Gaussian of about a cell on the correlation of two images.
_EVENTS_PER_CELL, _ENOUGH_EVENTS = 2, 8192  # What a rough search needs of a packet, and at least.


@dataclass(frozen=True)
class Fit:
    """Path coefficients at the nodes, and the contrast's quadratic model near them."""

    nodes: Tensor  # (B, order, 2, rows, columns)
    evidence: Tensor  # As in evinv._ops.newton.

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
            if all(still_moving):
                moving = None
            else:  # Events without weight cost nothing.
                packet = replace(packet, weight=packet.weight * moving.unsqueeze(1))
    return fit


def _for_cells(packet: Packet, cell: int) -> Packet:
    """As many of the events as images of this ``cell`` need."""
    cells = packet.size[0] * packet.size[1] // cell**2
    return packet.thinned(max(_EVENTS_PER_CELL * cells, _ENOUGH_EVENTS))


@constant
def _band(height: int, width: int) -> Tensor:
    down = torch.fft.fftfreq(height, device="cpu", dtype=torch.float64).unsqueeze(1)
    squared = down.square() + torch.fft.rfftfreq(width, device="cpu", dtype=torch.float64).square()
    return squared.sqrt() * (squared * -_BAND_LIMIT).exp()


@constant
def _shifts(height: int, width: int) -> Tensor:
    """``(H W, 2)``: the x and y that each entry of a circular correlation stands for."""
    down, across = (torch.fft.fftfreq(n, 1 / n, device="cpu").round() for n in (height, width))
    return torch.cartesian_prod(down, across).flip(1)


def _best_shift(packet: Packet, cell: int) -> Tensor:
    """``(B, 2)`` pixels per unit of phase: where early and late events correlate best.

    It tries every translation at once, so no local peak can hold it back.
    """
    # Multiples of 16 have no large prime factor, which would slow the FFT.
    height, width = size = (
        (packet.size[0] // cell + 17) & -16,
        (packet.size[1] // cell + 17) & -16,
    )
    late = packet.weight * packet.phase[:, 0].sign().relu_()
    halves = splat(
        packet.x / cell, packet.y / cell, torch.stack([packet.weight - late, late], 1), size
    )
    early_image, late_image = torch.fft.rfft2(halves).unbind(1)
    spectrum = late_image * early_image.conj_physical() * _band(late, height, width)
    peak = torch.fft.irfft2(spectrum, size).flatten(1).max(1).indices
    shift = _shifts(late, height, width).index_select(0, peak)
    # The halves' mean phases lie half a window apart.
    return shift * (2 * cell / packet.length.clamp(min=1).unsqueeze(1))


def _capture(packet: Packet, grid: TileGrid, bases: Tensor, index: int, cell: int) -> Tensor:
    """Nodes that are within a ``cell`` of the peak.

    One candidate starts from the best translation. The other comes from coarse images, which reach
    far into roll and zoom, but which bursts of noise and repeating patterns mislead. A fast fit
    has the first only, and takes it through one coarser image.
    """

    def climb(packet: Packet, basis: Tensor, nodes: Tensor, cell: int) -> Tensor:
        fit = assess(packet, grid, nodes, cell)
        return ascend(packet, grid, basis, fit, cell, 3, 0.3).nodes

    far, packet = bases.new_zeros(len(bases), 1, 2, *grid.shape), _for_cells(packet, cell)
    near = far + _best_shift(packet, cell)[:, None, :, None, None]
    rough = _for_cells(packet, 2 * cell)
    if grid.fast:
        near = climb(rough, bases[:, min(index, GLOBAL_MODELS.index("affine"))], near, 2 * cell)
        return climb(packet, bases[:, index], near, cell)
    for level in range((grid.spacing // cell).bit_length() - 1):
        # The coarsest image holds too little for many parameters: it only fixes shift and roll.
        basis = bases[:, min(index, GLOBAL_MODELS.index("affine" if level else "rotation"))]
        far = climb(rough, basis, far, grid.spacing >> level)
    both, starts = packet.repeated(2), torch.stack([near, far], 1).flatten(0, 1)
    found = climb(both, repeat(bases[:, index], 2), starts, cell)
    foretold = forecast(both, grid, found)[:, 0].sum((1, 2)).view(-1, 2)
    near, far = found.unflatten(0, (-1, 2)).unbind(1)
    return select(foretold[:, 1] > foretold[:, 0], far, near)


def _last_cell(grid: TileGrid) -> int:
    """A fast fit is judged on coarser cells than these: on them, it would err by 0.2 pixels."""
    return max(1, grid.spacing // 16) if grid.fast else finest_cell(grid)


def _richest(model: str) -> int:
    return GLOBAL_MODELS.index(model) if model in GLOBAL_MODELS else len(GLOBAL_MODELS) - 1


def fit_global(packet: Packet, grid: TileGrid, bases: Tensor, model: str) -> tuple[Fit, Tensor]:
    """Fit one of :data:`GLOBAL_MODELS`, or with any other name, the one that suits each packet.

    Returns the fit and each packet's position in :data:`GLOBAL_MODELS`.
    """
    cell = _last_cell(grid)
    packet = _for_cells(packet, cell) if grid.fast else packet
    nodes = _capture(packet.steady(), grid, bases, _richest(model), 2 * cell)
    return refine_global(packet, grid, bases, model, nodes)


def refine_global(
    packet: Packet, grid: TileGrid, bases: Tensor, model: str, nodes: Tensor
) -> tuple[Fit, Tensor]:
    """The last stage of :func:`fit_global`, from ``nodes`` that are a pixel or two off."""
    index, cell = _richest(model), _last_cell(grid)
    basis, chosen = bases[:, index], torch.full((len(bases),), index, device=bases.device)
    fit = assess(packet, grid, nodes, cell)
    if model not in GLOBAL_MODELS:
        if not grid.fast:
            fit = ascend(packet, grid, basis, fit, cell, 4, 0.1)
        chosen = choose_model(bases, fit, packet.length)
        basis = bases.take_along_dim(chosen.view(-1, 1, 1, 1, 1, 1), 1).squeeze(1)
    steps, tolerance = (2, 0.15) if grid.fast else (5, 0.02)
    return ascend(packet, grid, basis, fit, cell, steps, tolerance), chosen
