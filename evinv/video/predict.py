"""The prediction: the image's estimate, a part of a step later or earlier."""

from __future__ import annotations

import torch
from torch import Tensor

from evinv._ops.pointwise import matrices, planes, pointwise, shares
from evinv._ops.resampling import resample
from evinv.events import Events
from evinv.imaging.colour import split_colours
from evinv.imaging.grid import blur, splat, upsample
from evinv.imaging.thresholds import brightness_steps
from evinv.pipelines.image import Reconstructor
from evinv.video.state import Estimate, GradientInformation, Transition


@pointwise(matrices(3), planes(2), planes(), shares(), shares())
def aged(
    matrix: Tensor, vector: Tensor, turn: Tensor, noise: Tensor, kept: Tensor
) -> tuple[Tensor, Tensor]:
    """Turn the gradient by a small angle, and multiply by ``kept (1 + noise A)^-1``.

    The mean keeps its length. Well-known directions fade first, so a rarely seen one lasts.
    """
    (xx, xy, yy), (x, y) = matrix.split(1, 1), vector.split(1, 1)
    sin = turn / (1 + turn * turn / 4)
    cos, spread = 1 - sin * turn / 2, xx - yy
    passed = sin * (sin * spread + 2 * cos * xy)
    xx, xy, yy = xx - passed, xy + sin * (cos * spread - 2 * sin * xy), yy + passed
    x, y = cos * x - sin * y, sin * x + cos * y
    first, mixed, second = noise * xx + 1, noise * xy, noise * yy + 1
    share = kept / (first * second - mixed * mixed)
    first, mixed, second = first * share, mixed * share, second * share
    return (
        torch.cat([second * xx - mixed * xy, share * xy, first * yy - mixed * xy], 1),
        torch.cat([second * x - mixed * y, first * y - mixed * x], 1),
    )


@pointwise(planes(), planes(2), shares(), shares())
def fused_level(integrated: Tensor, moved: Tensor, follows: Tensor, robustness: Tensor) -> Tensor:
    """``moved`` holds the level that went with the flow, and the share of it that was in view."""
    level, in_view = moved.split(1, 1)
    innovation = level - in_view * integrated
    return integrated + follows * innovation / (1 + robustness * innovation.square())


def event_sum(model: Reconstructor, events: Events, threshold: Tensor) -> Tensor:
    """Direct integration: each pixel's change of log brightness, on the output's grid."""
    sigma = model.formulation.blur
    if model.bayer:  # Each colour has a pixel in every other row and column.
        events, threshold = split_colours(events, model.bayer), model.per_colour(threshold)
        sigma = 1.5 * sigma
    steps = brightness_steps(events, threshold)
    return upsample(blur(splat(events.x, events.y, steps, events.size), sigma), model.scale)


def move(gradient: GradientInformation, displacement: Tensor) -> GradientInformation:
    # Bilinear weights keep the matrix positive. They would blur the vector step by step.
    return GradientInformation(
        resample(gradient.matrix, displacement, 3), resample(gradient.vector, displacement, 0)
    )


def predict_level(level: Tensor, step: Transition, displacement: Tensor, change: Tensor) -> Tensor:
    """By direct integration, which always holds, and by the flow, which has less noise."""
    moved = resample(torch.cat([level * step.on_sensor, step.on_sensor], 1), displacement, 0)
    return fused_level(level + change, moved, step.follows, step.robustness)


def predict(image: Estimate, step: Transition) -> Estimate:
    """From a step's start to its end."""
    moved = move(image.gradient, step.displacement)
    gradient = aged(moved.matrix, moved.vector, step.turn, step.noise, step.kept * step.on_sensor)
    level = predict_level(image.level, step, step.displacement, step.change)
    return Estimate(GradientInformation(*gradient), level)


def predict_back(image: Estimate, step: Transition) -> Estimate:
    """From a step's end to its start."""
    gradient, back = image.gradient, -step.displacement
    faded = aged(gradient.matrix, gradient.vector, -step.turn, step.noise, step.kept_back)
    level = predict_level(image.level, step, back, -step.change)
    return Estimate(move(GradientInformation(*faded), back), level)
