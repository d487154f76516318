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

from evinv._ops.pointwise import each, planes, pointwise, shares
from evinv._tensors import kept_grid, squared_length
from evinv.imaging.grid import blur
from evinv.motion.forecast import forecast, regions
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
# Dense flow also joins things that lie far apart before a camera at rest, but they fill less.
_OBJECTS_AREA, _CAMERA_AREA = 0.15, 0.3
_SEARCHED = 2.5  # A factor on the variance, since the best of many motions fits noise a little.
_STRAY_EVENTS = 1e-3  # The variance that a few events give, which happen to lie together.
_LEANING = 16.0  # A region needs this many times the evidence before it overrules its surroundings.
# A rival's lead, in deviations near and far together, that begins to count, and that decides.
_FAINT_LEAD, _CLEAR_LEAD = 5.0, 9.0
_GOOD_ENOUGH = 0.03  # A miss of this share of the change needs no rival.
_LEAST_GAIN = 0.2  # Of what the holder misses.


def _column(values: Tensor) -> Tensor:
    return values.view(-1, 1, 1, 1)


def _gathered(blurred: Tensor, sigma: float) -> list[Tensor]:
    """Each channel's sums around a tile, with a weight of 1 at the tile itself, from its blur."""
    return list((blurred * (2 * torch.pi * sigma**2)).split(1, 1))


def _share(gain: Tensor, missed: Tensor, variance: Tensor, prior: Tensor | float) -> Tensor:
    """The share of the change that is foretold, or the prior as far as noise hides the change."""
    gain = gain.relu()
    change, doubt = gain + missed.relu(), _SIGNIFICANT**2 * (variance + _STRAY_EVENTS)
    return (gain * change + doubt * prior) / (change * change + doubt)


@pointwise(planes(2), each(), shares(2), 4.0, 3.0, 2.0)
def tile_in_view(
    path: Tensor, length: Tensor, place: Tensor, spacing: float, height: float, width: float
) -> Tensor:
    x, y = (place * spacing).split(1, 1)
    sides = torch.cat([x.clamp(max=width - 1 - x), y.clamp(max=height - 1 - y)], 1).relu()
    across, down = ((sides - path.abs() * length / 2) / spacing + 0.5).clamp(0, 1).split(1, 1)
    return across * down


def in_view(packet: Packet, tiles: TileGrid, paths: Tensor) -> Tensor:
    """``(B, 1, rows, columns)``: 0 for tiles whose points are seen early or late, but not both."""
    places = kept_grid(paths, *tiles.shape)
    return tile_in_view(paths[:, 0], _column(packet.length), places, tiles.spacing, *tiles.size)


def plausible(packet: Packet, nodes: Tensor) -> Tensor:
    """``(B, 1, rows, columns)``: the prior on each node's path, from 0 to 1."""
    reach = _column(packet.length / (_MOST_TRAVEL * max(packet.size)))
    return 1 / (1 + squared_length(nodes[:, 0] * reach) ** 3)


@pointwise(shares(3), shares(3), shares(), shares(), each())
def tile_verdicts(
    moving: Tensor, resting: Tensor, visible: Tensor, energy: Tensor, usual: Tensor
) -> tuple[Tensor, Tensor]:
    """Each tile's gain, miss and noise; and these as they count in the whole, with its activity."""
    weighed = torch.cat([moving[:, :1] - resting[:, :1], moving[:, 1:]], 1) * visible
    # Energy grows with the square of an edge's height. Faint texture must be heard as well.
    voice = (energy + usual + 1e-12).rsqrt()
    heard = [weighed[:, :2], weighed[:, 2:] * (_SEARCHED * voice), energy * visible]
    return weighed, torch.cat(heard, 1) * voice


@pointwise(shares(3), shares(), planes(2))
def tile_moments(near: Tensor, activity: Tensor, place: Tensor) -> Tensor:
    """The activity that a flow holds, the moments of where it clearly foretells, and that area."""
    gain, missed, variance = _gathered(near, _NEAR)
    clear = _share(gain, missed, 4 * variance, 0.0)
    (x, y), weight = place.split(1, 1), clear * gain.relu().sqrt()
    moments = weight * torch.cat([x, y, x * x, x * y, y * y], 1)
    return torch.cat([_share(gain, missed, variance, 1.0) * activity, weight, moments, clear], 1)


