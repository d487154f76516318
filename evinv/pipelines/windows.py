"""Cutting a stream into windows that one motion can explain."""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor, nn

from evinv.errors import InputError
from evinv.events import Events
from evinv.motion import MotionEstimator
from evinv.noise import NoiseFilter
from evinv.pipelines.image import Reconstructor, Window
from evinv.pipelines.tracking import TRUSTED, UNTRUSTED

# In events per sensor pixel: where the window starts, and how far it may adapt.
_USUAL_DENSITY, _DENSITY_RANGE = 0.5, (0.03, 3.0)
_FEWEST_EVENTS = 300
# In pixels. Less travel gives noisy slopes, and more strains the motion model.
TRAVEL_RANGE = (2.0, 8.0)
# The share of a window by which events may run ahead of or behind a steady rate.
_UNEVEN = 0.2
_PACE_JUMP = 5.0
# A pause is a twelfth of a window's events that takes so much longer than those around it.
_PAUSE_PARTS, _PAUSE_RATIO = 12, 3.0


def usual_count(size: tuple[int, int]) -> int:
    """The events in a window before anything is known about the scene."""
    return max(_FEWEST_EVENTS, round(_USUAL_DENSITY * size[0] * size[1]))


def travel(window: Window) -> Tensor:
    """``(B,)``: how many pixels the scene moves over each window, where it has events."""
    start, end = window.events.window()
    middle = window.at((start + end) / 2).flow.detach()
    height, width = window.events.size
    some = window.events.select(slice(None, None, max(1, window.events.t.shape[1] // 512)))
    rows, columns = some.y.long().clamp(0, height - 1), some.x.long().clamp(0, width - 1)
    index = (rows * width + columns).unsqueeze(1).expand(-1, 2, -1)
    speeds = middle.flatten(2).gather(2, index).norm(dim=1)
    return (speeds * some.mask).sum(1) / some.mask.sum(1).clamp(min=1) * (end - start)


def adapted_count(count: int, pixels_moved: float, size: tuple[int, int], stretch: int = 1) -> int:
    """The number of events that would bring a window's travel into ``stretch`` times its range."""
    least, most = (stretch * pixels for pixels in TRAVEL_RANGE)
    factor = min(max(pixels_moved, least), most) / max(pixels_moved, least / 2)
    low, high = (max(_FEWEST_EVENTS, density * size[0] * size[1]) for density in _DENSITY_RANGE)
    return round(min(max(count * factor, low), high))


def find_pause(times: Tensor) -> int | None:
    """The number of events before the scene comes to rest and starts again, if it does.

    Directions change at pauses, so that is where a window should end.
    """
    part = len(times) // _PAUSE_PARTS
    if not part:
        return None
    lengths = times[::part][: _PAUSE_PARTS + 1].diff().tolist()
    for index in range(2, len(lengths) - 1):
        around = max(map(statistics.median_low, (lengths[:index], lengths[index + 1 :])))
        if lengths[index] >= lengths[index + 1] and lengths[index] > _PAUSE_RATIO * around > 0:
            return index * part + part // 2
    return None


@dataclass(frozen=True)
class Clock:
    """Maps a window's true times to the times that its motion is stated in.

    Events fire in proportion to distance, so counted in events, a scene that stalls and starts
    again moves steadily. ``times`` holds the events' true times then, and is None otherwise.
    """

    start: float
    end: float
    times: Tensor | None = None

    def __call__(self, time: float) -> float:
        if self.times is None or not self.start < time < self.end:
            return time
        passed = int(torch.searchsorted(self.times, time, right=True))
        return self.start + (self.end - self.start) * passed / len(self.times)


def on_event_clock(events: Events, start: float, end: float) -> tuple[Events, Clock]:
    """One packet, with its events spread evenly from ``start`` to ``end``."""
    ranks = torch.arange(len(events), dtype=torch.float64, device=events.device) + 0.5
    even = start + ranks * ((end - start) / max(len(events), 1))
    return events.replace(t=even), Clock(start, end, events.t if len(events) else None)


def spanning(events: Events, start: float, end: float) -> Events:
    """One packet, with its window set."""
    return events.replace(span=events.t.new_tensor([start, end]))


@dataclass(frozen=True)
class Cut:
    """A window with its motion. ``completeness`` is its length as a share of a full window."""

    window: Window
    clock: Clock
    start: float
    end: float
    completeness: float = 1.0

    @cached_property
    def travel(self) -> float:
        return float(travel(self.window))

    @property
    def confidence(self) -> float:
        return float(self.window.confidence)

    def without_motion(self) -> Cut:
        """The same events with no trust in their motion, for event sums to explain."""
        window = replace(self.window, confidence=torch.zeros_like(self.window.confidence))
        return replace(self, window=window)


@dataclass(frozen=True)
class WindowState:
    """The events that no window holds yet, and how the last window turned out.

    Attributes:
        start: Where the next window begins.
        origin, now: The times of the stream's first and latest event.
        recent: The last window's events, which lend context to a short remainder.
        count: The adapted number of events per window.
        pace: Pixels of travel per event, when the motion was last trusted.
    """

    pending: Events | None = None
    start: float = -math.inf
    origin: float = -math.inf
    now: float = -math.inf
    recent: Events | None = None
    count: int | None = None
    pace: float = math.inf

    def waiting(self) -> Events:
        if self.pending is None:
            raise InputError("the stream has had no events, so its size is unknown")
        return self.pending

    def extended(self, events: Events) -> WindowState:
        if events.t.ndim != 1:
            raise InputError("a stream takes single packets; Tracker takes batches")
        (events,) = events.unbind()
        joined = events if self.pending is None else Events.concatenate([self.pending, events])
        if not len(events):
            return replace(self, pending=joined)
        first, last = float(events.t[0]), float(events.t[-1])
        if first < self.now or (events.t.diff() < 0).any():
            raise InputError("a stream's events must be in time order, across chunks too")
        begun = self if self.now > -math.inf else replace(self, start=first, origin=first)
        return replace(begun, pending=joined, now=last)


class WindowCutter(nn.Module):
    """Takes windows off the front of a stream, cleans them and finds their motion.

    Args:
        count, seconds: A fixed length. Without one, it adapts so that the scene moves by a few
            pixels per window.
        fast: Make windows twice as long, estimate motion from a sample of their events, and keep
            isolated events. Otherwise, doubtful motion gets a second and a third try.
    """

    def __init__(
        self,
        reconstructor: Reconstructor,
        count: int | None,
        seconds: float | None,
        filter_noise: bool,
        fast: bool,
    ) -> None:
        super().__init__()
        if count is not None and seconds is not None:
            raise InputError("give a window in events or in seconds, not both")
        if not all(length is None or 0 < length < math.inf for length in (count, seconds)):
            raise InputError("a window's length must be positive")
        self.reconstructor, self.count, self.seconds = reconstructor, count, seconds
        self.fast, self.stretch = fast, 2 if fast else 1
        self.filter = NoiseFilter(radius=0 if fast else 2) if filter_noise else nn.Identity()

    def cut(self, state: WindowState, until: float) -> tuple[Cut, WindowState] | None:
        """The next window, if it is complete by ``until``."""
        pending, start = state.pending, state.start
        if pending is None or not len(pending):
            return None
        if self.seconds is not None:
            skipped = max(math.ceil((float(pending.t[0]) - start) / self.seconds) - 1, 0)
            start += skipped * self.seconds
            end = max(start + self.seconds, float(pending.t[0]))
            if end > until or end >= state.now:
                return None
            count = int(torch.searchsorted(pending.t, end, right=True))
            cut = self._explain(state, pending.select(slice(count)), start, end)
            return cut, self._after(state, cut, count)
        count = self._count(state)
        if len(pending) < count or pending.t[count - 1] > until:
            return None
        pause = None if self.count else find_pause(pending.t[:count])
        if pause is not None:
            cut = self._with_context(state, pause, float(pending.t[pause - 1]), count // 2)
            return cut, replace(self._after(state, cut, pause), recent=None)
        cut = self._first(state, count)
        if self.count is not None:
            return cut, self._after(state, cut, count)
        planned = count
        if not self.fast and cut.confidence < (TRUSTED + UNTRUSTED) / 2:
            half = self._first(state, count // 2, again=True)
            if half.confidence > max(1.5 * cut.confidence, UNTRUSTED):
                cut, count = half, count // 2
        if cut.confidence > UNTRUSTED:
            if not self.fast and cut.travel > 2 * TRAVEL_RANGE[1]:
                planned = count = min(count, adapted_count(count, cut.travel, pending.size))
                cut = self._first(state, count)
            better = adapted_count(count, cut.travel, pending.size, self.stretch)
            planned = round(math.sqrt(planned * better))
        return cut, replace(self._after(state, cut, count), count=planned)

    def remainder(self, state: WindowState, until: float) -> Cut | None:
        """The unfinished window up to a time. Its motion is judged with earlier events too."""
        pending = state.waiting()
        count = int(torch.searchsorted(pending.t, until, right=True))
        if not count:
            return None
        full = self._count(state) if self.seconds is None else max(len(state.recent or ()), count)
        cut = self._with_context(state, count, until, full)
        return replace(cut, completeness=min(count / full, 1.0))

    def _with_context(self, state: WindowState, count: int, until: float, full: int) -> Cut:
        """The first ``count`` events, with motion from ``full`` if earlier ones can be had."""
        own, start = state.waiting().select(slice(count)), state.start
        borrowed = min(full - count, len(state.recent or ()))
        if state.recent is None or borrowed <= 0:
            return self._explain(state, own, start, until)
        context = Events.concatenate([state.recent.select(slice(-borrowed, None)), own])
        whole = self._explain(state, context, float(context.t[0]), until)
        events = whole.window.events.select(slice(borrowed, None))
        events = events.replace(span=events.t.new_tensor([[whole.clock(start), until]]))
        return Cut(replace(whole.window, events=events), whole.clock, start, until)

    def _count(self, state: WindowState) -> int:
        return self.count or state.count or self.stretch * usual_count(state.waiting().size)

    def _first(self, state: WindowState, count: int, again: bool = False) -> Cut:
        events = state.waiting().select(slice(count))
        return self._explain(state, events, state.start, float(events.t[-1]), again)

    @staticmethod
    def _after(state: WindowState, cut: Cut, count: int) -> WindowState:
        recent, rest = (state.waiting().select(part) for part in (slice(count), slice(count, None)))
        # Doubt widens what is plausible, so that a real change of scene is accepted in the end.
        pace = state.pace * 1.5
        if cut.confidence >= TRUSTED:
            pace = max(cut.travel, 1.0) / count
        return replace(state, pending=rest, recent=recent, start=cut.end, pace=pace)

    def _explain(
        self, state: WindowState, events: Events, start: float, end: float, again: bool = False
    ) -> Cut:
        cleaned = self.filter(spanning(events, start, end).batched())
        even, clock = on_event_clock(events, start, end)
        retimed = cleaned.replace(t=even.t.unsqueeze(0))
        ways = [(cleaned, Clock(start, end))]
        estimated = isinstance(self.reconstructor.motion, MotionEstimator)
        if estimated and len(events) and end > start:
            # Motion fitted in true time runs on through a pause, however confident it is.
            if (even.t - events.t).abs().max() > _UNEVEN * (end - start):
                ways = [(retimed, clock)]
            elif not self.fast:
                ways.append((retimed, clock))
        cuts: list[Cut] = []
        for timed, own_clock in ways:
            cut = Cut(self._with_motion(timed, again or bool(cuts)), own_clock, start, end)
            # A frame's readout or a flash sweeps the sensor like very fast motion, with few events.
            plausible = max(_PACE_JUMP * state.pace * len(events), TRAVEL_RANGE[1])
            cuts.append(cut.without_motion() if estimated and cut.travel > plausible else cut)
            if cuts[-1].confidence >= TRUSTED:
                break
        best = max(cuts, key=lambda cut: cut.confidence)
        if best.confidence > UNTRUSTED:
            return best
        return Cut(replace(best.window, events=retimed), clock, start, end)

    def _with_motion(self, events: Events, again: bool) -> Window:
        source = self.reconstructor.motion
        if not isinstance(source, MotionEstimator):
            return self.reconstructor.window(events)
        if again and source.model == "auto":  # Dense flow has had its chance, and is slow.
            source = MotionEstimator("global", time_varying=source.time_varying, fast=source.fast)
        stride = max(1, events.t.shape[1] // usual_count(events.size)) if self.fast else 1
        some = events.select(slice(None, None, stride)).replace(span=events.span)
        return self.reconstructor.window(events, source(some))
