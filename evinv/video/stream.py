"""One stream's events on the host, and the windows that are cut from them."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from evinv.errors import InputError
from evinv.events import Events
from evinv.motion import Motion
from evinv.video.given_flow import GivenFlow
from evinv.video.windows import WindowRule

# A window that is shorter than this share of the one before borrows from it, to find its motion.
_CONTEXT = 0.7


def _count_on(events: Events) -> int:
    return int(np.count_nonzero(events.p.detach().numpy() > 0))


@dataclass(frozen=True)
class Cut:
    """A window's events, on the host.

    Attributes:
        context: The events that tell its motion: ``borrowed`` earlier ones, and then its own.
        gap: Seconds between the window before and its first event.
        until: The latest time for which it is the nearest window.
        polarities: The numbers of ON and OFF events up to its end.
        position, length: Where it begins in the stream, and how long it is, counted in windows.
        motion: That of its context, if the flow is given.
    """

    context: Events
    borrowed: int
    gap: float
    until: float
    polarities: tuple[float, float]
    position: float
    length: float = 1.0
    motion: Motion | None = None

    @functools.cached_property
    def start(self) -> float:
        return float(self.context.t[self.borrowed])

    @functools.cached_property
    def end(self) -> float:
        return float(self.context.t[-1])

    def balance(self) -> tuple[float, float]:
        """ON and OFF counts that set its thresholds: half its own, and half the whole stream's.

        A sensor's mismatch drifts with the light, but one window's also holds the scene's.
        """
        count, on = len(self.context), _count_on(self.context)
        share = count / sum(self.polarities)
        return on + share * self.polarities[0], count - on + share * self.polarities[1]

    def passed(self, time: float) -> float:
        """The share of its own events up to a time."""
        own = self.context.t[self.borrowed :]
        return int(torch.searchsorted(own, time, right=True)) / len(own)


@dataclass(frozen=True)
class WindowState:
    """The events that no window holds yet.

    Attributes:
        origin, now: The times of the stream's first and latest event.
        last: The last window.
        flows_on: Whether no pause followed it, so that its motion may go on.
        ended: Whether the stream has had its last event.
        flow: The user's, in place of an estimate.
    """

    pending: Events | None = None
    origin: float = -math.inf
    now: float = -math.inf
    last: Cut | None = None
    flows_on: bool = False
    ended: bool = False
    device: torch.device | None = None
    flow: GivenFlow | None = None

    def waiting(self) -> Events:
        if self.pending is None:
            raise InputError("the stream has had no events, so its size is unknown")
        return self.pending

    def extended(self, events: Events) -> WindowState:
        if not isinstance(events, Events):
            raise InputError(f"events must be evinv.Events, not {type(events).__name__}")
        if events.t.ndim != 1:
            raise InputError("a stream takes single packets; SequenceReconstructor takes batches")
        if min(events.size) < 3:  # A canvas would hide that from the stages.
            raise InputError(f"the sensor must have 3x3 pixels or more, not {events.size}")
        device = events.device
        (events,) = events.to("cpu").unbind()
        # A copy even of the first chunk, since the caller may refill its buffers.
        joined = Events.concatenate([events] if self.pending is None else [self.pending, events])
        if not len(events):
            return replace(self, pending=joined, device=device)
        first, last = float(events.t[0]), float(events.t[-1])
        if first < self.now or (events.t.diff() < 0).any():
            raise InputError("a stream's events must be in time order, across chunks too")
        origin = self.origin if self.now > -math.inf else first
        return replace(self, pending=joined, origin=origin, now=last, device=device)

    def cut(
        self, rule: WindowRule, polarities: tuple[float, float], until: float = math.inf
    ) -> WindowState | None:
        """Take the next window as ``last``, if the events up to a time settle where it ends."""
        if self.pending is None:
            return None
        # One more event must be known, to tell how far the window's frames reach.
        known = min(self._count(until), len(self.pending) - 1)
        events = self.pending.select(slice(max(known, 0)))
        if (last := self.last) is None:
            found = rule.length(events)
        else:
            seconds, own = last.end - last.start, len(last.context) - last.borrowed
            found = rule.length(events, seconds, (own / last.length, seconds / last.length))
        if found is None:
            return None
        count, length = found
        reach = float(self.pending.t[count - 1 : count + 1].mean())
        last = replace(self._first(count, reach, polarities), length=length)
        rest = self.pending.select(slice(count, None))
        return replace(self, pending=rest, last=last, flows_on=length == 1)

    def remainder(self, polarities: tuple[float, float], until: float) -> Cut | None:
        """The unfinished window up to a time, if it has events."""
        count = self._count(until)
        if not count:
            return None
        usual = count if self.last is None else len(self.last.context)
        return replace(self._first(count, until, polarities), length=min(count / usual, 1.0))

    def _count(self, until: float) -> int:
        return int(torch.searchsorted(self.waiting().t, until, right=True))

    def _first(self, count: int, until: float, polarities: tuple[float, float]) -> Cut:
        own, last = self.waiting().select(slice(count)), self.last
        on = _count_on(own)
        counts = (polarities[0] + on, polarities[1] + count - on)
        if last is None:
            return Cut(own, 0, 0.0, until, counts, 0.0, motion=self._motion(own))
        earlier = len(last.context) - last.borrowed
        borrowed = max(round(_CONTEXT * earlier) - count, 0) if self.flows_on else 0
        lent = last.context.select(slice(len(last.context) - borrowed, None))
        context, gap = Events.concatenate([lent, own]), float(own.t[0]) - last.end
        position = last.position + last.length
        return Cut(context, borrowed, gap, until, counts, position, motion=self._motion(context))

    def _motion(self, events: Events) -> Motion | None:
        return self.flow.over(float(events.t[0]), float(events.t[-1])) if self.flow else None
