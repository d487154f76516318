"""Motion, judged by its image: how well that predicts events which it was not made from.

The pixels are split in two halves that interleave. Under a flow, the early events of one half give
an image of slopes, which should foretell the late events of the other, and the other way round.
Noise is independent between the halves and drops out of every product, so a noisy sensor makes the
verdict less sure, but no worse. What a scene at rest would foretell as well earns a flow nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from evinv._tensors import pixel_grid
from evinv.iwe import blur, sample
from evinv.motion.forecast import Forecast, forecast, regions
from evinv.motion.packet import Packet
from evinv.motion.tiles import TileGrid

# What crosses this share of the sensor in one window is more likely a readout's sweep of noise.
_MOST_TRAVEL = 0.3
# A sum of products counts as real at this many times their root sum of squares. Neighbouring
# products are alike, so that is about two and a half deviations.
_SIGNIFICANT = 6.0
_NEAR, _FAR = 1.2, 4.0  # Tiles over which a region's evidence is gathered, and its surroundings'.
# Events with this share of a full sensor's spread are an object's, and with that a moving camera's.
_OBJECT_SPREAD, _CAMERA_SPREAD = 0.35, 0.5
_SEARCHED = 2.5  # A factor on the variance, since the best of many motions fits noise a little.
_STRAY_EVENTS = 1e-3  # The variance that a few events give, which happen to lie together.
_LEANING = 16.0  # A region needs this many times the evidence before it overrules its surroundings.
# A rival's lead, in deviations near and far together, that begins to count, and that decides.
_FAINT_LEAD, _CLEAR_LEAD = 5.0, 9.0
_GOOD_ENOUGH = 0.03  # A miss of this share of the change needs no rival.
_LEAST_GAIN = 0.2  # Of what the holder misses.


def in_view(packet: Packet, grid: TileGrid, nodes: Tensor) -> Tensor:
    """``(B, 1, rows, columns)``: 0 for tiles whose points are seen early or late, but not both."""
    tiles = regions(grid)
    places = tiles.positions(packet.x)
    x, y = (places / grid.spacing).flatten(1).expand(len(nodes), -1, -1).unbind(1)
    velocity = sample(nodes[:, 0].to(x.dtype), x, y).unflatten(2, tiles.shape)
    reach = velocity.abs() * (packet.length / 2).view(-1, 1, 1, 1)
    sides = [
        torch.minimum(place, length - 1 - place).clamp(min=0)
        for place, length in zip(places, packet.size[::-1], strict=True)
    ]
    return ((torch.stack(sides) - reach) / tiles.spacing + 0.5).clamp(0, 1).prod(1, keepdim=True)


def plausible(packet: Packet, nodes: Tensor) -> Tensor:
    """``(B, 1, rows, columns)``: the prior on each node's path, from 0 to 1."""
    travel = nodes[:, 0].square().sum(1, keepdim=True) * packet.length.view(-1, 1, 1, 1) ** 2
    return (1 / (1 + (travel / (_MOST_TRAVEL * max(packet.size)) ** 2) ** 3)).to(packet.x.dtype)


def _gather(planes: Tensor, sigma: float) -> Tensor:
    """Sums around each tile, with a weight of 1 at the tile itself."""
    return blur(planes, sigma) * (2 * torch.pi * sigma**2)


def _share(gain: Tensor, missed: Tensor, variance: Tensor, prior: Tensor | float) -> Tensor:
    """The share of the change that is foretold, or the prior as far as noise hides the change."""
    gain = gain.relu()
    change, doubt = gain + missed.relu(), _SIGNIFICANT**2 * (variance + _STRAY_EVENTS)
    return (gain * change + doubt * prior) / (change * change + doubt)


