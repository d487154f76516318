"""A Kalman filter's belief about the image gradient at each pixel, in information form.

A belief is a ``(B, 5, H, W)`` tensor: the information ``A`` (xx, xy, yy) and the evidence
``A m``, where ``m`` is the mean gradient. Independent beliefs add. Information is measured in
sensor pixels of travel, since the noise of a slope falls with the distance that was watched.
"""

from __future__ import annotations

import torch
from torch import Tensor

from evinv._ops.pointwise import each, matrices, planes, pointwise, shares
from evinv._ops.resampling import resample
from evinv._tensors import is_all, squared_length, symmetric_product
from evinv.imaging.equations import mean_gradient
from evinv.operators.gradient import centred_gradient
from evinv.solvers import Differences, GradientData

# The travel, in sensor pixels, below which a whole belief counts for little.
_FAINT_BELIEF = 0.3
# The travel that makes a slope half certain, and that counts as seen.
_HALF_CERTAIN, _SEEN = 1.0, 0.25
_SEEN_SHARE = 0.2  # Of the typical travel. The fading wake of an object has less.
# The information of event sums where nothing was followed, and everywhere if the camera rests.
_FILL, _RESTING_FILL = 0.3, 1.5
# Shares of the view that are unseen: up to the first a camera moves, from the second it rests.
_MOVING, _RESTING = 0.3, 0.6
_STRAY = 0.3  # From this share of the information along the motion, that across it counts in full.
_UNSEEN_PULL = 0.003


def forget(belief: Tensor, variance: Tensor | float) -> Tensor:
    """Add process noise, which multiplies both parts by ``(1 + variance A)^-1``.

    The mean stays. Well-known directions fade first, so a rarely seen one lasts.
    """
    xx, xy, yy, x, y = belief.split(1, 1)
    first, mixed, second = variance * xx + 1, variance * xy, variance * yy + 1
    inverse = 1 / (first * second - mixed * mixed)
    first, mixed, second = first * inverse, mixed * inverse, second * inverse
    rows = [(second, xx, xy), (second, xy, yy), (first, yy, xy), (second, x, y), (first, y, x)]
    return torch.cat([k * own - mixed * other for k, own, other in rows], 1)


def unknown(information: Tensor, direction: Tensor, ridge: float) -> Tensor:
    """``(B, 1, H, W)``: the share of the slope along a direction that is not known."""
    response = mean_gradient(torch.cat([information, direction], 1), ridge)
    return ridge * (response * direction).sum(1, keepdim=True) / (squared_length(direction) + 1e-6)


def moved(belief: Tensor, displacement: Tensor) -> Tensor:
    """A belief that has gone with the scene, by a displacement in pixels, but has not turned."""
    # Bilinear weights keep the information positive. They would blur the evidence step by step.
    return belief if is_all(displacement, 0) else resample(belief, displacement, 3)


def roll(displacement: Tensor) -> Tensor:
    """``(B, 2, 1, 1)``: the cosine and sine of the angle by which a displacement turns the view."""
    height, width = displacement.shape[2:]
    across = displacement[:, 1:, :, :: width - 1].diff(dim=3).mean(2, keepdim=True)
    down = displacement[:, :1, :: height - 1].diff(dim=2).mean(3, keepdim=True)
    angle = across / (2 * width - 2) - down / (2 * height - 2)
    return torch.cat([angle.cos(), angle.sin()], 1)


def turned(belief: Tensor, turn: Tensor) -> Tensor:
    """The belief after a :func:`roll`."""
    (xx, xy, yy, x, y), (cos, sin) = belief.split(1, 1), turn.split(1, 1)
    passed = sin * (sin * (xx - yy) + 2 * cos * xy)
    mixed = cos * sin * (xx - yy) + (cos * cos - sin * sin) * xy
    return torch.cat([xx - passed, mixed, yy + passed, cos * x - sin * y, sin * x + cos * y], 1)


def add_change(belief: Tensor, slopes: Tensor) -> Tensor:
    """The belief about ``l + change``, from the change's gradient."""
    return torch.cat([belief[:, :3], belief[:, 3:] + symmetric_product(belief, slopes)], 1)


