"""One step of video: a window of events updates the belief about the image."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from evinv._tensors import full_precision, is_all, kept_grid
from evinv.colour import split_colours
from evinv.iwe import blur, brightness_steps, splat, upsample
from evinv.operators.gradient import centred_gradient
from evinv.ops.resampling import resample
from evinv.ops.scaling import shrink
from evinv.solvers import DataTerm
from evinv.video import sums, update
from evinv.video.alignment import (
    credence,
    local_shift,
    register,
    shift_from_sums,
    support,
    surprise,
    tear,
)
from evinv.video.belief import data_term, moved, observe, roll

if TYPE_CHECKING:
    from evinv.events import Events
    from evinv.pipelines.image import Reconstructor, Window

__all__ = ["Step", "Tracker"]

_SURPRISE_DRIFT = 0.1  # Process noise per unit of surprise. That of a tear is its size.
_USUAL_TRAVEL = 5.0  # Sensor pixels in a window.
_BAYER_BLUR = 0.8
_KEPT = 0.88  # Of the information, for each window, so that a segment can begin anywhere.
_SUPPORT_ODDS = 2.0  # The logarithm of the odds that a flow gains if the belief bears it out.
# Windows for which motion may be taken to go on through a gap. A shorter wait is no gap.
_SHORTEST_BRIDGE, _LONGEST_BRIDGE = 0.01, 4.0


def _column(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like.dtype).reshape(-1, 1, 1, 1)


@dataclass(frozen=True)
class Step:
    """A tracked batch of windows. Beliefs and sums have one row per packet and colour.

    A belief is ``(B, 7, H, W)``: five planes on the gradient (:mod:`evinv.video.belief`), and two
    on the level (:mod:`evinv.video.sums`). Maps are ``(B, 1, H, W)``.

    Attributes:
        window: The events and their motion at the window's end, as the belief has corrected it.
        trust: How far each region's flow is trusted, by its own events and by the belief.
        power: ``(B, 1, 1, 1)``: the squared steps of all events per pixel, which tells the noise.
        change: The window's event sum.
        gate: Where that stands out from noise. A region without it and without trust is held.
        correction: The displacement that aligns the earlier belief with this window.
        surprise: Process noise where that belief did not foretell this window.
        agreement: ``(B, 1, 1, 1)``: the correlation of the events with what it foretold.
        observed: What the flow's equations say of the gradient, at the window's end.
        before, after: The belief from all events up to the window's start, and up to its end.
        length: ``(B, 1, 1, 1)``: its share of a whole window, by which older evidence fades.
        extent: ``(B, 2)``: each sensor's width and height, where they lie on a larger canvas.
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

    @property
    def follows(self) -> Tensor:
        """1 where the belief moves with the flow, and 0 where it stays and takes event sums."""
        return update.following(self.trust)

    @property
    def weight(self) -> Tensor:
        """How much the flow's equations count in each region."""
        return update.equation_weight(self.trust)


