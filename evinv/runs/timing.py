"""The times at which a run makes its frames."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from evinv.errors import EvinvWarning, InputError, warn_unused
from evinv.io import Recording
from evinv.io.limits import check_frame_count
from evinv.io.times import in_seconds

if TYPE_CHECKING:
    from evinv.video import RecordingReconstructor

EDGES = ("rising", "falling", "both")


@dataclass(frozen=True)
class Timing:
    """When frames are wanted. By default, they cover the recording at a pace that adapts.

    Attributes:
        times: On the recording's clock, in any order: seconds, or else the file's own unit.
        fps: A frame rate.
        at_frames: The times of the camera's own frames.
        start, end: Leave out frames before and after these times.
        relative: ``times``, ``start`` and ``end`` count from the first event.
        at_triggers: The ``rising`` or ``falling`` edges of the external triggers, or ``both``.
        trigger_channel: The input whose triggers are meant; by default all.
    """

    times: tuple[float, ...] | None = None
    fps: float | None = None
    at_frames: bool = False
    start: float | None = None
    end: float | None = None
    relative: bool = False
    at_triggers: str | None = None
    trigger_channel: int | None = None

    def __post_init__(self) -> None:
        if (
            sum(x is not None for x in (self.times, self.fps, self.at_triggers)) + self.at_frames
            > 1
        ):
            raise InputError(
                "give only one of times, a frame rate, the camera's frame times and triggers"
            )
        if self.at_triggers not in (None, *EDGES):
            raise InputError(f"an edge is one of {', '.join(EDGES)}, not {self.at_triggers!r}")
        if self.trigger_channel is not None and self.at_triggers is None:
            raise InputError("--trigger-channel goes with --at-triggers")
        if self.relative and all(x is None for x in (self.times, self.start, self.end)):
            warn_unused(["--relative"], "it applies to --start, --end and --times")
        if self.fps is not None and not 0 < self.fps < math.inf:
            raise InputError(f"the frame rate must be positive, not {self.fps}")
        given = (*(self.times or ()), self.start or 0, self.end or 0)
        if not all(map(math.isfinite, given)):
            raise InputError("times must be finite")
        check_frame_count(len(self.times or ()), "the list of times")

    def resolve(self, recording: Recording, model: RecordingReconstructor) -> list[float]:
        """The frames' times, in seconds on the recording's clock."""
        first, last = recording.t_first, recording.t_last
        zero = first if self.relative else 0.0
        start = -math.inf if self.start is None else zero + self.start
        end = math.inf if self.end is None else zero + self.end
        if self.times is not None:
            times = [zero + time for time in in_seconds(self.times, recording, zero)]
        elif self.at_frames:
            times = _camera_times(recording)
        elif self.at_triggers:
            times = _trigger_times(recording, self.at_triggers, self.trigger_channel)
        elif self.fps is not None and (self.start, self.end) != (None, None):
            origin = max(start, first)
            # A clock that counts from 1970 rounds the span to a quarter of a microsecond.
            count = (min(end, last) - origin + 2 * math.ulp(last)) * self.fps + 1 + 1e-9
            check_frame_count(count, f"{self.fps:g} frames a second")
            times = np.minimum(origin + np.arange(int(count)) / self.fps, min(end, last)).tolist()
        else:
            times = model.times(recording, self.fps)
        times = [float(time) for time in times if start <= time <= end]
        if not times:
            hint = "" if self.relative or first < 1 else ", and --relative counts from the first"
            raise InputError(
                f"{recording.path}: no frame falls in the times asked for; its events run from "
                f"{first - zero:.6f} to {last - zero:.6f} s{hint}"
            )
        return times


def _camera_times(recording: Recording) -> list[float]:
    if not len(recording.frame_times):
        raise InputError(f"{recording.path}: it holds no frames; use --times or --fps instead")
    return _among_events(recording, recording.frame_times, "the camera's frames")


def _trigger_times(recording: Recording, edge: str, channel: int | None) -> list[float]:
    t, rising, channels = recording.triggers
    if not len(t):
        raise InputError(f"{recording.path}: it holds no triggers; use --times or --fps instead")
    wanted = (rising == (edge == "rising")) | (edge == "both")
    if channel is not None:
        wanted &= channels == channel
    if not wanted.any():
        kinds, counts = np.unique(np.stack([channels, rising]), axis=1, return_counts=True)
        held = (
            f"{count} {EDGES[1 - up]} on channel {number}"
            for (number, up), count in zip(kinds.T, counts, strict=True)
        )
        raise InputError(f"{recording.path}: it has no such triggers, only {', '.join(held)}")
    if len(used := np.unique(channels[wanted])) > 1:
        _warn(
            recording,
            f"took the triggers of channels {', '.join(map(str, used))}; --trigger-channel "
            "selects one",
        )
    return _among_events(recording, t[wanted], "the triggers")


def _among_events(recording: Recording, times: np.ndarray, what: str) -> list[float]:
    inside = (times >= recording.t_first) & (times <= recording.t_last)
    if not inside.all():
        before = int((times < recording.t_first).sum())
        _warn(
            recording,
            f"left out {before} of {what} before the first event and "
            f"{(~inside).sum() - before} after the last; timestamps.txt lists the rest",
        )
    return times[inside].tolist()


def _warn(recording: Recording, message: str) -> None:
    warnings.warn(f"{recording.path}: {message}", EvinvWarning, stacklevel=3)
