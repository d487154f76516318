"""What one window does to the belief at each pixel. :mod:`evinv.video.tracker` puts it in order."""

from __future__ import annotations

import torch
from torch import Tensor

from evinv._ops.pointwise import each, matrices, planes, pointwise, shares
from evinv._tensors import safe_norm
from evinv.imaging.equations import mean_gradient
from evinv.video import sums
from evinv.video.belief import add_change, forget, turned, unknown

# Below the first trust a region goes by event sums, and from the second by its flow alone.
_DOUBTED, _TRUSTED = 0.2, 0.5
_FIRST_HEARD = 0.15  # The trust from which the flow's equations begin to count.
# Process noise: per sensor pixel of travel, and per summed event.
_DRIFT, _SUM_DRIFT = 0.012, 0.2
_PREDICTION_RIDGE = 0.3
_SUSPECT_TEAR = 0.4  # It halves the trust where the belief foretold the rest of the view.
_BLAMED = 0.5  # The share of a correction that goes to the flow. Earlier windows have erred too.


@pointwise(shares())
def following(trust: Tensor) -> Tensor:
    return ((trust - _DOUBTED) / (_TRUSTED - _DOUBTED)).clamp(0, 1)


@pointwise(shares())
def equation_weight(trust: Tensor) -> Tensor:
    return ((trust - _FIRST_HEARD) / (_TRUSTED - _FIRST_HEARD)).clamp(0, 1) * trust.square()


@pointwise(shares(), shares(), shares(), each())
def revised_trust(trust: Tensor, odds: Tensor, tear: Tensor, agreement: Tensor) -> Tensor:
    """If the belief foretold nearly all of a window, a tear in its flow is more likely an error."""
    suspect = tear * agreement.relu() ** 6 / _SUSPECT_TEAR
    return trust * odds / ((1 + trust * (odds - 1)) * (1 + suspect.square()))


@pointwise(planes(2), shares(), each(), 2.0)
def shared_correction(
    correction: Tensor, blame: Tensor, seconds: Tensor, scale: float
) -> tuple[Tensor, Tensor, Tensor]:
    """What the flow gains, how far that moves the IWE, and what is left for the belief."""
    half = correction * (blame * (_BLAMED / 2))
    return half * (2 / scale / seconds.clamp(min=1e-9)), half, correction - half


@pointwise(planes(2), planes(2), each(), each())
def travelled(flow: Tensor, acceleration: Tensor, seconds: Tensor, later: Tensor) -> Tensor:
    """The displacement over some ``seconds``, whose middle is ``later`` than the flow's time."""
    return (flow + acceleration * later) * seconds


@pointwise(matrices())
def known_slopes(belief: Tensor) -> Tensor:
    return mean_gradient(belief, _PREDICTION_RIDGE)


@pointwise(matrices(3), planes(2))
def unknown_slope(information: Tensor, direction: Tensor) -> Tensor:
    return unknown(information, direction, _PREDICTION_RIDGE)


@pointwise(planes(2), planes(2))
def expected_change(slopes: Tensor, displacement: Tensor) -> Tensor:
    """What the events of a pixel add up to as these slopes pass over it."""
    return -(slopes * displacement).sum(1, keepdim=True)


@pointwise(matrices(), each(2), planes(2), planes(), each(), 2.0)
def after_flow(
    belief: Tensor, turn: Tensor, travel: Tensor, surprise: Tensor, link: Tensor, scale: float
) -> Tensor:
    """A belief that has moved with the flow, turned and faded."""
    variance = safe_norm(travel, 1e-6) * (_DRIFT / scale) + (surprise * link).abs()
    return forget(turned(belief, turn), variance)


@pointwise(matrices(), each(2), shares(), each(), planes(2), 2.0)
def after_sums(
    belief: Tensor, shift: Tensor, size: Tensor, threshold: Tensor, slopes: Tensor, scale: float
) -> Tensor:
    """A belief that has moved by ``shift``, faded, and taken a change of this size and slopes."""
    variance = size * (_SUM_DRIFT / threshold) + safe_norm(shift, 1e-6) * (_DRIFT / scale)
    return add_change(forget(belief, variance), slopes)


@pointwise(planes(5), planes(5), shares(), shares(2), planes(), each(3), planes(5))
def carried(
    summed: Tensor, moved: Tensor, follows: Tensor, level: Tensor, change: Tensor, ageing: Tensor,
    added: Tensor,
) -> Tensor:  # fmt: skip
    """All seven planes, from both accounts of the gradient, and what is ``added`` to it at the end.

    ``ageing`` holds the windows that have passed, and the shares of the gradient's information and
    of the level that outlast them.
    """
    windows, kept, lasting = ageing.split(1, 1)
    gradient = torch.lerp(summed, moved, follows) * kept + added
    return torch.cat([gradient, sums.advance(level, change, windows, lasting)], 1)


@pointwise(planes(2), each(), shares(2), each(2), 4.0, 3.0)
def share_on_sensor(
    travel: Tensor, share: Tensor, place: Tensor, extent: Tensor, height: float, width: float
) -> Tensor:
    """Of the time that each point spends on the canvas, how much it spends on the sensor."""
    before, pace = torch.where(travel > 0, share, 1 - share), 1 / travel.abs().clamp(min=1e-3)

    def within(right: Tensor | float, bottom: Tensor | float) -> Tensor:
        # Shares of the window for which the point is short of the far edge, on each axis.
        room = torch.cat([right - place[:, :1], bottom - place[:, 1:]], 1) - 0.5
        across, down = (room * pace + before).clamp(0, 1).split(1, 1)
        return across * down

    return within(*extent.split(1, 1)) / within(width, height).clamp(min=1e-3)
