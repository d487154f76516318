"""One stream's events on the host, and the steps that are cut from them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from evinv.errors import InputError
from evinv.events import Events
from evinv.video.given_flow import GivenFlow
from evinv.video.windows import WindowRule


@dataclass(frozen=True)
class Cut:
    """A step's events, on the host. It has none if they were lost.

    Attributes:
        start, end: Where the step before ended, and the time of its own last event.
        polarities: The numbers of ON and OFF events up to its end.
        length: Its share of a whole step.
        whole, whole_before: The events and the seconds of a whole step, now and for the last one.
        earlier: The events just before it, with which a short step's motion can be estimated.
        flow: The user's, over this step: ``(2, H, W)`` in pixels per second.
    """

    events: Events
    start: float
    end: float
    polarities: tuple[float, float]
    length: float
    whole: tuple[float, float]
    whole_before: tuple[float, float]
    earlier: Events
    flow: Tensor | None = None

    @property
    def seconds(self) -> float:
        return max(self.end - self.start, 1e-9)

    def passed(self, time: float, counting: bool) -> float:
        """The share of it up to a time: of its events if ``counting``, and else of its seconds."""
        if counting and len(self.events):
            return int(torch.searchsorted(self.events.t, time, right=True)) / len(self.events)
        return min(max((time - self.start) / self.seconds, 0), 1)


@dataclass(frozen=True)
class WindowState:
    """The events that no step holds yet.

    Attributes:
        origin, now: The times of the stream's first and latest event.
        last: The last step.
        ended: Whether the stream has had its last event.
        flow: The user's, in place of an estimate.
    """

    pending: Events | None = None
    origin: float = -math.inf
    now: float = -math.inf
    last: Cut | None = None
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
        self,
        rule: WindowRule,
        polarities: tuple[float, float],
        until: float = math.inf,
        unfinished: bool = False,
    ) -> WindowState | None:
        """Take the next step as ``last``, if the events up to a time settle where it ends.

        With ``unfinished``, those events make a step however few they are.
        """
        if self.pending is None:
            return None
        last, known = self.last, int(torch.searchsorted(self.pending.t, until, right=True))
        events, usual = self.pending.select(slice(known)), last.whole[0] if last else 0
        # Contrast maximisation starts the tracking off, and needs a whole window's travel.
        rule = rule if last else replace(rule, is_step=False)
        if not (count := known if unfinished else rule.length(events, usual)):
            return None
        times = events.t[:count].detach().numpy()
        start = last.end if last else float(times[0])
        seconds, kept = float(times[-1]) - start, count
        gap = rule.find_gap(np.concatenate([[start], times]))
        if gap is not None:
            wait = float(times[gap] - (times[gap - 1] if gap else start))
            seconds, kept = seconds - wait, gap
        size = max(count, usual) if unfinished else count
        whole = (float(size), max(seconds, 1e-9) * size / count)
        before = last.whole if last else whole
        if kept:
            return self._taken(kept, start, float(times[kept - 1]), kept / size, whole, polarities)
        if wait > rule.config.longest_gap * before[1]:
            return self._taken(count, float(times[0]), float(times[-1]), 1.0, whole, polarities)
        return self._taken(0, start, float(times[0]), wait / before[1], before, polarities)

    def _taken(
        self,
        count: int,
        start: float,
        end: float,
        length: float,
        whole: tuple[float, float],
        polarities: tuple[float, float],
    ) -> WindowState:
        own, last = self.waiting().select(slice(count)), self.last
        on = int(np.count_nonzero(own.p.detach().numpy() > 0))
        earlier = last.events if last else own.select(slice(0))
        cut = Cut(
            own,
            start,
            end,
            (polarities[0] + on, polarities[1] + count - on),
            length,
            whole,
            last.whole if last else whole,
            earlier.select(slice(max(len(earlier) + count - round(whole[0]), 0), None)),
            None if self.flow is None else self.flow.over(start, end),
        )
        return replace(self, pending=self.waiting().select(slice(count, None)), last=cut)