@dataclass(frozen=True)
class Verdict:
    """How much of what changes a flow foretells: about ``1 - (error / travel)^2``, from 0 to 1.

    Attributes:
        pooled: ``(B,)``, over all events.
        planes: ``(B, 3, rows, columns)``: each tile's gain over rest, its miss and their noise.
        activity: ``(B, 1, rows, columns)``: how much happens in each tile, whatever the flow.
    """

    pooled: Tensor
    planes: Tensor
    activity: Tensor

    @property
    def confidence(self) -> Tensor:
        """``(B,)``: ``pooled``, less the regions that clearly fail. Smeared, they have no voice."""
        gain, missed, variance = _gather(self.planes, _NEAR).split(1, 1)
        held = _share(gain, missed, variance, 1.0)
        total = self.activity.sum((1, 2, 3)) + 1e-12
        return self.pooled * (held * self.activity).sum((1, 2, 3)) / total

    def spread(self) -> Tensor:
        """``(B, 1, 1, 1)``: 1 if what is foretold covers the view, and 0 if it is one object."""
        gain, missed, variance = _gather(self.planes, _NEAR).split(1, 1)
        weight = _share(gain, missed, 4 * variance, 0.0) * gain.relu().sqrt()
        weight = weight / (weight.sum((2, 3), keepdim=True) + 1e-12)
        places = pixel_grid(weight.shape[2:], weight)
        x, y = (places - (weight * places).sum((2, 3), keepdim=True)).split(1, 1)
        xx, xy, yy = ((weight * term).sum((2, 3), keepdim=True) for term in (x * x, x * y, y * y))
        area = 12 * (xx * yy - xy * xy).relu().sqrt() / (weight.shape[2] * weight.shape[3])
        return ((area - _OBJECT_SPREAD) / (_CAMERA_SPREAD - _OBJECT_SPREAD)).clamp(0, 1)

    def trust(self, camera: Tensor) -> Tensor:
        """``(B, 1, rows, columns)``. Tiles lean on their surroundings as far as the camera moves.

        Where no event fires, the scene is blank if it does, and may be anything if it rests.
        """
        gain, missed, variance = _gather(self.planes, _FAR).split(1, 1)
        around = _share(gain, missed, _LEANING * variance, camera * self.pooled.view(-1, 1, 1, 1))
        gain, missed, variance = _gather(self.planes, _NEAR).split(1, 1)
        active = _share((gain + missed).abs(), 0 * missed, variance, 0.0)
        return _share(gain, missed, _LEANING * variance, around * torch.maximum(camera, active))


def judge(moving: Forecast, resting: Forecast, visible: Tensor) -> Verdict:
    """Hold a flow's forecast against that of a scene at rest."""
    planes = [moving.foretold - resting.foretold, moving.missed, moving.variance]
    weighed = torch.cat(planes, 1) * visible
    # Energy grows with the square of an edge's height. Faint texture must be heard as well.
    energy = blur(resting.foretold + resting.missed, _NEAR).relu()
    voice = (energy + energy.mean((2, 3), keepdim=True) + 1e-12).rsqrt()
    heard = (weighed * torch.cat([voice, voice, _SEARCHED * voice * voice], 1)).sum((2, 3))
    gain, missed, variance = heard.unbind(1)
    return Verdict(_share(gain, missed, variance, 0.0), weighed, energy * voice * visible)


def assess_motion(packet: Packet, grid: TileGrid, nodes: Tensor) -> Verdict:
    """The verdict on one motion for each packet."""
    moving, resting = forecast(packet, grid, nodes), forecast(packet, grid, None)
    return judge(moving, resting, in_view(packet, grid, nodes))


def preference(rival: Forecast, holder: Forecast, visible: Tensor) -> Tensor:
    """``(B, 1, rows, columns)`` from 0 to 1: where the rival foretells significantly more."""
    gain = rival.foretold - holder.foretold - _LEAST_GAIN * holder.missed
    lead = torch.cat([gain, rival.variance + holder.variance], 1) * visible
    score = lead.new_zeros(())
    for sigma in (_FAR, _NEAR):
        gain, variance = _gather(lead, sigma).split(1, 1)
        score = score + gain * (variance + 1e-12).rsqrt()
    return ((score - _FAINT_LEAD) / (_CLEAR_LEAD - _FAINT_LEAD)).clamp(0, 1)


def can_be_beaten(holder: Forecast, resting: Forecast, visible: Tensor) -> Tensor:
    """``(B,)``: whether any region misses so much that a better flow could win there."""
    excess = holder.missed - _GOOD_ENOUGH * (holder.foretold - resting.foretold).relu()
    perfect = Forecast(holder.foretold + excess, 0 * excess, 0 * excess)
    return preference(perfect, holder, visible).amax((1, 2, 3)) > 0.5
