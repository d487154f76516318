"""All that one stream of video carries from step to step."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from torch import Tensor

from evinv.errors import InputError
from evinv.events import Events
from evinv.video.stored import Stored
from evinv.video.stream import Cut, WindowState
from evinv.video.tracker import Step

if TYPE_CHECKING:
    from evinv.frames.film import Film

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
class VideoState(Stored):
    """All that a stream carries between calls. No call changes the state that it is given.

    ``torch.save`` stores it with a version, and ``torch.load`` reads it with its defaults.

    Attributes:
        polarities: The numbers of ON and OFF events so far, which set the thresholds' balance.
            Start with those of a longer stretch if they are known.
        last: The newest window.
        unsmoothed: Windows that wait for later ones.
        times: Frames that are yet to come, on the events' clock.
        settled: Windows whose frames can be solved.
        film: The camera's own frames, if they are used.
        asked: The same times as they were asked for, which is on the film's clock if there is one.
    """

    polarities: tuple[float, float] = (0.0, 0.0)
    windows: WindowState = field(default_factory=WindowState)
    last: Tracked | None = None
    unsmoothed: tuple[Tracked, ...] = ()
    times: tuple[float, ...] = ()
    latest_time: float = -math.inf
    tone: tuple[Tensor, float] | None = None
    settled: tuple[Settled, ...] = ()
    film: Film | None = None
    asked: tuple[float, ...] = ()

    @property
    def earliest_time(self) -> float:
        """The earliest time for which a frame can still be asked for, on the events' clock."""
        if self.unsmoothed:
            return self.unsmoothed[0].cut.start - self.unsmoothed[0].cut.gap
        return -math.inf if self.last is None else self.last.cut.end

    @property
    def awaits_film(self) -> bool:
        """Whether the next frame has its window, and lacks only the camera's next picture."""
        is_settled = self.times and self.settled and self.settled[-1].until >= self.times[0]
        return bool(is_settled and self.film and self.film.awaits(self.asked[0]))

    def without_spent(self) -> VideoState:
        """Without the windows that no frame needs any more."""
        time = self.times[0] if self.times else math.nan
        return replace(self, settled=tuple(item for item in self.settled if item.until >= time))

    def fed(
        self, events: Events | None, times: Sequence[float] | Tensor = (), final: bool = False
    ) -> VideoState:
        """With more events, and more frames to make. ``final`` says that no events will follow."""
        new = tuple(times.tolist() if isinstance(times, Tensor) else map(float, times))
        ordered = itertools.pairwise((self.latest_time, *new))
        if not all(earlier <= later < math.inf for earlier, later in ordered):
            raise InputError("frame times must be finite and ascending, across calls too")
        shift = 0.0 if self.film is None else self.film.shift
        if new and new[0] + max(shift, 0) < self.earliest_time:
            raise InputError(
                f"the stream is past {new[0]:.6f} s: ask for a frame before or with the "
                "chunk that holds its time"
            )
        windows = self.windows if events is None else self.windows.extended(events)
        return replace(
            self,
            windows=replace(windows, ended=final),
            times=self.times + tuple(time + shift for time in new),
            asked=self.asked + new,
            latest_time=new[-1] if new else self.latest_time,
        )
