"""Motion segmentation: events and their motions are clustered together.

Motions are seeded one after another, each from the events that those before it leave blurred.
Then two steps alternate: every event is shared among the layers by how well it lines up with
their events, and every layer's motion is fitted again to its share.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from evinv._containers import TensorContainer
from evinv._tensors import check_choice, check_shape, has_values
from evinv.errors import InputError
from evinv.events import Events
from evinv.imaging.grid import blur, sample, splat
from evinv.motion._batch import as_batch, repeat, without_gradients
from evinv.motion.forecast import finest_cell
from evinv.motion.judgement import assess_motion
from evinv.motion.models import GLOBAL_MODELS, model_bases
from evinv.motion.packet import Packet, make_packet
from evinv.motion.parametric import fit_global, refine_global
from evinv.motion.result import Motion, Paths
from evinv.motion.tiles import TileGrid, blurred_share, gradient_energy

MOST_LAYERS = 16
_ROUNDS = 4
# An event is supported by those within this many pixels of its path. With bilinear voting and
# sampling, it meets this share of its own vote.
_PATH_WIDTH, _OWN_VOTE = 0.7, 0.19
# Every layer hears every event a little, so that a wrong assignment can be undone.
_LEAST_VOTE = 0.05
# Support below this share of the usual is chance.
_CHANCE_SUPPORT = 0.1
# Neighbours within about this many pixels add up to this much to the log odds.
_NEIGHBOURHOOD, _PULL_OF_NEIGHBOURS = 3, 6.0


@dataclass(frozen=True)
class Segmentation(TensorContainer):
    """Events shared among ``L`` layers.

    Attributes:
        shares: ``(B, L, N)``: how far each event belongs to each layer. They sum to 1, or to 0
            for padding and for events that the user left out.
        motions: Each layer's motion.
    """

    shares: Tensor
    motions: tuple[Motion, ...]

    @property
    def labels(self) -> Tensor:
        """``(B, N)``: each event's likeliest layer, or -1."""
        best, labels = self.shares.max(1)
        return labels.masked_fill(best == 0, -1)


