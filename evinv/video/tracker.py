"""The video filter as a recurrent cell, for windows that come with their flow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, pixel_unshuffle

from evinv._ops.scaling import enlarge
from evinv.errors import warn_unused
from evinv.pipelines.image import Reconstructor, Window
from evinv.solvers import DataTerm
from evinv.video import smoother
from evinv.video.data_term import data_term
from evinv.video.filter import VideoFilter, initial_state
from evinv.video.inputs import split_thresholds
from evinv.video.predict import predict, predict_back
from evinv.video.state import CELL, Estimate, Filtered, GradientInformation, State, StepInput

__all__ = ["Step", "Tracker"]


@dataclass(frozen=True)
class Step:
    """A tracked batch of windows. Beliefs and sums have one row per packet and colour.

    A belief is the filter's state as one ``(B, 7, H, W)`` tensor, in units of log brightness: the
    information matrix and vector, the level, and the memory. Maps are ``(B, 1, H, W)``.

    Attributes:
        trust: The confidence of the flow, and ``agreement`` its mean, ``(B, 1, 1, 1)``.
        power: ``(B, 1, 1, 1)``: the squared steps of all events, per pixel.
        change: The window's event sum, and ``gate`` the share of the level that goes by it.
        correction: What the state moved by besides the flow.
        surprise: The gradient's process noise.
        observed: What the flow's equations say of the gradient, at the window's end.
        before, after: The belief from all events up to the window's start, and up to its end.
        length: ``(B, 1, 1, 1)``: its share of a whole step.
        extent: ``(B, 2)``: each sensor's width and height, where they lie on a larger canvas.
        passage: The filter's own input and outcome.
    """

    window: Window
    threshold: Tensor
    trust: Tensor
    power: Tensor
    gate: Tensor
    change: Tensor
    correction: Tensor
    surprise: Tensor
    agreement: Tensor
    observed: Tensor
    before: Tensor
    after: Tensor
    length: Tensor
    extent: Tensor | None = None
    passage: Any = None

    @property
    def follows(self) -> Tensor:
        """1 where the level moves with the flow, and 0 where it takes the event sum."""
        return 1 - self.gate

    @property
    def weight(self) -> Tensor:
        """The information that the flow's equations add in each region."""
        return self.observed[:, :1] + self.observed[:, 2:3]