@pointwise(matrices())
def certainty(belief: Tensor) -> Tensor:
    """``(B, 1, H, W)``: the share of the doubt about the gradient that the belief removes."""
    xx, xy, yy = belief[:, :3].split(1, 1)
    xx, yy = xx + _HALF_CERTAIN, yy + _HALF_CERTAIN
    return (1 - _HALF_CERTAIN / 2 * (xx + yy) / (xx * yy - xy * xy)).clamp(0, 1)


@pointwise(shares(), each())
def lack_of_travel(travel: Tensor, typical: Tensor) -> Tensor:
    return 1 / (1 + (travel / (_SEEN_SHARE * typical).clamp(min=_SEEN)).square().square())


def unseen(belief: Tensor) -> Tensor:
    """``(B, 1, H, W)``: 1 where no motion was followed, or far less than elsewhere, else 0."""
    travel = belief[:, :1] + belief[:, 2:3]
    typical = travel.square().sum((2, 3), True) / (travel.sum((2, 3), True) + 1e-6)
    return lack_of_travel(travel, typical)


def at_rest(lacking: Tensor) -> Tensor:
    """``(B, 1, 1, 1)`` from 0 to 1: whether so much is :func:`unseen` that the camera must rest."""
    return ((lacking.mean((1, 2, 3), keepdim=True) - _MOVING) / (_RESTING - _MOVING)).clamp(0, 1)


@pointwise(matrices())
def without_stray_directions(belief: Tensor) -> Tensor:
    """The belief, less what it claims across the motion on the strength of small turns.

    Errors of the flow scatter its heading too, and they make a ramp of any bias in the events.
    """
    xx, xy, yy, x, y = belief.split(1, 1)
    radius = ((xx - yy).square() / 4 + xy.square() + 1e-12).sqrt()
    major, minor = (xx + yy) / 2 + radius, (xx + yy) / 2 - radius
    dropped = (1 - minor / (_STRAY * major)).clamp(0, 1) / (2 * radius)
    # This matrix projects on to the minor axis.
    first, mixed, second = (major - xx) * dropped, -xy * dropped, (major - yy) * dropped
    parts = [
        first * minor,
        mixed * minor,
        second * minor,
        first * x + mixed * y,
        mixed * x + second * y,
    ]
    return belief - torch.cat(parts, 1)


@pointwise(matrices(), planes(2), shares(), each())
def filled_belief(belief: Tensor, slopes: Tensor, lacking: Tensor, resting: Tensor) -> Tensor:
    # Before a camera at rest, event sums are sound evidence on the moving things as well.
    fill = _FILL * lacking + _RESTING_FILL * resting
    made_up = torch.cat([fill, 0 * fill, fill, fill * slopes], 1)
    return (belief + made_up) * (1 / (belief[:, :1] + belief[:, 2:3] + 2 * fill + _FAINT_BELIEF))


def data_term(
    belief: Tensor, level: Tensor, pull: float, scale: int, differences: Differences
) -> GradientData:
    """The belief as a cost, with each pixel's total weight levelled off at 1.

    What the belief lacks is made up by ``level``, both in its slopes and as the value that the
    image is pulled to. So light that no motion accounts for cannot spread into a halo.
    """
    belief = without_stray_directions(belief)
    lacking = unseen(belief)
    levelled = filled_belief(belief, centred_gradient(level), lacking, at_rest(lacking))
    # The pull hides the ramps of motion along one axis. Once both were seen, it is not needed.
    sure = certainty(belief)
    one_axis = (2 - 2 * sure.mean((2, 3), keepdim=True)).clamp(max=1)
    weight = (pull * one_axis.square() + _UNSEEN_PULL * lacking) / scale**2
    data = GradientData(levelled[:, :3], levelled[:, 3:], 1.0, scale, differences)
    data.certainty = sure
    return data.pulled(weight, level, bound=(pull + _UNSEEN_PULL) / scale**2)
