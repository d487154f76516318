"""One estimate from several frames, each carried by event sums and by flow, and its variance."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from evinv._tensors import full_precision
from evinv.frames.evidence import FrameEvidence
from evinv.frames.matching import match, warp
from evinv.imaging.grid import blur

# Variances, in squared thresholds. A sum is off by what its pixel has not yet fired for, and by a
# share of each event. Even a perfect match by flow is off by a little.
_UNFIRED, _PER_EVENT, _BY_FLOW = 0.08, 0.075, 0.005
_DRIFT = 0.6  # Events' worth of change that a silent pixel may have had between two frames.
# An instant lies this share of an exposure's events from its mean. Sharpening leaves so much of it.
_SMEAR, _LEFT_BY_SHARPENING = 0.25, 0.04
# A flow's variance for each unit by which it misses the sums, and the other frames.
_MISS, _DISAGREEMENT = 0.6, 0.4
_NOISE_BLUR, _COUNT_BLUR, _REGION_BLUR = 1.2, 1.5, 2.0  # Pixels.
# Where fewer events per pixel than this fired, within a Gaussian of so many pixels, nothing moved.
_QUIET, _QUIET_BLUR = 0.01, 4.0
_CLIPPED_WEIGHT = 0.05  # Of a clipped pixel, beside one that is not.


@dataclass(frozen=True)
class Carried:
    """``K`` frames, each with what happened between it and one time. Maps are ``(B, K, C, H, W)``.

    Attributes:
        level, sharp, tint, clipped, smear: As in a ``Keyframe``.
        change, count: The sum of the events from the frame to the time, and their number.
        apart: ``(B, K, 1, 1, 1)``: the seconds between the two.
        step, dark: ``(B, 1, 1, 1)``: the mean threshold, and as in a ``Response``.
    """

    level: Tensor
    sharp: Tensor
    tint: Tensor
    clipped: Tensor
    smear: Tensor
    change: Tensor
    count: Tensor
    apart: Tensor
    step: Tensor
    dark: Tensor

    def fuse(self) -> FrameEvidence:
        """Sums hold where few events fired. Flow holds where it agrees with them and itself."""
        with full_precision(self.level):
            count = _blur(self.count + _SMEAR * self.smear, _COUNT_BLUR)
            share = self.apart / (self.apart.sum(1, keepdim=True) + 1e-9)
            # Without events these weights are those of a cross-fade.
            nearness = 1 / (count + _DRIFT * share + 1e-6)
            gain = self._gain(nearness, share)
            summed = self.level + gain + self.change
            nearness = nearness / nearness.sum(1, keepdim=True)
            by_sums = nearness / self._sum_variance(1 / (1 / (count + 1e-6)).sum(1, keepdim=True))
            rough = _bounded_mean(summed, nearness, self.clipped)
            moved, clipped, tint, by_flow = self._by_flow(self.sharp + gain, rough)

            variance = 1 / (by_sums + by_flow).sum(1, keepdim=True)
            weight = torch.cat([by_sums, by_flow], 1) * variance
            clipped = torch.cat([self.clipped, clipped], 1)
            return FrameEvidence(
                _bounded_mean(torch.cat([summed, moved], 1), weight, clipped).squeeze(1),
                variance.squeeze(1),
                (clipped * weight).sum(1),
                (torch.cat([self.tint, tint], 1) * weight).sum(1),
                self.dark,
            )

    def _by_flow(self, level: Tensor, rough: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each frame's level, clipping and tint, moved onto the rough image, and their weight."""
        black, white = self.dark.log().unsqueeze(1), self.dark.log1p().unsqueeze(1)
        rough = rough.clamp(black, white)
        flow = match(level.clamp(black, white).squeeze(2), rough.squeeze(2))
        active = _blur(self.count, _QUIET_BLUR).flatten(0, 1)
        flow = flow * (active / (active + _QUIET))
        planes = torch.cat([self.smear, self.clipped, level, self.tint], 2).flatten(0, 1)
        warped, inside = (each.unflatten(0, level.shape[:2]) for each in warp(planes, flow, 3))
        smear, clipped, moved, tint = warped.tensor_split((1, 3, 4), 2)
        miss = _blur(_blur(moved - rough, _NOISE_BLUR).square(), _REGION_BLUR) + 1e-9
        mean = (moved * inside).sum(1, keepdim=True) / (inside.sum(1, keepdim=True) + 1e-6)
        spread = _blur(4 * ((moved - mean).square() * inside).mean(1, keepdim=True), _REGION_BLUR)
        # Where frames disagree, as behind an edge, the one that misses the sums takes the blame.
        variance = miss * (_MISS + _DISAGREEMENT * spread / miss.sum(1, keepdim=True))
        unsharp = self._sum_variance(_SMEAR * _blur(smear, _COUNT_BLUR))
        floor = _BY_FLOW * self.step.square().unsqueeze(1) + _LEFT_BY_SHARPENING * unsharp
        return moved, clipped, tint, inside / (variance + floor)

    def _sum_variance(self, count: Tensor) -> Tensor:
        steps = _UNFIRED * count / (count + 0.1) + _PER_EVENT * count + 1e-6
        return steps * self.step.square().unsqueeze(1)

    def _gain(self, nearness: Tensor, share: Tensor) -> Tensor:
        """What brings each frame to one level, if the camera's gain changed between them."""
        sure = (1 - self.clipped.amax((1, 2), True)) / (1 / nearness).sum(1, keepdim=True)
        summed = (self.level + self.change) * sure
        means = summed.sum((3, 4), True) / (sure.sum((3, 4), True) + 1e-6)
        fade = 1 / (share + 1e-6)
        return (means * fade).sum(1, keepdim=True) / fade.sum(1, keepdim=True) - means


def _bounded_mean(values: Tensor, weight: Tensor, clipped: Tensor) -> Tensor:
    """A mean over the frames, in which a clipped value only bounds what the others say."""
    saturated, black = clipped.split(1, 2)
    free = weight * (1 - (1 - _CLIPPED_WEIGHT) * (saturated + black).clamp(max=1))
    beyond = (values * free).sum(1, keepdim=True) / free.sum(1, keepdim=True) - values
    values = values + saturated * beyond.relu() - black * (-beyond).relu()
    return (values * weight).sum(1, keepdim=True)


def _blur(maps: Tensor, sigma: float) -> Tensor:
    return blur(maps.flatten(1, 2), sigma).view_as(maps)
