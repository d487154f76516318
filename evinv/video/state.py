"""The filter's state, and what one step takes and leaves. Brightness is counted in thresholds.

What describes the image has a row for each sample and colour, on the output's grid. Flow and memory
have a row for each sample, on a grid of cells.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from evinv._containers import TensorContainer
from evinv._tensors import kept_grid
from evinv.events import Events

__all__ = ["State", "StepInput"]

CELL = 4  # Sensor pixels along the side of a cell.


@dataclass(frozen=True)
class GradientInformation(TensorContainer):
    """A Gaussian on the image gradient at each pixel, in information form. Independent ones add.

    Attributes:
        matrix: ``(B, 3, H, W)``: xx, xy and yy, in sensor pixels of travel.
        vector: ``(B, 2, H, W)``: that matrix times the mean.
    """

    matrix: Tensor
    vector: Tensor

    def __add__(self, other: GradientInformation) -> GradientInformation:
        return GradientInformation(self.matrix + other.matrix, self.vector + other.vector)

    def planes(self) -> Tensor:
        return torch.cat([self.matrix, self.vector], 1)


@dataclass(frozen=True)
class Estimate(TensorContainer):
    """What is known of the image at one time.

    Attributes:
        gradient: What the flow's equation has measured.
        level: ``(B, 1, H, W)``: the running estimate of log brightness.
    """

    gradient: GradientInformation
    level: Tensor


@dataclass(frozen=True)
class State(TensorContainer):
    """All that the filter carries from step to step.

    Attributes:
        image: At the end of the last step.
        flow: ``(B, 2, h, w)`` in sensor pixels for a whole step.
        memory: ``(B, M, h, w)``: the networks' own.
    """

    image: Estimate
    flow: Tensor
    memory: Tensor


@dataclass(frozen=True)
class StepInput(TensorContainer):
    """One step for each sample.

    Attributes:
        events: A batch whose times run from 0 to 1 over the step.
        threshold: ``(B, 2)``: what an ON and an OFF event count for, which is about 1.
        length: ``(B, 1, 1, 1)``, as are the next four: its share of a whole step.
        growth, slowing: How many times the events, and the seconds, of the last whole step a whole
            one has now.
        blind: 1 if its events were lost.
        given: 1 if its flow is ``displacement``, and 0 if the filter is to track it.
        displacement: ``(B, 2, H, W)`` in sensor pixels over the step.
        extent: ``(B, 2)``: each sensor's width and height, where they lie on a larger canvas.
    """

    events: Events
    threshold: Tensor
    length: Tensor
    growth: Tensor
    slowing: Tensor
    blind: Tensor
    given: Tensor
    displacement: Tensor | None = None
    extent: Tensor | None = None

    def on_sensor(self, scale: int = 1) -> Tensor:
        """``(B, 1, H, W)``: 1 on the sensor, and 0 on the canvas around it."""
        size = [side * scale for side in self.events.size]
        if self.extent is None:
            return self.length.new_ones(()).expand(len(self.length), 1, *size)
        inside = kept_grid(self.length, *size) < self.extent[:, :, None, None] * scale
        return inside.all(1, keepdim=True).to(self.length.dtype)


@dataclass(frozen=True)
class Gains(TensorContainer):
    """What the networks say of a step, at each cell or pixel. The manual has their symbols.

    Attributes:
        weight: The inverse variance of the flow's equation.
        noise: The gradient's process noise.
        kept, kept_back: The share of its information that is not occluded, forwards and backwards.
        follows: The gain from the level by direct integration to that which moves with the flow.
        robustness: One over the squared difference of those two at which that gain is halved.
        correcting: The gain from the level to the measured gradient.
        smoothing, steepening, slope, offset: The denoiser's changes to the level.
        backward: The smoother's gain on the level.
        drift: What the state must move by besides the flow, to stay registered with the events.
        turn: The angle by which the flow turns the image.
    """

    weight: Tensor
    noise: Tensor
    robustness: Tensor
    kept: Tensor
    kept_back: Tensor
    follows: Tensor
    correcting: Tensor
    smoothing: Tensor
    backward: Tensor
    steepening: Tensor
    offset: Tensor
    slope: Tensor
    drift: Tensor
    turn: Tensor

    @staticmethod
    def of(planes: Tensor) -> Gains:
        return Gains(*planes.split((1,) * 11 + (2, 2, 1), 1))


@dataclass(frozen=True)
class Transition(TensorContainer):
    """What a step did to the image, from which it is predicted either way.

    Attributes:
        displacement: ``(B, 2, H, W)`` in pixels of the output.
        change: ``(B, 1, H, W)``: the sum of each pixel's events.
        on_sensor: As :meth:`StepInput.on_sensor` gives it.
    """

    displacement: Tensor
    change: Tensor
    on_sensor: Tensor
    noise: Tensor
    kept: Tensor
    kept_back: Tensor
    follows: Tensor
    robustness: Tensor
    backward: Tensor
    turn: Tensor


@dataclass(frozen=True)
class Filtered(TensorContainer):
    """A step's outcome.

    Attributes:
        before: The image at its start.
        observed: What its own events measured, at its end.
        confidence: ``(B, 1, h, w)`` from 0 to 1, for its flow.
        activity: Like it: the events for each pixel.
    """

    before: Estimate
    transition: Transition
    observed: GradientInformation
    state: State
    confidence: Tensor
    activity: Tensor

    def mean_confidence(self) -> Tensor:
        """``(B,)``, over the step's events."""
        activity = self.activity.abs()
        return (self.confidence * activity).sum((1, 2, 3)) / (activity.sum((1, 2, 3)) + 1e-6)
