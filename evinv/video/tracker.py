"""One step of video: a window of events updates the belief about the image."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from evinv._ops.pointwise import planes, pointwise, shares
from evinv._ops.resampling import resample
from evinv._ops.scaling import shrink
from evinv._tensors import full_precision, kept_grid
from evinv.imaging.colour import split_colours
from evinv.imaging.equations import observe
from evinv.imaging.grid import blur, splat, upsample
from evinv.imaging.thresholds import brightness_steps
from evinv.solvers import DataTerm
from evinv.video import sums, update
from evinv.video.alignment import credence
from evinv.video.belief import data_term
from evinv.video.linking import Claim, claim_of, link
from evinv.video.occlusion import within_layer
from evinv.video.step import Passage, Step, column, duration, share_at, travel_over
from evinv.video.transport import (
    ageing_over,
    blank,
    carry,
    grey,
    passage_of,
    split_belief,
    summed_by,
)

if TYPE_CHECKING:
    from evinv.events import Events
    from evinv.pipelines.image import Reconstructor, Window

__all__ = ["Step", "Tracker"]

# Sensor pixels in a window, for the lag of event sums. They mostly show what is too slow to follow.
_USUAL_TRAVEL = 1.5
_BAYER_BLUR = 0.8


@dataclass(frozen=True)
class Sighting:
    """A step as far as it needs no belief. With a ``claim``, the belief is yet to revise it."""

    step: Step
    ageing: Tensor
    link: Tensor
    claim: Claim | None


@pointwise(planes(), planes(2), planes(2), shares(), 0.5, 2.0)
def observed_after(
    iwe: Tensor, displacement: Tensor, half: Tensor, trust: Tensor, slow: float, scale: float
) -> Tensor:
    """What a window says once its IWE has moved by ``half`` of what its flow has gained."""
    return observe(iwe, displacement + 2 * half, update.equation_weight(trust), slow, scale)


class Tracker(nn.Module):
    """Video's filter, for many streams at once. It is differentiable only in part.

    Each region follows its flow as far as that is trusted, and the window adds what it saw there.
    Elsewhere the belief stays, and takes the event sums that stand out from noise. Where it fails
    to foretell the window, as behind a near object, it is forgotten.

    Args:
        reconstructor: Sets the formulation, the scale and the colour filter.
        align: Hold each window against the belief, so that its flow is corrected, motion errors do
            not add up, and what the belief did not foretell is forgotten.
    """

    def __init__(self, reconstructor: Reconstructor, align: bool = True) -> None:
        super().__init__()
        self.reconstructor, self.align = reconstructor, align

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
            gap: ``(B,)`` seconds without events since the last window, in which the scene may
                have rested or moved on.
            length, extent: As in :class:`Step`. By default, whole windows and no canvas.
        """
        is_linked = belief is not None
        sighting = self.sight(window, threshold, gap, length, extent, is_linked)
        return self.advance(sighting, belief)

    def sight(
        self,
        window: Window,
        threshold: Tensor | None,
        gap: Tensor | None,
        length: Tensor | None,
        extent: Tensor | None,
        is_linked: bool = True,
    ) -> Sighting:
        """The first half of :meth:`forward`, in which one stream's windows can share a batch."""
        scale = self.reconstructor.scale
        with full_precision(window.flow):
            step = self._alone(window, threshold, length, extent)
            seconds, ageing = duration(window), ageing_over(step.length)
            measured, link = self._measure(step, step.window.t_ref), torch.ones_like(seconds)
            if self.align and is_linked:
                return Sighting(step, ageing, link, claim_of(step, *measured, seconds, gap, scale))
            travel = travel_over(step.window, seconds, 0.0, 1.0, scale)
            passage = passage_of(step, step.follows, travel, link, ageing)
            step = replace(step, observed=self._observe(step, *measured), passage=passage)
            return Sighting(step, ageing, link, None)

    def advance(self, sighting: Sighting, belief: Tensor | None) -> Step:
        """The second half of :meth:`forward`."""
        step = sighting.step
        with full_precision(step.change):
            before = step.before if belief is None else _with_level(belief)
            parts = split_belief(before)
            if sighting.claim is not None:
                step = self._linked(sighting, sighting.claim, parts[0])
            passage = self._whole(step, parts[0])
            after = carry(self.reconstructor, step, passage, parts, step.change, step.observed)
            return replace(step, before=before, after=after, passage=passage)

    def transport(
        self, step: Step, belief: Tensor | None, source: Tensor, target: Tensor
    ) -> Tensor | None:
        """Take a belief from one ``(B,)`` time in the window to another, in either direction."""
        if belief is None:
            return None
        start, stop = share_at(step.window, source), share_at(step.window, target)
        change = self._sum_until(step, target) - self._sum_until(step, source)
        link = (start <= 0).to(belief.dtype) - (stop <= 0).to(belief.dtype)
        passage = self._passage(step, step.follows, link, start, stop)
        return carry(self.reconstructor, step, passage, split_belief(belief), change)

    def belief_at(self, step: Step, time: Tensor, future: Tensor | None = None) -> Tensor:
        """All that is known at a ``(B,)`` time in the window, given the ``future`` at its end."""
        model = self.reconstructor
        with full_precision(step.change):
            # Event sums trail the scene by as many pixels as the IWE does.
            start, end = step.window.events.window()
            lag = model.formulation.lag / _USUAL_TRAVEL
            passed = self._sum_until(step, time.add(end - start, alpha=lag))
            share, follows = share_at(step.window, time), step.follows
            observed = self._observe(step, *self._measure(step, time))
            passage = self._passage(step, follows, torch.ones_like(share), 0.0, share)
            earlier = carry(model, step, passage, split_belief(step.before), passed, observed)
            later = split_belief(blank(step.change) if future is None else future)
            passage = self._passage(step, follows, torch.zeros_like(share), 1.0, share)
            return earlier + carry(model, step, passage, later, passed - step.change)

    def look_back(self, step: Step, future: Tensor | None) -> Tensor | None:
        """The belief at the window's start, from its own events and the ``future`` at its end."""
        with full_precision(step.change):
            gradient, level = split_belief(step.observed if future is None else future)
            known = gradient if future is None else gradient + step.observed, level
            passage = self._whole(step, known[0])
            return carry(self.reconstructor, step, passage, known, -step.change, sign=-1)

    def data_term(self, belief: Tensor) -> DataTerm:
        """The cost to hand to a prior."""
        model, belief = self.reconstructor, _with_level(belief)
        level, pull = sums.brightness(belief[:, 5:]), model.formulation.mean_pull
        return data_term(belief[:, :5], level, pull, model.scale, model.differences)

    def _alone(
        self, window: Window, threshold: Tensor | None, length: Tensor | None, extent: Tensor | None
    ) -> Step:
        """A step with what its events tell by themselves."""
        model, flow = self.reconstructor, window.flow
        window = window.at(window.events.window()[1])
        threshold = model.event_thresholds(window, threshold).to(flow).expand(len(flow), 2)
        steps = brightness_steps(window.events, threshold)
        total = self._event_sum(window.events, steps)
        pixels = window.events.size[0] * window.events.size[1] / model.channels
        power = self._each(column(steps.square().sum(1), flow)) / pixels
        believed = update.following(column(window.confidence, flow))
        nothing = blank(total)
        none = nothing[: len(flow)]
        return Step(
            window,
            threshold,
            trust=window.trust_map(model.scale)
            * credence(grey(model, total), believed, model.scale),
            power=power,
            gate=sums.significance(total, power, model.scale),
            change=total,
            correction=none[:, :2],
            surprise=none[:, :1],
            agreement=none[:, :1, :1, :1],
            observed=nothing[:, :5],
            before=nothing,
            after=nothing,
            length=none[:, :1, :1, :1] + 1 if length is None else column(length, flow),
            extent=extent,
        )

    def _linked(self, sighting: Sighting, claim: Claim, gradient: Tensor) -> Step:
        """Give a share of the belief's correction to the window's flow, and measure by that.

        Events lie half a window before its end on average, so their image moves half as far.
        """
        model, step = self.reconstructor, sighting.step
        window, scale = step.window, model.scale
        agreement, trust, follows, surprise, faster, half, left = link(
            model, claim, step.trust, gradient
        )
        faster = faster if scale == 1 else shrink(faster, scale, *window.flow.shape[2:])
        window, half = replace(window, flow=window.flow + faster), self._each(half)
        iwe = resample(claim.iwe, half, 0)
        slow = model.formulation.slow
        observed = observed_after(iwe, claim.displacement, half, self._each(trust), slow, scale)
        step = replace(
            step,
            window=window,
            trust=trust,
            correction=left,
            surprise=surprise,
            agreement=agreement,
            observed=observed,
        )
        travel = travel_over(window, claim.seconds, 0.0, 1.0, scale)
        passage = passage_of(step, follows, travel, sighting.link, sighting.ageing)
        return replace(step, passage=passage)

    def _passage(
        self, step: Step, follows: Tensor, link: Tensor, start: Tensor | float, stop: Tensor | float
    ) -> Passage:
        """From one share of the window to another."""
        window, scale = step.window, self.reconstructor.scale
        travel = travel_over(window, duration(window), start, stop, scale)
        ageing = ageing_over((step.length * (stop - start)).abs())
        return passage_of(step, follows, travel, link, ageing)

    def _whole(self, step: Step, gradient: Tensor) -> Passage:
        """The way from start to end. The shift that the first belief finds in it serves all."""
        passage = step.passage or self._passage(
            step, step.follows, torch.ones_like(step.length), 0.0, 1.0
        )
        if passage.summed is not None:
            return passage
        summed = summed_by(self.reconstructor, step, passage, gradient, step.change)
        return replace(passage, summed=summed)

    def _measure(self, step: Step, time: Tensor) -> tuple[Tensor, Tensor]:
        """The IWE at a time, and the displacement over which each of its pixels was watched."""
        model = self.reconstructor
        measured = model.measure(step.window.at(time), step.threshold)
        iwe, displacement = measured.iwe, measured.displacement
        if step.extent is None and not self.align:
            return iwe, displacement
        travel = travel_over(step.window, duration(step.window), 0.0, 1.0, model.scale)
        share = share_at(step.window, time)
        if self.align:
            own = self._each(within_layer(travel, share, model.scale))
            iwe, displacement = iwe * own, displacement * own
        if step.extent is None:
            return iwe, displacement
        (height, width), extent = travel.shape[2:], step.extent[:, :, None, None] * model.scale
        places = kept_grid(travel, height, width)
        seen = update.share_on_sensor(travel, share, places, extent, height, width)
        return iwe, displacement * self._each(seen)

    def _observe(self, step: Step, iwe: Tensor, displacement: Tensor) -> Tensor:
        model, weight = self.reconstructor, self._each(step.weight)
        return observe(iwe, displacement, weight, model.formulation.slow, model.scale)

    def _sum_until(self, step: Step, time: Tensor) -> Tensor:
        events = step.window.events
        steps = brightness_steps(events, step.threshold)
        return self._event_sum(events, torch.where(events.t <= time.unsqueeze(1), steps, 0))

    def _event_sum(self, events: Events, steps: Tensor) -> Tensor:
        """Each pixel's change of log brightness, from each event's."""
        model = self.reconstructor
        sigma = _BAYER_BLUR if model.bayer else model.formulation.blur
        if model.bayer:
            events = split_colours(events.replace(weight=steps * events.p), model.bayer)
            steps = events.signed_weight
        return upsample(blur(splat(events.x, events.y, steps, events.size), sigma), model.scale)

    def _each(self, values: Tensor) -> Tensor:
        return self.reconstructor.per_colour(values)


def _with_level(belief: Tensor) -> Tensor:
    """A belief of five planes, such as ``Step.observed``, knows nothing of the level."""
    return belief if belief.shape[1] == 7 else pad(belief, (0, 0, 0, 0, 0, 2))
