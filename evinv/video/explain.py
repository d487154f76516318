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
from evinv.video.clock import counts_events, on_own_clock
from evinv.video.rows import Placement, join
from evinv.video.stream import Cut

if TYPE_CHECKING:
    from evinv.pipelines.image import Reconstructor, Window


class Explainer(nn.Module):
    """Pairs windows with their motion."""

    def __init__(self, filter_noise: bool) -> None:
        super().__init__()
        # Isolated events stay: in a short window they are most of a faint texture.
        self.filter = NoiseFilter(radius=0) if filter_noise else nn.Identity()

    def forward(self, model: Reconstructor, cuts: Sequence[Cut], where: Placement) -> Window:
        """A batch with a row for each cut, in which only that cut's own events are valid."""
        given = join([cut.motion for cut in cuts])
        is_foreign = given is None and not counts_events(cuts[0], model)
        if len(cuts) > 1 and is_foreign:  # A user's module may take one packet only.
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
        # Other flow is known to be finite, and checking that would wait for the device.
        window = model.window(events, given or model.motion(events), validate=is_foreign)
        events = window.events.replace(valid=window.events.mask & own, span=spans[:, 1:])
        return replace(window, events=events)