@pointwise(each(4), each(8), 0.3)
def whole_verdict(heard: Tensor, moments: Tensor, tiles: float) -> Tensor:
    """The first four fields of a :class:`Verdict`, from sums over all tiles."""
    gain, missed, variance, activity = heard.split(1, 1)
    pooled = _share(gain, missed, variance, 0.0)
    x, y, xx, xy, yy = (moments[:, 2:7] / (moments[:, 1:2] + 1e-12)).split(1, 1)
    area = 12 * ((xx - x * x) * (yy - y * y) - (xy - x * y).square()).relu().sqrt() / tiles
    spread = ((area - _OBJECT_SPREAD) / (_CAMERA_SPREAD - _OBJECT_SPREAD)).clamp(0, 1)
    filled = ((moments[:, 7:] / tiles - _OBJECTS_AREA) / (_CAMERA_AREA - _OBJECTS_AREA)).clamp(0, 1)
    confidence = pooled * moments[:, :1] / (activity + 1e-12)
    return torch.cat([pooled, confidence, spread, spread * filled], 1)


@pointwise(shares(3), shares(3), each(), each())
def tile_trust(near: Tensor, far: Tensor, pooled: Tensor, camera: Tensor) -> Tensor:
    gain, missed, variance = _gathered(far, _FAR)
    around = _share(gain, missed, _LEANING * variance, camera * pooled)
    gain, missed, variance = _gathered(near, _NEAR)
    active = _share((gain + missed).abs(), 0 * missed, variance, 0.0)
    return _share(gain, missed, _LEANING * variance, around * torch.maximum(camera, active))


@dataclass(frozen=True)
class Verdict:
    """How much of what changes a flow foretells: about ``1 - (error / travel)^2``, from 0 to 1.

    Attributes:
        pooled: ``(B, 1, 1, 1)``, over all events.
        confidence: ``(B,)``: that, less the regions that clearly fail. Smeared, they have no voice.
        spread: ``(B, 1, 1, 1)``: 1 if what is foretold covers the view, and 0 if it is one object.
        filled: That, but 0 for scattered objects too.
        tiles: ``(B, 3, rows, columns)``: each tile's gain over rest, its miss and their noise.
        near: Those, blurred over a region.
    """

    pooled: Tensor
    confidence: Tensor
    spread: Tensor
    filled: Tensor
    tiles: Tensor
    near: Tensor

    def trust(self, camera: Tensor) -> Tensor:
        """``(B, 1, rows, columns)``. Tiles lean on their surroundings as far as the camera moves.

        Where no event fires, the scene is blank if it does, and may be anything if it rests.
        """
        return tile_trust(self.near, blur(self.tiles, _FAR), self.pooled, camera)


def judge(moving: Tensor, resting: Tensor, visible: Tensor) -> Verdict:
    """Hold a flow's forecast against that of a scene at rest."""
    energy = blur(resting[:, :1] + resting[:, 1:2], _NEAR).relu()
    tiles, heard = tile_verdicts(moving, resting, visible, energy, energy.mean((2, 3), True))
    (rows, columns), near = tiles.shape[2:], blur(tiles, _NEAR)
    moments = tile_moments(near, heard[:, 3:], kept_grid(near, rows, columns))
    whole = whole_verdict(heard.sum((2, 3), True), moments.sum((2, 3), True), rows * columns)
    return Verdict(whole[:, :1], whole[:, 1, 0, 0], whole[:, 2:3], whole[:, 3:], tiles, near)


def assess_motion(packet: Packet, grid: TileGrid, nodes: Tensor) -> Verdict:
    """The verdict on one motion for each packet."""
    moving, resting, tiles = (
        forecast(packet, grid, nodes),
        forecast(packet, grid, None),
        regions(grid),
    )
    return judge(moving, resting, in_view(packet, tiles, grid.refine(nodes, tiles)))


@pointwise(shares(2), shares(2))
def clear_lead(near: Tensor, far: Tensor) -> Tensor:
    pairs = _gathered(near, _NEAR), _gathered(far, _FAR)
    first, second = (gain * (variance + 1e-12).rsqrt() for gain, variance in pairs)
    return ((first + second - _FAINT_LEAD) / (_CLEAR_LEAD - _FAINT_LEAD)).clamp(0, 1)


def _significant(gain: Tensor, variance: Tensor, holder: Tensor, visible: Tensor) -> Tensor:
    lead = torch.cat([gain - _LEAST_GAIN * holder[:, 1:2], variance], 1) * visible
    return clear_lead(blur(lead, _NEAR), blur(lead, _FAR))


def preference(rival: Tensor, holder: Tensor, visible: Tensor) -> Tensor:
    """``(B, 1, rows, columns)`` from 0 to 1: where the rival foretells significantly more."""
    return _significant(rival[:, :1] - holder[:, :1], rival[:, 2:] + holder[:, 2:], holder, visible)


def can_be_beaten(holder: Tensor, resting: Tensor, visible: Tensor) -> Tensor:
    """``(B,)``: whether any region misses so much that a perfect flow would win there."""
    excess = holder[:, 1:2] - _GOOD_ENOUGH * (holder[:, :1] - resting[:, :1]).relu()
    return _significant(excess, holder[:, 2:], holder, visible).amax((1, 2, 3)) > 0.5
