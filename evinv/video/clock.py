"""The clock on which a window's motion is stated.

Events fire in proportion to distance, so counted in events, a scene that stalls and starts again
moves steadily. Motion from elsewhere than the events is stated in true time.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from evinv.events import Events
from evinv.motion import MotionEstimator
from evinv.video.state import Tracked
from evinv.video.stream import Cut

if TYPE_CHECKING:
    from evinv.pipelines.image import Reconstructor

_RATE_REACH = 0.25  # The share of a window's events, on each side, that tells their rate.


def counts_events(cut: Cut, model: Reconstructor) -> bool:
    return cut.motion is None and isinstance(model.motion, MotionEstimator)


def on_own_clock(cut: Cut, model: Reconstructor) -> Events:
    """A window's context, at the times in which its motion is stated."""
    events = cut.context
    if not counts_events(cut, model):
        return events
    first, last = events.t[0], events.t[-1]
    return events.replace(t=torch.linspace(first, last, len(events), dtype=first.dtype))


def own_time(cut: Cut, model: Reconstructor, time: float) -> float:
    """A true time on that clock, and within the window."""
    if not counts_events(cut, model):
        return min(max(time, cut.start), cut.end)
    first = float(cut.context.t[0])
    start = first + (cut.end - first) * cut.borrowed / max(len(cut.context) - 1, 1)
    return start + (cut.end - start) * cut.passed(time)


def true_flow(tracked: Tracked, model: Reconstructor, time: float) -> Tensor:
    """``(2, H, W)`` in pixels per true second. It dies away where the events pause."""
    cut, window = tracked.cut, tracked.step.window
    flow = window.at(torch.full_like(window.t_ref, own_time(cut, model, time))).flow[0]
    times = cut.context.t.detach().numpy()
    place, reach = int(times.searchsorted(time)), round(_RATE_REACH * len(times)) + 1
    first, last = max(place - reach, 0), min(place + reach, len(times) - 1)
    own = times[last] - times[first]
    if counts_events(cut, model):
        own = (times[-1] - times[0]) * (last - first) / max(len(times) - 1, 1)
    return flow * float(own / max(max(times[last], time) - min(times[first], time), 1e-9))
