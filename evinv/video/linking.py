"""Holds what the belief foretells against a window, to align the belief and to doubt it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from evinv._ops.pointwise import each, matrices, planes, pointwise, shares
from evinv._ops.resampling import resample
from evinv._tensors import is_all
from evinv.video import update
from evinv.video.alignment import local_shift, register, support, surprise
from evinv.video.occlusion import tear
from evinv.video.step import Step, column, travel_over
from evinv.video.transport import grey, way_where_followed

if TYPE_CHECKING:
    from evinv.pipelines.image import Reconstructor

_SURPRISE_DRIFT = 0.1  # Process noise per unit of surprise. That of a tear is its size.
_SUPPORT_ODDS = 2.0  # The logarithm of the odds that a flow gains if the belief bears it out.
# Windows for which motion may be taken to go on through a gap. A shorter wait is no gap.
_SHORTEST_BRIDGE, _LONGEST_BRIDGE = 0.01, 4.0


@dataclass(frozen=True)
class Claim:
    """What a window says before it meets the belief.

    Attributes:
        iwe, displacement: Its measurement at its end.
        seconds, size: ``(B, 1, 1, 1)``: its duration, and the step of an event.
        travel, torn, follows: Its flow's displacement, where that tears, and where it is trusted.
        bridged: ``(B, 1, 1, 1)``: the gap before it, counted in windows like it.
    """

    iwe: Tensor
    displacement: Tensor
    seconds: Tensor
    size: Tensor
    travel: Tensor
    torn: Tensor
    follows: Tensor
    bridged: Tensor | None


def claim_of(
    step: Step, iwe: Tensor, displacement: Tensor, seconds: Tensor, gap: Tensor | None, scale: int
) -> Claim:
    travel, bridged = travel_over(step.window, seconds, 0.0, 1.0, scale), None
    if gap is not None:
        bridged = (column(gap, seconds) / seconds.clamp(min=1e-9)).clamp(max=_LONGEST_BRIDGE)
        bridged = bridged * (bridged > _SHORTEST_BRIDGE)
    size, torn = column(step.threshold.mean(1), iwe), tear(travel, scale)
    return Claim(iwe, displacement, seconds, size, travel, torn, step.follows, bridged)


@pointwise(matrices())
def information_and_slopes(belief: Tensor) -> Tensor:
    return torch.cat([belief[:, :3], update.known_slopes(belief)], 1)


@pointwise(matrices(), planes(2))
def foretold_and_lacking(known: Tensor, displacement: Tensor) -> tuple[Tensor, Tensor]:
    predicted = update.expected_change(known[:, 3:], displacement)
    return predicted, update.unknown_slope(known[:, :3], displacement)


@pointwise(planes(2), planes(2), planes(), shares())
def where_followed(
    slopes: Tensor, displacement: Tensor, seen: Tensor, follows: Tensor
) -> tuple[Tensor, Tensor]:
    return update.expected_change(slopes, displacement) * follows, seen * follows


@pointwise(
    shares(), shares(), shares(), each(), shares(), planes(2), planes(2), shares(), each(), 2.0
)
def revised(
    trust: Tensor, odds: Tensor, torn: Tensor, agreement: Tensor, doubt: Tensor,
    way: Tensor, travel: Tensor, blame: Tensor, seconds: Tensor, scale: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:  # fmt: skip
    """The trust, where it follows, the surprise, and the three shares of the correction."""
    trust = update.revised_trust(trust, odds, torn, agreement)
    faster, half, left = update.shared_correction(way - travel, blame, seconds, scale)
    return trust, update.following(trust), torn + _SURPRISE_DRIFT * doubt, faster, half, left


def link(model: Reconstructor, claim: Claim, trust: Tensor, gradient: Tensor) -> tuple[Tensor, ...]:
    """The agreement, and then what :func:`revised` gives, from the belief before the window."""
    scale, seen, displacement = model.scale, grey(model, claim.iwe), grey(model, claim.displacement)
    known = grey(model, information_and_slopes(gradient))
    slopes, follows, way = known[:, 3:].contiguous(), claim.follows, claim.travel

    def foretell(way: Tensor) -> Tensor:
        return update.expected_change(resample(slopes, way, 0), displacement)

    blame = follows  # 1 where the window's flow, and not a gap, may be to blame for a correction.
    if claim.bridged is None or is_all(claim.bridged, 0):
        passing = resample(slopes, way_where_followed(way, follows), 0)
        pair = where_followed(passing, displacement, seen, follows)
    else:
        blame = follows * (claim.bridged == 0)
        predicted, other = foretell(way), foretell(way * (1 + claim.bridged))
        moved_on = ((other - predicted) * seen).sum((2, 3), keepdim=True) > 0
        way = way * (1 + claim.bridged * moved_on)
        pair = torch.where(moved_on, other, predicted) * follows, seen * follows
    shift, agreement = register(pair[0], pair[1], scale)
    way = way + shift
    way = way + local_shift(foretell(way), seen, scale)
    predicted, lacking = foretold_and_lacking(resample(known, way, 3), displacement)
    odds = (_SUPPORT_ODDS * support(predicted, seen, lacking, scale)).exp()
    doubt = surprise(predicted, seen, lacking, claim.size, scale)
    verdicts = (trust, odds, claim.torn, agreement, doubt)
    return agreement, *revised(*verdicts, way, claim.travel, blame, claim.seconds, scale)