class Tracker(nn.Module):
    """:class:`VideoFilter` on windows and tensors. It is batched and differentiable.

    Args:
        reconstructor: Sets the formulation, the scale and the colour filter.
        align: It cannot be turned off: the filter always registers its state with the events.
    """

    def __init__(self, reconstructor: Reconstructor, align: bool = True) -> None:
        super().__init__()
        warn_unused(["align"] * (not align), "the filter always registers its state")
        self.reconstructor, self.align, self.filter = reconstructor, align, VideoFilter()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "filter" not in self._modules:  # Saved whole by evinv 0.6 or earlier.
            self.filter = VideoFilter()

    def forward(
        self,
        window: Window,
        belief: Tensor | None = None,
        threshold: Tensor | None = None,
        *,
        gap: Tensor | None = None,
        length: Tensor | None = None,
        extent: Tensor | None = None,
    ) -> Step:
        """Track one window from ``Reconstructor.window``. Pass its ``after`` to the next call.

        Args:
            gap: ``(B,)`` seconds without events since the last window, in which the scene moved on.
            length, extent: As in :class:`Step`. By default, whole steps and no canvas.
        """
        return self.advance(self.sight(window, threshold, gap, length, extent), belief)

    def sight(
        self,
        window: Window,
        threshold: Tensor | None,
        gap: Tensor | None,
        length: Tensor | None,
        extent: Tensor | None,
        is_linked: bool = True,
    ) -> Any:
        """The first half of :meth:`forward`. Unless ``is_linked``, no gap is crossed."""
        (start, end), events = window.events.window(), window.events
        flow, seconds = window.at((start + end) / 2).flow, (end - start).clamp(min=1e-9)
        threshold = self.reconstructor.event_thresholds(window, threshold).to(flow)
        threshold, one = threshold.expand(len(flow), 2), torch.ones_like(flow[:, :1, :1, :1])
        phase = (events.t - start.unsqueeze(1)) / seconds.unsqueeze(1)
        events = events.replace(t=phase, span=torch.stack([0 * start, 0 * start + 1], 1))
        given = StepInput(
            events,
            split_thresholds(threshold)[0],
            one if length is None else length.to(one).view_as(one),
            *(one, one, 0 * one, one),
            flow * seconds.to(one).view_as(one),
            extent,
        )
        crossed = None if gap is None or not is_linked else (gap / seconds).to(one).view_as(one)
        return window.at(end), threshold, given, crossed

    def advance(self, sighting: Any, belief: Tensor | None) -> Step:
        """The second half of :meth:`forward`."""
        (window, threshold, given, crossed), model = sighting, self.reconstructor
        unit, state = self._unit(threshold), self._state(belief, threshold, given)
        if crossed is not None:
            lost = replace(
                given,
                events=given.events.replace(valid=torch.zeros_like(given.events.mask)),
                length=crossed.clamp(min=1e-3),
                blind=given.given,
                displacement=given.displacement * crossed,
            )
            pair = state, self.filter(model, state, lost).state
            rested, moved = (self._belief(each.image, unit, each.memory) for each in pair)
            belief = torch.where(model.per_colour(crossed) > 0, moved, rested)
            state = self._state(belief, threshold, given)
        done: Filtered = self.filter(model, state, given)
        way, size = done.transition, done.transition.change.shape[2:]
        travel = enlarge(given.displacement * model.scale, model.scale, *size, False)
        return Step(
            window,
            threshold,
            trust=enlarge(done.confidence, CELL * model.scale, *size, False),
            power=model.per_colour(done.activity.mean((2, 3), keepdim=True)) * unit.square(),
            gate=1 - way.follows,
            change=way.change * unit,
            correction=way.displacement[:: model.channels] - travel,
            surprise=way.noise,
            agreement=done.mean_confidence().view(-1, 1, 1, 1),
            observed=torch.cat([done.observed.matrix, done.observed.vector * unit], 1),
            before=self._belief(state.image, unit, state.memory),
            after=self._belief(done.state.image, unit, done.state.memory),
            length=given.length,
            extent=given.extent,
            passage=(given, done),
        )

    def transport(
        self, step: Step, belief: Tensor | None, source: Tensor, target: Tensor
    ) -> Tensor | None:
        """Take a belief from one ``(B,)`` time in the window to another, in either direction."""
        if belief is None:
            return None
        (given, done), model, unit = step.passage, self.reconstructor, self._unit(step.threshold)
        start, stop = _share(step, source), _share(step, target)
        ends, image = (start.minimum(stop), start.maximum(stop)), _estimate(belief, unit)
        way = smoother.part_of(model, given, done.transition, *ends)
        on, back = (self._belief(each(image, way), unit) for each in (predict, predict_back))
        return torch.where(model.per_colour(stop >= start).view(-1, 1, 1, 1), on, back)

    def belief_at(self, step: Step, time: Tensor, future: Tensor | None = None) -> Tensor:
        """All that is known at a ``(B,)`` time in the window, given the ``future`` at its end."""
        (given, done), unit = step.passage, self._unit(step.threshold)
        later = None if future is None else _estimate(future, unit)
        image = smoother.smoothed(self.reconstructor, given, done, later, _share(step, time))
        return self._belief(image, unit)

    def look_back(self, step: Step, future: Tensor | None) -> Tensor | None:
        """The belief at the window's start, from its own events and the ``future`` at its end."""
        unit = self._unit(step.threshold)
        later = None if future is None else _estimate(future, unit)
        return self._belief(smoother.look_back(step.passage[1], later), unit)

    def data_term(self, belief: Tensor) -> DataTerm:
        """The cost to hand to a prior."""
        one = torch.ones_like(belief[:, :1, :1, :1])
        return data_term(_estimate(belief, one), one, self.reconstructor, self.filter.config)

    def _unit(self, threshold: Tensor) -> Tensor:
        return self.reconstructor.per_colour(split_thresholds(threshold)[1])

    def _state(self, belief: Tensor | None, threshold: Tensor, given: StepInput) -> State:
        model, (height, width) = self.reconstructor, given.events.size
        blank = initial_state(model, (height, width), threshold, len(threshold))
        if belief is None:
            return blank
        memory = _whole(belief)[:: model.channels, 6:, :height, :width]
        memory = pixel_unshuffle(pad(memory, (0, -width % CELL, 0, -height % CELL)), CELL)
        return State(_estimate(belief, self._unit(threshold)), blank.flow, memory)

    def _belief(self, image: Estimate, unit: Tensor, memory: Tensor | None = None) -> Tensor:
        """The memory has as many values for a cell as that has pixels, and so fills one plane."""
        plane = torch.zeros_like(image.level)
        if memory is not None:
            plane, (height, width) = pixel_shuffle(memory, CELL), plane.shape[2:]
            plane = pad(plane, (0, width - plane.shape[3], 0, height - plane.shape[2]))
            plane = self.reconstructor.per_colour(plane)
        gradient = image.gradient
        return torch.cat([gradient.matrix, gradient.vector * unit, image.level * unit, plane], 1)


def _whole(belief: Tensor) -> Tensor:
    """A belief of five planes, such as ``Step.observed``, knows nothing of the level."""
    return pad(belief, (0, 0, 0, 0, 0, 7 - belief.shape[1]))


def _estimate(belief: Tensor, unit: Tensor) -> Estimate:
    matrix, vector, level, _ = _whole(belief).split((3, 2, 1, 1), 1)
    return Estimate(GradientInformation(matrix, vector / unit), level / unit)


def _share(step: Step, time: Tensor) -> Tensor:
    start, end = step.window.events.window()
    return ((time - start) / (end - start).clamp(min=1e-9)).clamp(0, 1)
