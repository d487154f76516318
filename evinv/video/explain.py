"""Windows go to the device together, are cleaned there, and get their motion."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import nn

from evinv._tensors import upload
from evinv.events import Events
from evinv.imaging.noise import NoiseFilter
from evinv.motion import MotionEstimator
from evinv.video.rows import Placement, join
from evinv.video.stream import Cut

if TYPE_CHECKING:
    from evinv.pipelines.image import Reconstructor, Window


def on_own_clock(cut: Cut, model: Reconstructor) -> Events:
    """A window's context, at the times in which its motion is stated.

    Events fire in proportion to distance, so counted in events, a scene that stalls and starts
    again moves steadily. Motion from elsewhere than the events is stated in true time.
    """
    events = cut.context
    if not isinstance(model.motion, MotionEstimator):
        return events
    first, last = events.t[0], events.t[-1]
    return events.replace(t=torch.linspace(first, last, len(events), dtype=first.dtype))


def own_time(cut: Cut, model: Reconstructor, time: float) -> float:
    """A true time on that clock, and within the window."""
    if not isinstance(model.motion, MotionEstimator):
        return min(max(time, cut.start), cut.end)
    first = float(cut.context.t[0])
    start = first + (cut.end - first) * cut.borrowed / max(len(cut.context) - 1, 1)
    return start + (cut.end - start) * cut.passed(time)


class Explainer(nn.Module):
    """Pairs windows with their motion."""

    def __init__(self, filter_noise: bool) -> None:
        super().__init__()
        # Isolated events stay: in a short window they are most of a faint texture.
        self.filter = NoiseFilter(radius=0) if filter_noise else nn.Identity()

    def forward(self, model: Reconstructor, cuts: Sequence[Cut], where: Placement) -> Window:
        """A batch with a row for each cut, in which only that cut's own events are valid."""
        is_estimated = isinstance(model.motion, MotionEstimator)
        if len(cuts) > 1 and not is_estimated:  # A user's module may take one packet only.
            return join([self(model, [cut], where) for cut in cuts])
        packets = [on_own_clock(cut, model) for cut in cuts]
        pairs = list(zip(packets, cuts, strict=True))
        spans = torch.stack([packet.t[[0, cut.borrowed, -1]] for packet, cut in pairs])
        stacked = Events.stack([p.replace(size=where.canvas or p.size) for p in packets])
        own = torch.arange(stacked.t.shape[1]) >= torch.tensor([[cut.borrowed] for cut in cuts])
        columns = {k: v for k, v in vars(stacked).items() if isinstance(v, torch.Tensor)}
        events = stacked.replace(**{k: upload(v, where.device) for k, v in columns.items()})
        spans, own = upload(spans, where.device), upload(own, where.device)
        events = self.filter(events.replace(span=spans[:, ::2]))
        # The estimator's flow is finite, and checking that would wait for the device.
        window = model.window(events, model.motion(events), validate=not is_estimated)
        events = window.events.replace(valid=window.events.mask & own, span=spans[:, 1:])
        return replace(window, events=events)
