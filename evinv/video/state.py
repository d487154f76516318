"""All that one stream of video carries from step to step."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from torch import Tensor

from evinv.errors import InputError
from evinv.events import Events
from evinv.video.stream import Cut, WindowState
from evinv.video.tracker import Step

__all__ = ["VideoState"]


@dataclass(frozen=True)
class Tracked:
    """A window that has been tracked, as a batch of one."""

    step: Step
    cut: Cut


@dataclass(frozen=True)
class Settled:
    """All that some frames need.

    Attributes:
        until: The latest frame time that it serves.
        tracked: Their window, or None before the first event.
        horizon: The time of the last event that they draw on.
        future: The belief from later windows, at this one's end.
    """

    until: float
    tracked: Tracked | None
    horizon: float
    future: Tensor | None = None


@dataclass(frozen=True)
class VideoState:
    """All that a stream carries between calls. No call changes the state that it is given.

    Attributes:
        polarities: The numbers of ON and OFF events so far, which set the thresholds' balance.
            Start with those of a longer stretch if they are known.
        last: The newest window.
        unsmoothed: Windows that wait for later ones.
        times: Frames that are yet to come.
        settled: Windows whose frames can be solved.
    """

    polarities: tuple[float, float] = (0.0, 0.0)
    windows: WindowState = field(default_factory=WindowState)
    last: Tracked | None = None
    unsmoothed: tuple[Tracked, ...] = ()
    times: tuple[float, ...] = ()
    latest_time: float = -math.inf
    tone: tuple[Tensor, float] | None = None
    settled: tuple[Settled, ...] = ()

    def fed(
        self, events: Events | None, times: Sequence[float] | Tensor = (), final: bool = False
    ) -> VideoState:
        """With more events, and more frames to make. ``final`` says that no events will follow."""
        new = tuple(times.tolist() if isinstance(times, Tensor) else map(float, times))
        ordered = itertools.pairwise((self.latest_time, *new))
        if not all(earlier <= later < math.inf for earlier, later in ordered):
            raise InputError("frame times must be finite and ascending, across calls too")
        if new and self.last is not None:
            kept = self.unsmoothed
            if new[0] < (kept[0].cut.start - kept[0].cut.gap if kept else self.last.cut.end):
                raise InputError(
                    f"the stream is past {new[0]:.6f} s: ask for a frame before or with the "
                    "chunk that holds its time"
                )
        windows = self.windows if events is None else self.windows.extended(events)
        return replace(
            self,
            windows=replace(windows, ended=final),
            times=self.times + new,
            latest_time=new[-1] if new else self.latest_time,
        )
