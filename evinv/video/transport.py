"""Takes a belief through a window: with the flow where that is trusted, and else by event sums."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from evinv._ops.pointwise import each, matrices, planes, pointwise, shares
from evinv._ops.resampling import resample
from evinv._tensors import constant, is_all
from evinv.imaging.grid import blur
from evinv.operators.gradient import centred_gradient
from evinv.video import sums, update
from evinv.video.alignment import shift_from_sums
from evinv.video.belief import moved, roll
from evinv.video.step import Passage, Step, Summed

if TYPE_CHECKING:
    from evinv.pipelines.image import Reconstructor

_KEPT = 0.88  # Of the information, for each window, so that a segment can begin anywhere.


@constant
def _nothing(channels: int) -> Tensor:
    return torch.zeros(1, channels, 1, 1, device="cpu")


def blank(like: Tensor, channels: int = 7) -> Tensor:
    """A belief that knows nothing, and takes no memory."""
    return _nothing(like, 1).expand(like.shape[0], channels, *like.shape[2:])


def ageing_over(windows: Tensor) -> Tensor:
    """The ``ageing`` of a :class:`Passage` through ``(B, 1, 1, 1)`` windows."""
    return torch.cat([windows, _KEPT**windows, sums.kept(windows)], 1)


def passage_of(
    step: Step, follows: Tensor, travel: Tensor, link: Tensor, ageing: Tensor
) -> Passage:
    way = travel if is_zero(step.correction) else torch.addcmul(travel, step.correction, link)
    return Passage(follows, travel, link, roll(way), ageing)


def is_zero(planes: Tensor) -> bool:
    """Whether these are known to be part of a :func:`blank` belief."""
    return planes.stride()[2:] == (0, 0) and is_all(planes[:, :, 0, 0], 0)


def split_belief(belief: Tensor) -> tuple[Tensor, Tensor]:
    """Its planes on the gradient and on the level. Five planes know nothing of the level."""
    return (belief, blank(belief, 2)) if belief.shape[1] == 5 else (belief[:, :5], belief[:, 5:])


@pointwise(planes(2), planes())
def way_where_followed(way: Tensor, follows: Tensor) -> Tensor:
    """Zero elsewhere, which spares the resampling there."""
    return torch.where(follows > 0, way, 0.0)


@pointwise(planes(2), planes(2), each(), planes(), -1.0)
def corrected_way(
    travel: Tensor, correction: Tensor, link: Tensor, follows: Tensor, sign: float
) -> Tensor:
    return way_where_followed((travel + correction * link) * sign, follows)


@pointwise(matrices(), planes())
def slopes_and_change(belief: Tensor, change: Tensor) -> Tensor:
    return torch.cat([update.known_slopes(belief), change], 1)


@pointwise(planes(), planes(2), each(2))
def unexplained(change: Tensor, slopes: Tensor, shift: Tensor) -> Tensor:
    return change - update.expected_change(slopes, shift)


@pointwise(planes(), shares())
def gated(change: Tensor, gate: Tensor) -> tuple[Tensor, Tensor]:
    return change * gate, (change * gate).abs()


@pointwise(
    matrices(), each(2), shares(), planes(2), each(2),
    matrices(), each(2), planes(2), planes(), each(), -1.0,
    shares(), shares(2), shares(), planes(), each(3), planes(5), 2.0,
)  # fmt: skip
def arrived(
    shifted: Tensor, shift: Tensor, size: Tensor, slopes: Tensor, thresholds: Tensor,
    followed: Tensor, turn: Tensor, travel: Tensor, surprise: Tensor, link: Tensor, sign: float,
    follows: Tensor, level: Tensor, gate: Tensor, change: Tensor, ageing: Tensor, added: Tensor,
    scale: float,
) -> Tensor:  # fmt: skip
    """Both accounts of a moved belief and their blend, in one pass over memory."""
    threshold = thresholds.sum(1, keepdim=True) / 2
    summed = update.after_sums(shifted, shift * sign, size, threshold, slopes * sign, scale)
    turn = torch.cat([turn[:, :1], turn[:, 1:] * sign], 1)
    followed = update.after_flow(followed, turn, travel * sign, surprise, link * sign, scale)
    return update.carried(summed, followed, follows, level, gate * change, ageing, added)


def carry(
    model: Reconstructor,
    step: Step,
    passage: Passage,
    belief: tuple[Tensor, Tensor],
    change: Tensor,
    added: Tensor | None = None,
    sign: float = 1.0,
) -> Tensor:
    """A belief, as from :func:`split_belief`, after events that sum to ``change``.

    With a ``sign`` of -1 it goes backwards through a passage, which must have been ``summed``.
    ``added`` joins its gradient at the end.
    """
    (gradient, level), each_colour = belief, model.per_colour
    nothing, follows = _nothing(change, 5), each_colour(passage.follows)
    ageing, added = each_colour(passage.ageing), nothing if added is None else added
    if is_zero(gradient):
        return update.carried(nothing, nothing, follows, level, step.gate * change, ageing, added)
    gradient = gradient.contiguous()
    summed = passage.summed or summed_by(model, step, passage, gradient, change)
    shifted = followed = nothing
    if not is_all(follows, 1):
        shifted = moved(gradient, summed.shift if sign > 0 else -summed.shift)
    if not is_all(follows, 0):
        way = corrected_way(passage.travel, step.correction, passage.link, passage.follows, sign)
        followed = moved(gradient, each_colour(way))
    thresholds = step.threshold.reshape(-1, 2, 1, 1)
    flow = (passage.turn, passage.travel, step.surprise, passage.link)
    return arrived(
        shifted, summed.shift, summed.size, summed.slopes, each_colour(thresholds),
        followed, *map(each_colour, flow), sign,
        follows, level, step.gate, change, ageing, added, model.scale,
    )  # fmt: skip


def summed_by(
    model: Reconstructor, step: Step, passage: Passage, gradient: Tensor, change: Tensor
) -> Summed:
    """A change as a shift of what the belief knows, as far as that explains it."""
    if is_all(passage.follows, 1):
        nothing = blank(change, 2)
        return Summed(nothing[:, :, :1, :1], nothing[:, :1], nothing)
    both, scale = slopes_and_change(gradient, change), model.scale
    shift = model.per_colour(shift_from_sums(grey(model, both), scale))
    if not is_all(shift, 0):
        change = unexplained(change, resample(both[:, :2], shift * 0.5, 2), shift)
    rest, size = gated(change, sums.significance(change, step.power, scale))
    return Summed(shift, blur(size, scale), centred_gradient(rest))


def grey(model: Reconstructor, values: Tensor) -> Tensor:
    """One row per packet, from one per packet and colour."""
    return values if model.channels == 1 else values.unflatten(0, (-1, model.channels)).mean(1)
