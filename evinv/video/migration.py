"""Streams and modules that evinv 0.6 pickled whole, as the present filter takes them."""

from __future__ import annotations

from typing import Any

from torch import nn

from evinv.events import Events
from evinv.video.cutting import WindowState


class Explainer(nn.Module):
    """It held the noise filter."""


class Passage:
    """A part of a window's state that is dropped."""


class Summed:
    """Likewise."""


def rewound(fields: dict[str, Any]) -> dict[str, Any]:
    """A stream's fields, with the events of the windows that it still held waiting again."""
    windows = vars(fields["windows"])
    held = [*(item.tracked for item in fields["settled"]), *fields["unsmoothed"], fields["last"]]
    cuts = {cut.position: cut for cut in (item.cut for item in held if item)}
    events = [cut.context.select(slice(cut.borrowed, None)) for _, cut in sorted(cuts.items())]
    kept = {name: windows[name] for name in ("pending", "origin", "now", "ended", "device")}
    if events:
        kept["pending"] = Events.concatenate([*events, kept["pending"]])
    fresh = {"last": None, "unsmoothed": (), "settled": (), "tone": None}
    return fields | fresh | {"windows": WindowState(**kept)}