class Tracker(nn.Module):
    """The recurrent cell of video: batched over streams, differentiable, and never read back.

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
        with full_precision(window.flow):
            step = self._alone(window, threshold, extent)
            if length is not None:
                step = replace(step, length=_column(length, step.length))
            measured = self._measure(step, step.window.t_ref)
            if belief is not None:
                step = replace(step, before=_with_level(belief))
                if self.align:
                    step, blame = self._linked(step, *measured, gap)
                    step, measured = self._refined(step, *measured, blame)
            step = replace(step, observed=self._observe(step, *measured))
            after = self._transport(step, step.before, 1.0, 0.0, 1.0, step.change, step.observed)
            return replace(step, after=after)

    def transport(
        self, step: Step, belief: Tensor | None, source: Tensor, target: Tensor
    ) -> Tensor | None:
        """Take a belief from one ``(B,)`` time in the window to another, in either direction."""
        if belief is None:
            return None
        start, stop = self._share(step, source), self._share(step, target)
        change = self._sum_until(step, target) - self._sum_until(step, source)
        link = (start <= 0).to(belief.dtype) - (stop <= 0).to(belief.dtype)
        return self._transport(step, _with_level(belief), link, start, stop, change)

    def belief_at(self, step: Step, time: Tensor, future: Tensor | None = None) -> Tensor:
        """All that is known at a ``(B,)`` time in the window, given the ``future`` at its end."""
        with full_precision(step.after):
            # Event sums trail the scene by as many pixels as the IWE does.
            start, end = step.window.events.window()
            lag = self.reconstructor.formulation.lag / _USUAL_TRAVEL
            passed = self._sum_until(step, time.add(end - start, alpha=lag))
            share = self._share(step, time)
            observed = self._observe(step, *self._measure(step, time))
            earlier = self._transport(step, step.before, 1.0, 0.0, share, passed, observed)
            future = _blank(step.after) if future is None else _with_level(future)
            return earlier + self._transport(step, future, 0.0, 1.0, share, passed - step.change)

    def look_back(self, step: Step, future: Tensor | None) -> Tensor | None:
        """The belief at the window's start, from its own events and the ``future`` at its end."""
        with full_precision(step.after):
            known = _with_level(step.observed)
            known = known if future is None else known + _with_level(future)
            return self._transport(step, known, -1.0, 1.0, 0.0, -step.change)

    def data_term(self, belief: Tensor) -> DataTerm:
        """The cost to hand to a prior."""
        model, belief = self.reconstructor, _with_level(belief)
        level = sums.brightness(belief[:, 5:])
        return data_term(belief[:, :5], level, model.formulation.mean_pull, model.scale)

    def _alone(self, window: Window, threshold: Tensor | None, extent: Tensor | None) -> Step:
        """A step as far as it needs no belief."""
        model, flow = self.reconstructor, window.flow
        window = window.at(window.events.window()[1])
        threshold = model.event_thresholds(window, threshold).to(flow).expand(len(flow), 2)
        steps = brightness_steps(window.events, threshold)
        total = self._event_sum(window.events, steps)
        pixels = window.events.size[0] * window.events.size[1] / model.channels
        power = self._each(_column(steps.square().sum(1), flow)) / pixels
        believed = update.following(_column(window.confidence, flow))
        nothing = _blank(total)
        none = nothing[: len(flow)]
        return Step(
            window,
            threshold,
            trust=window.trust_map(model.scale)
            * credence(self._grey(total), believed, model.scale),
            power=power,
            gate=sums.significance(total, power, model.scale),
            change=total,
            correction=none[:, :2],
            surprise=none[:, :1],
            agreement=none[:, :1, :1, :1],
            observed=nothing[:, :5],
            before=nothing,
            after=nothing,
            length=none[:, :1, :1, :1] + 1,
            extent=extent,
        )

    def _linked(
        self, step: Step, iwe: Tensor, displacement: Tensor, gap: Tensor | None
    ) -> tuple[Step, Tensor]:
        """Hold what the belief foretells against the window, to align it and to doubt it.

        The map is 1 where the window's flow, and not a gap, may be to blame for the correction.
        """
        scale, seen = self.reconstructor.scale, self._grey(iwe)
        slopes = self._grey(update.known_slopes(step.before[:, :5]))
        displacement, travel = self._grey(displacement), self._travel(step, 0.0, 1.0)
        size = _column(step.threshold.mean(1), seen)

        def foretell(way: Tensor) -> Tensor:
            return update.expected_change(resample(slopes, way, 0), displacement)

        way, follows, predicted = travel, step.follows, foretell(travel)
        blame = follows
        if gap is not None:
            start, end = step.window.events.window()
            windows = _column(gap / (end - start).clamp(min=1e-9), seen).clamp(max=_LONGEST_BRIDGE)
            windows = windows * (windows > _SHORTEST_BRIDGE)
            if not is_all(windows, 0):
                blame = follows * (windows == 0)
                other = foretell(travel * (1 + windows))
                moved_on = ((other - predicted) * seen).sum((2, 3), keepdim=True) > 0
                way = travel * (1 + windows * moved_on)
                predicted = torch.where(moved_on, other, predicted)
        shift, agreement = register(predicted * follows, seen * follows, scale)
        way = way + shift
        way = way + local_shift(foretell(way), seen, scale)
        predicted = foretell(way)
        matrix = self._grey(resample(step.before[:, :3], self._each(way), 3))
        lacking = update.unknown_slope(matrix, displacement)
        odds = (_SUPPORT_ODDS * support(predicted, seen, lacking, scale)).exp()
        doubt, torn = surprise(predicted, seen, lacking, size, scale), tear(travel, scale)
        linked = replace(
            step,
            trust=update.revised_trust(step.trust, odds, torn, agreement),
            correction=way - travel,
            surprise=torn.add(doubt, alpha=_SURPRISE_DRIFT),
            agreement=agreement,
        )
        return linked, blame

    def _refined(
        self, step: Step, iwe: Tensor, displacement: Tensor, blame: Tensor
    ) -> tuple[Step, tuple[Tensor, Tensor]]:
        """Give a share of the correction to the window's flow, and measure by that.

        Events lie half a window before its end on average, so their image moves half as far.
        """
        window, scale = step.window, self.reconstructor.scale
        start, end = window.events.window()
        seconds = _column(end - start, blame)
        faster, half, left = update.shared_correction(step.correction, blame, seconds, scale)
        faster = faster if scale == 1 else shrink(faster, scale, *window.flow.shape[2:])
        step = replace(step, window=replace(window, flow=window.flow + faster), correction=left)
        half = self._each(half)
        return step, (resample(iwe, half, 0), displacement.add(half, alpha=2))

    def _transport(
        self,
        step: Step,
        belief: Tensor,
        link: Tensor | float,
        start: Tensor | float,
        stop: Tensor | float,
        change: Tensor,
        added: Tensor | None = None,
    ) -> Tensor:
        """From one share of the window to another, over events that sum to ``change``.

        ``link`` is 1 on the way in from the window before, -1 on the way back to it, else 0.
        """
        gradient, follows = belief[:, :5], self._each(step.follows)
        nothing = belief.new_zeros(1, 5, 1, 1)
        summed = followed = nothing
        if not _is_blank(belief):
            summed = nothing if is_all(follows, 1) else self._summed(step, gradient, change)
            if not is_all(follows, 0):
                followed = self._moved(step, gradient, link, start, stop)
        windows = self._each((step.length * (stop - start)).abs())
        ageing = torch.cat([windows, _KEPT**windows, sums.kept(windows)], 1)
        level, added = belief[:, 5:], nothing if added is None else added
        return update.carried(summed, followed, follows, level, step.gate * change, ageing, added)

    def _moved(
        self,
        step: Step,
        gradient: Tensor,
        link: Tensor | float,
        start: Tensor | float,
        stop: Tensor | float,
    ) -> Tensor:
        travel = self._travel(step, start, stop)
        link = link if isinstance(link, Tensor) else torch.full_like(step.length, link)
        way = self._each(torch.addcmul(travel, step.correction, link))
        noise = (self._each(values) for values in (travel, step.surprise, link))
        return update.after_flow(moved(gradient, way), roll(way), *noise, self.reconstructor.scale)

    def _summed(self, step: Step, gradient: Tensor, change: Tensor) -> Tensor:
        """A belief after a change: shifted as far as that explains it, plus the rest."""
        scale, slopes, rest = self.reconstructor.scale, update.known_slopes(gradient), change
        shift = self._each(shift_from_sums(self._grey(torch.cat([slopes, change], 1)), scale))
        if not is_all(shift, 0):
            rest = change - update.expected_change(resample(slopes, shift / 2, 2), shift)
        rest = rest * sums.significance(rest, step.power, scale)
        threshold = self._each(_column(step.threshold.mean(1), change))
        size, slopes = blur(rest.abs(), scale), centred_gradient(rest)
        return update.after_sums(moved(gradient, shift), shift, size, threshold, slopes, scale)

    def _travel(self, step: Step, start: Tensor | float, stop: Tensor | float) -> Tensor:
        """The displacement between two shares of the window, in pixels of the output."""
        window, scale = step.window, self.reconstructor.scale
        first, last = window.events.window()
        duration = _column(last - first, window.flow)
        seconds = duration * ((stop - start) * scale)
        if window.acceleration is None:
            return upsample(window.flow * seconds, scale)
        later = duration * ((start + stop) / 2 - 1)
        return upsample(update.travelled(window.flow, window.acceleration, seconds, later), scale)

    def _measure(self, step: Step, time: Tensor) -> tuple[Tensor, Tensor]:
        """The IWE at a time, and the displacement over which each of its pixels was watched."""
        model = self.reconstructor
        measured = model.measure(step.window.at(time), step.threshold)
        if step.extent is None:
            return measured.iwe, measured.displacement
        travel, share = self._travel(step, 0.0, 1.0), self._share(step, time)
        (height, width), extent = travel.shape[2:], step.extent[:, :, None, None] * model.scale
        places = kept_grid(travel, height, width)
        seen = update.share_on_sensor(travel, share, places, extent, height, width)
        return measured.iwe, measured.displacement * self._each(seen)

    def _observe(self, step: Step, iwe: Tensor, displacement: Tensor) -> Tensor:
        return observe(iwe, displacement, self._each(step.weight), self.reconstructor.scale)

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

    @staticmethod
    def _share(step: Step, time: Tensor) -> Tensor:
        start, end = step.window.events.window()
        return _column((time - start) / (end - start).clamp(min=1e-12), step.observed)

    def _each(self, values: Tensor) -> Tensor:
        return self.reconstructor.per_colour(values)

    def _grey(self, values: Tensor) -> Tensor:
        channels = self.reconstructor.channels
        return values if channels == 1 else values.unflatten(0, (-1, channels)).mean(1)


def _blank(like: Tensor) -> Tensor:
    """A belief that knows nothing, and takes no memory."""
    return like.new_zeros(()).expand(len(like), 7, *like.shape[2:])


def _is_blank(belief: Tensor) -> bool:
    return not any(belief.stride()[1:]) and is_all(belief[:, 0, 0, 0], 0)


def _with_level(belief: Tensor) -> Tensor:
    """A belief of five planes, such as ``Step.observed``, knows nothing of the level."""
    return belief if belief.shape[1] == 7 else pad(belief, (0, 0, 0, 0, 0, 2))
