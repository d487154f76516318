"""One step of video: a window of events updates the belief about the image."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from evinv._tensors import can_inspect, full_precision, safe_norm
from evinv.fusion.alignment import register, shift_from_sums, significance
from evinv.fusion.belief import add_change, carry, data_term, mean_gradient, observe
from evinv.iwe import brightness_steps, upsample
from evinv.pipelines.image import Reconstructor, Window
from evinv.solvers import DataTerm

__all__ = ["Step", "Tracker"]

# Motion is ignored below the first confidence, and counts in full from the second.
UNTRUSTED, TRUSTED = 0.3, 0.8
# Process noise per sensor pixel of travel. Nothing is forgotten while nothing moves.
_DRIFT = 0.04
# The information that an event sum carries, and the process noise that it brings.
_SUM_INFORMATION, _SUM_DRIFT = 0.15, 0.2
_PREDICTION_RIDGE = 0.3
_ONE_WINDOW = 3.0  # Sensor pixels of travel.


def _column(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like.dtype).reshape(-1, 1, 1, 1)


@dataclass(frozen=True)
class Step:
    """A tracked batch of windows. Beliefs have one row per packet and colour.

    Attributes:
        window: The events and their motion at the window's end, zero where it is not trusted.
        weight: ``(B, 1, 1, 1)``: how much the motion counts.
        correction: Displacement over the window, on top of the motion's.
        agreement: ``(B, 1, 1, 1)``: the correlation of the events with what the belief predicted.
        gate: Where event sums stand in for the motion; None if they nowhere do.
        slopes: The mean gradient that the sums were compared with.
        observed: The window's own belief, at its end.
        before, after: The belief from all events up to the window's start, and up to its end.
    """

    window: Window
    threshold: Tensor | None
    weight: Tensor
    correction: Tensor
    agreement: Tensor
    gate: Tensor | None
    slopes: Tensor | None
    observed: Tensor
    before: Tensor | None
    after: Tensor


class Tracker(nn.Module):
    """The recurrent cell of video, batched over streams and differentiable.

    Trusted motion carries the belief along, and the window adds what it saw. Elsewhere the belief
    is held, and event sums that stand out from noise are added to it, which needs no flow.

    Args:
        reconstructor: Sets the formulation, the scale and the colour filter.
        align: Register each window with the belief, so that motion errors do not add up.
    """

    def __init__(self, reconstructor: Reconstructor, align: bool = True) -> None:
        super().__init__()
        self.reconstructor, self.align = reconstructor, align

    def forward(
        self, window: Window, belief: Tensor | None = None, threshold: Tensor | None = None
    ) -> Step:
        """Track one window from ``Reconstructor.window``. Pass its ``after`` to the next call."""
        with full_precision(window.flow):
            return self._track(window, belief, threshold)

    def _track(self, window: Window, belief: Tensor | None, threshold: Tensor | None) -> Step:
        model, scale = self.reconstructor, self.reconstructor.scale
        confidence = _column(window.confidence, window.flow)
        trusted = confidence > UNTRUSTED
        weight = (confidence / TRUSTED).clamp(max=1).square() * trusted
        certain = can_inspect(trusted) and bool(trusted.all())
        start, end = window.events.window()
        if not certain:
            acceleration = None if window.acceleration is None else window.acceleration * trusted
            window = replace(window, flow=window.flow * trusted, acceleration=acceleration)
        window = window.at(end)
        measurement = model.measure(window, threshold)
        iwe = measurement.iwe
        observed = observe(iwe, measurement.displacement, self._each(weight), scale)
        agreement = torch.zeros_like(weight)
        correction = agreement.expand(-1, 2, -1, -1)
        step = Step(
            window, threshold, weight, correction, agreement, None, None, observed, belief, observed
        )

        slopes = torch.zeros_like(measurement.displacement)
        if belief is not None and (self.align or not certain):
            slopes = mean_gradient(self._move(step, belief, start, end), _PREDICTION_RIDGE)
            if self.align:
                predicted = -(slopes * measurement.displacement).sum(1, keepdim=True)
                correction, agreement = register(self._grey(predicted), self._grey(iwe), scale)
            if not certain:
                shift, fit = shift_from_sums(self._grey(slopes), self._grey(iwe), scale)
                correction = torch.where(trusted, correction, shift)
                agreement = torch.where(trusted, agreement, fit)
            step = replace(step, correction=correction, agreement=agreement)
        if not certain:
            residual = iwe + (slopes * self._each(step.correction)).sum(1, keepdim=True)
            steps = brightness_steps(window.events, model.event_thresholds(window, threshold))
            pixels = window.events.size[0] * window.events.size[1] / model.channels
            power = self._each(_column(steps.square().sum(1), iwe)) / pixels
            gate = significance(residual, power, scale) * self._each(~trusted)
            step = replace(step, gate=gate, slopes=slopes)
        carried = self.transport(step, belief, start, end)
        return step if carried is None else replace(step, after=carried + observed)

    def transport(
        self, step: Step, belief: Tensor | None, source: Tensor, target: Tensor
    ) -> Tensor | None:
        """Take a belief from one ``(B,)`` time in the window to another, in either direction."""
        if step.gate is None or step.slopes is None:
            return None if belief is None else self._move(step, belief, source, target)
        moved = torch.zeros_like(step.observed)
        if belief is not None:
            moved = self._move(step, belief, source, target)
        window, share = step.window, self._share(step, source, target)
        # +1 for the events that lie ahead on the way, -1 if the way leads back over them.
        passed = [window.events.t <= time.unsqueeze(1) for time in (target, source)]
        sign = passed[0].to(moved.dtype) - passed[1].to(moved.dtype)
        weight = sign if window.events.weight is None else sign * window.events.weight
        between = replace(window, events=window.events.replace(weight=weight))
        threshold = self.reconstructor.event_thresholds(window, step.threshold)
        event_sum = self.reconstructor.measure(between, threshold).iwe
        explained = -(step.slopes * self._each(step.correction * share)).sum(1, keepdim=True)
        information = step.gate * self._each(_SUM_INFORMATION * share.abs())
        return add_change(moved, step.gate * (event_sum - explained), information)

    def belief_at(self, step: Step, time: Tensor, future: Tensor | None = None) -> Tensor:
        """All that is known at a ``(B,)`` time in the window, given the ``future`` at its end."""
        start, end = step.window.events.window()
        with full_precision(step.after):
            measurement = self.reconstructor.measure(step.window.at(time), step.threshold)
            weight, scale = self._each(step.weight), self.reconstructor.scale
            belief = observe(measurement.iwe, measurement.displacement, weight, scale)
            for known, source in ((step.before, start), (future, end)):
                if known is not None or source is start:
                    carried = self.transport(step, known, source, time)
                    belief = belief if carried is None else belief + carried
        return belief

    def look_back(self, step: Step, future: Tensor | None) -> Tensor | None:
        """The belief at the window's start, from its own events and the ``future`` at its end."""
        start, end = step.window.events.window()
        with full_precision(step.after):
            known = step.observed if future is None else step.observed + future
            return self.transport(step, known, end, start)

    def data_term(self, belief: Tensor) -> DataTerm:
        """The cost to hand to a prior."""
        scale, formulation = self.reconstructor.scale, self.reconstructor.formulation
        # The pull hides the ramps of one noisy window. Fused windows need less of it.
        travel = (belief[:, :1] + belief[:, 2:3]).mean((2, 3), keepdim=True)
        most = formulation.mean_pull / scale**2
        pull = most / (travel / _ONE_WINDOW).clamp(min=1)
        return data_term(belief, scale).pulled(pull.expand_as(belief[:, :1]), bound=most)

    def _move(self, step: Step, belief: Tensor, source: Tensor, target: Tensor) -> Tensor:
        scale, share = self.reconstructor.scale, self._share(step, source, target)
        travel = step.window.at((source + target) / 2).flow * _column(target - source, belief)
        displacement = self._each(upsample(travel * scale, scale) + step.correction * share)
        variance = safe_norm(displacement, 1e-6) * (_DRIFT / scale)
        if step.gate is not None:
            variance = variance + step.gate * self._each(_SUM_DRIFT * share.abs())
        return carry(belief, displacement, variance)

    @staticmethod
    def _share(step: Step, source: Tensor, target: Tensor) -> Tensor:
        start, end = step.window.events.window()
        return _column((target - source) / (end - start).clamp(min=1e-12), step.observed)

    def _each(self, values: Tensor) -> Tensor:
        return self.reconstructor.per_colour(values)

    def _grey(self, values: Tensor) -> Tensor:
        channels = self.reconstructor.channels
        return values if channels == 1 else values.unflatten(0, (-1, channels)).mean(1)