def _blur_at_events(packet: Packet, grid: TileGrid, nodes: Tensor) -> Tensor:
    """``(B, N)`` in [0, 1]: how blurred the warped events are around each one."""
    fine = TileGrid(grid.size, max(4, grid.spacing // 2))
    energy = gradient_energy(packet, fine, grid.refine(nodes, fine), finest_cell(grid))
    x, y = grid.warp(nodes, packet)
    return sample(blurred_share(energy, 0.5), x / fine.spacing, y / fine.spacing).squeeze(1)


def _seed(packet: Packet, grid: TileGrid, bases: Tensor, count: int, model: str) -> Tensor:
    """``count`` motions, as nodes for a batch of ``B count``.

    Contrast is drawn to a small bright object, and to false matches in a repeating pattern. So
    spare candidates are drawn, and those kept that sharpen the greatest number of events.
    """
    candidates, blurred, left = [], [], torch.ones_like(packet.x)
    still = bases.new_zeros(len(bases), 1, 2, *grid.shape)
    for _ in range(count):
        rest = replace(packet, weight=packet.weight * left**2)
        for fit, _ in (
            fit_global(rest, grid, bases, "translation"),
            refine_global(rest, grid, bases, "translation", still),
        ):
            # The full model grows from the events that the translation sharpens, lest it settle
            # between two surfaces.
            own = (1 - _blur_at_events(packet, grid, fit.nodes)) ** 2
            near = replace(rest, weight=rest.weight * own)
            nodes = refine_global(near, grid, bases, model, fit.nodes)[0].nodes
            candidates.append(nodes)
            blurred.append(_blur_at_events(packet, grid, nodes))
        left = torch.minimum(left, torch.minimum(*blurred[-2:]))

    options, left, kept = torch.stack(blurred, 1), torch.ones_like(packet.x).unsqueeze(1), []
    for _ in range(count):
        remaining = torch.minimum(options, left)
        best = (remaining * packet.weight.abs().unsqueeze(1)).sum(2).argmin(1)
        left = remaining.take_along_dim(best.view(-1, 1, 1), 1)
        kept.append(best)
    order = torch.stack(kept, 1)[:, :, None, None, None, None]
    return torch.stack(candidates, 1).take_along_dim(order, 1).flatten(0, 1)


def _gather(x: Tensor, y: Tensor, votes: Tensor, grid: TileGrid, cell: int, sigma: float) -> Tensor:
    """The ``votes`` ``(B, C, N)`` that are cast near each event, with ``sigma`` in cells."""
    x, y, size = x / cell, y / cell, TileGrid(grid.size, cell).shape
    return sample(blur(splat(x, y, votes, size), sigma), x, y)


def _share_out(packet: Packet, grid: TileGrid, nodes: Tensor, shares: Tensor) -> Tensor:
    """New ``shares`` ``(B, L, N)``, for layers that move by ``nodes`` ``(B L, ...)``."""
    copies, cell = packet.repeated(shares.shape[1]), finest_cell(grid)
    x, y = grid.warp(nodes, copies)
    mass = copies.weight.abs()

    # The likelihood: how many events of the layer, and of the same polarity, lie on the path.
    polarities = torch.stack([copies.weight > 0, copies.weight < 0], 1)
    votes = mass * (shares.flatten(0, 1) + _LEAST_VOTE)
    near = _gather(x, y, polarities * votes.unsqueeze(1), grid, cell, _PATH_WIDTH)
    support = ((near * polarities).sum(1) - _OWN_VOTE * votes).relu()
    usual = ((support * mass).sum(1) / (mass.sum(1) + 1e-12)).view(len(shares), -1, 1).mean(1, True)
    odds = (support.view_as(shares) + _CHANCE_SUPPORT * usual + 1e-12).log().log_softmax(1)

    # One event is a poor witness, but those that travel beside it belong to the same surface.
    opinions = torch.stack([mass * odds.exp().flatten(0, 1), mass], 1)
    agreeing, total = _gather(x, y, opinions, grid, _NEIGHBOURHOOD * cell, 1.0).unbind(1)
    return (odds + _PULL_OF_NEIGHBOURS * (agreeing / (total + 1e-6)).view_as(shares)).softmax(1)


def _from_labels(events: Events, labels: Tensor, count: int) -> Tensor:
    labels = torch.as_tensor(labels, device=events.device)
    labels = labels.unsqueeze(0) if labels.ndim == 1 else labels
    check_shape("labels", labels, *events.t.shape)
    if labels.is_floating_point():
        raise InputError(f"labels must be whole numbers, not {labels.dtype}")
    if has_values(labels) and labels.numel() and int(labels.max()) >= count:
        raise InputError(f"labels go up to {int(labels.max())}, but there are {count} layers")
    layers = torch.arange(count, device=events.device).view(1, -1, 1)
    return (labels.unsqueeze(1) == layers).to(events.dtype)


def segment_motion(
    events: Events,
    layers: int = 2,
    t_ref: Tensor | float | None = None,
    *,
    labels: Tensor | None = None,
    model: str = "global",
) -> Segmentation:
    """Share events among moving layers. See :class:`MotionSegmenter`."""
    _check_options(layers, model)
    events = as_batch(events)
    given = None if labels is None else _from_labels(events, labels, layers)
    with without_gradients(events.x):
        packet = make_packet(events)
        grid = TileGrid.for_sensor(events.size)
        bases = model_bases(grid, events.cameras, packet.x)
        shares = packet.x.new_full((len(bases), layers, packet.x.shape[1]), 1 / layers)
        repeated = repeat(bases, layers)
        if given is not None:
            shares[..., : given.shape[2]] = given
            split = packet.weighted(shares)
            fit, chosen = fit_global(split, grid, repeated, model)
        else:
            nodes = _seed(packet, grid, bases, layers, model)
            for _ in range(_ROUNDS):
                shares = _share_out(packet, grid, nodes, shares)
                split = packet.weighted(shares)
                fit, chosen = refine_global(split, grid, repeated, model, nodes)
                nodes = fit.nodes
            shares = _share_out(packet, grid, nodes, shares)
        trust = assess_motion(split, grid, fit.nodes).confidence

    per_layer = (each.unflatten(0, (-1, layers)).unbind(1) for each in (fit.nodes, trust, chosen))
    motions = (
        Paths(grid, *row).to_motion(events, packet, t_ref) for row in zip(*per_layer, strict=True)
    )
    shares = shares[..., : events.t.shape[1]].to(events.dtype) * events.mask.unsqueeze(1)
    return Segmentation(shares, tuple(motions))


def _check_options(layers: int, model: str) -> None:
    if not isinstance(layers, int) or not 1 <= layers <= MOST_LAYERS:
        raise InputError(f"layers must be a whole number from 1 to {MOST_LAYERS}, not {layers}")
    check_choice("a layer's motion model", model, ("global", *GLOBAL_MODELS))


class MotionSegmenter(nn.Module):
    """Shares events among layers that move differently. The result carries no gradient.

    Args:
        layers: How many there are. Layer 0 is seeded by the motion that suits the most events.
        model: Each layer's motion model, or ``"global"`` to choose one for each.

    >>> from evinv.simulate import example
    >>> segmentation = MotionSegmenter(2)(example("object").events)
    >>> segmentation.labels.unique().tolist(), segmentation.motions[1].flow.shape
    ([0, 1], torch.Size([1, 2, 48, 64]))
    """

    def __init__(self, layers: int = 2, model: str = "global") -> None:
        super().__init__()
        _check_options(layers, model)
        self.layers, self.model = layers, model

    def forward(
        self, events: Events, t_ref: Tensor | float | None = None, labels: Tensor | None = None
    ) -> Segmentation:
        """Given ``labels``, one layer per event or -1 for none, only the motions are fitted."""
        return segment_motion(events, self.layers, t_ref, labels=labels, model=self.model)

    def extra_repr(self) -> str:
        return f"{self.layers}, {self.model!r}"
