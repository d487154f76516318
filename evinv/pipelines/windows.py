"""Cutting a stream into windows that one motion can explain."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from evinv.errors import InputError
from evinv.events import Events
from evinv.motion import MotionEstimator
from evinv.noise import NoiseFilter
from evinv.pipelines.image import Reconstructor, Window
from evinv.pipelines.tracking import TRUSTED, UNTRUSTED

# In events per sensor pixel: where the window starts, and how far it may adapt.
_USUAL_DENSITY, _DENSITY_RANGE = 0.7, (0.03, 3.0)
_FEWEST_EVENTS = 300
# In pixels. Less travel gives noisy slopes, and more strains the motion model.
TRAVEL_RANGE = (3.0, 10.0)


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


def adapted_count(count: int, pixels_moved: float, size: tuple[int, int]) -> int:
    """The number of events that would bring a window's travel into range."""
    least, most = TRAVEL_RANGE
    factor = min(max(pixels_moved, least), most) / max(pixels_moved, least / 2)
    low, high = (max(_FEWEST_EVENTS, density * size[0] * size[1]) for density in _DENSITY_RANGE)
    return round(min(max(count * factor, low), high))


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

    @property
    def confidence(self) -> float:
        return float(self.window.confidence)


@dataclass(frozen=True)
class WindowState:
    """The events that no window holds yet, and how the last window turned out.

    Attributes:
        start: Where the next window begins.
        origin, now: The times of the stream's first and latest event.
        recent: The last window's events, which lend context to a short remainder.
        count: The adapted number of events per window.
    """

    pending: Events | None = None
    start: float = -math.inf
    origin: float = -math.inf
    now: float = -math.inf
    recent: Events | None = None
    count: int | None = None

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
        retry: Where the motion is in doubt, try the event clock, and then half the window.
    """

    def __init__(
        self,
        reconstructor: Reconstructor,
        count: int | None,
        seconds: float | None,
        filter_noise: bool,
        retry: bool,
    ) -> None:
        super().__init__()
        if count is not None and seconds is not None:
            raise InputError("give a window in events or in seconds, not both")
        if not all(length is None or 0 < length < math.inf for length in (count, seconds)):
            raise InputError("a window's length must be positive")
        self.reconstructor, self.count, self.seconds, self.retry = (
            reconstructor,
            count,
            seconds,
            retry,
        )
        self.filter = NoiseFilter() if filter_noise else nn.Identity()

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
            cut = self._explain(pending.select(slice(count)), start, end)
            return cut, self._after(state, cut, count)
        count = self._count(state)
        if len(pending) < count or pending.t[count - 1] > until:
            return None
        cut = self._first(pending, count, start)
        if self.count is not None:
            return cut, self._after(state, cut, count)
        planned = count
        if self.retry and cut.confidence < (TRUSTED + UNTRUSTED) / 2:
            half = self._first(pending, count // 2, start)
            if half.confidence > max(1.5 * cut.confidence, UNTRUSTED):
                cut, count = half, count // 2
        if cut.confidence > UNTRUSTED:
            moved = float(travel(cut.window))
            if self.retry and moved > 2 * TRAVEL_RANGE[1]:
                count = min(count, adapted_count(count, moved, pending.size))
                cut = self._first(pending, count, start)
                moved = float(travel(cut.window))
            planned = round(math.sqrt(planned * adapted_count(count, moved, pending.size)))
        return cut, replace(self._after(state, cut, count), count=planned)

    def remainder(self, state: WindowState, until: float) -> Cut | None:
        """The unfinished window up to a time. Its motion is judged with earlier events too."""
        pending = state.waiting()
        count = int(torch.searchsorted(pending.t, until, right=True))
        if not count:
            return None
        own, start = pending.select(slice(count)), state.start
        full = self._count(state) if self.seconds is None else len(state.recent or own)
        completeness = min(count / full, 1.0)
        borrowed = min(full - count, len(state.recent or ()))
        if state.recent is None or borrowed <= 0:
            return replace(self._explain(own, start, until), completeness=completeness)
        context = Events.concatenate([state.recent.select(slice(-borrowed, None)), own])
        whole = self._explain(context, float(context.t[0]), until)
        events = whole.window.events.select(slice(borrowed, None))
        events = events.replace(span=events.t.new_tensor([[whole.clock(start), until]]))
        return Cut(replace(whole.window, events=events), whole.clock, start, until, completeness)

    def _count(self, state: WindowState) -> int:
        return self.count or state.count or usual_count(state.waiting().size)

    def _first(self, pending: Events, count: int, start: float) -> Cut:
        return self._explain(pending.select(slice(count)), start, float(pending.t[count - 1]))

    @staticmethod
    def _after(state: WindowState, cut: Cut, count: int) -> WindowState:
        recent, rest = (state.waiting().select(part) for part in (slice(count), slice(count, None)))
        return replace(state, pending=rest, recent=recent, start=cut.end)

    def _explain(self, events: Events, start: float, end: float) -> Cut:
        cleaned = self.filter(spanning(events, start, end).batched())
        cut = Cut(self.reconstructor.window(cleaned), Clock(start, end), start, end)
        if cut.confidence >= TRUSTED or end <= start:
            return cut
        even, clock = on_event_clock(events, start, end)
        retimed = cleaned.replace(t=even.t.unsqueeze(0))
        if self.retry and isinstance(self.reconstructor.motion, MotionEstimator):
            other = Cut(self.reconstructor.window(retimed), clock, start, end)
            cut = other if other.confidence > cut.confidence else cut
        if cut.confidence > UNTRUSTED:
            return cut
        return Cut(replace(cut.window, events=retimed), clock, start, end)
