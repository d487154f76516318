"""A recording's frames, in segments that can be computed in any order and in any company.

The plan rests on the recording and the times alone, so frames do not depend on how work is shared.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from evinv.errors import EvinvWarning
from evinv.imaging.thresholds import polarity_counts
from evinv.io import Recording
from evinv.io.infer import KNOWN_SENSORS
from evinv.io.limits import check_frame_count
from evinv.video.engine import Engine
from evinv.video.tone import TONE_MEMORY
from evinv.video.windows import WindowRule, usual_count

if TYPE_CHECKING:
    from evinv.frames.recorded import RecordedFilm

# Windows that a segment tracks before its first frame. All that is older has faded from a belief.
_WARM_UP = 32
_SEGMENT_WORK = 320  # Windows and frames together.
_WINDOWS_PER_PROBE = 8
# Earlier frames that a segment solves again and drops, so that its tone curve joins on.
_LEAD_IN_FRAMES, _LEAD_IN_WINDOWS = 8, 4 * TONE_MEMORY
# Events from which the polarities' balance is taken, where the future may be used.
_BALANCE_EVENTS = 1_000_000
_CANVAS_STEP = 32


@dataclass(frozen=True, eq=False)
class Segment:
    """Consecutive frames of a recording.

    Attributes:
        frames: Their positions among the times that were asked for.
        times: The times of a few frames that lead in, and then theirs.
        first: The index of the event at which tracking begins.
        canvas: The ``(H, W)`` on which it is computed, if that is larger than its sensor.
        film: The camera's own frames, if they are used.
    """

    engine: Engine
    recording: Recording
    frames: range
    times: tuple[float, ...]
    first: int
    canvas: tuple[int, int] | None
    film: RecordedFilm | None = None

    @property
    def size(self) -> tuple[int, int]:
        """The ``(H, W)`` of its batch."""
        return self.canvas or self.recording.size


def canvas_for(size: tuple[int, int]) -> tuple[int, int] | None:
    """Cropped recordings are padded to a few sizes, so that they can share a batch."""
    if size in KNOWN_SENSORS or not any(side % (_CANVAS_STEP // 2) for side in size):
        return None
    height, width = (-(-side // _CANVAS_STEP) * _CANVAS_STEP for side in size)
    return height, width


def frame_indices(recording: Recording, rule: WindowRule, phase: float) -> list[int]:
    """The events at which frames fall: one in each window, and no fewer than the usual pace.

    ``phase`` is a frame's place in its window, from 0 to 1.
    """
    total, usual = len(recording), usual_count(recording.size)
    indices, counted = [0], [0.0]
    while (index := indices[-1]) < total:
        length = rule.typical(recording, index, usual)
        if rule.count is None and length >= total - index:
            length = max(length, round(index / counted[-1]) if index else usual)
        indices.append(total if rule.count else min(index + 2 * length, total))
        counted.append(counted[-1] + (indices[-1] - index) / length)
    count = max(1, round(counted[-1]))
    check_frame_count(count, "the window's length")
    places = np.interp((np.arange(count) + phase) * (counted[-1] / count), counted, indices)
    return np.minimum(places.astype(np.int64), total - 1).tolist()


def plan_segments(
    engine: Engine,
    recording: Recording,
    times: Sequence[float],
    canvas: tuple[int, int] | None,
    film: RecordedFilm | None = None,
) -> list[Segment]:
    """Segments for ascending times. Events that lie far from every frame are passed over."""
    shift = 0.0 if film is None else film.shift
    rule, indices = engine.rule, [recording.index_at(time + shift) for time in times]
    # Each frame's place counted in windows, from the length that windows have around it.
    places, probed, length = [0.0], -math.inf, 1
    for previous, index in itertools.pairwise(indices):
        if index - probed > _WINDOWS_PER_PROBE * length:
            probed, length = index, rule.typical(recording, index, back=True)
        places.append(places[-1] + (index - previous) / length)
    starts = [0] if times else []
    for frame in range(1, len(times)):
        work = places[frame] - places[starts[-1]] + frame - starts[-1]
        if work >= _SEGMENT_WORK or places[frame] - places[frame - 1] > 2 * _WARM_UP:
            starts.append(frame)
    segments = []
    for start, stop in zip(starts, [*starts[1:], len(times)], strict=False):
        near = int(np.searchsorted(places, places[start] - _LEAD_IN_WINDOWS))
        if film is not None and film.around(times[start]):
            near = start  # Images in the frames' units have no tone curve.
        stride = -(-(start - near) // _LEAD_IN_FRAMES) or 1
        lead_in = range(start - 1, near - 1, -stride)[::-1]
        own = tuple(times[frame] for frame in (*lead_in, *range(start, stop)))
        first = _warm_up_start(recording, rule, indices[start])
        if lead_in:
            first = min(first, _warm_up_start(recording, rule, indices[near], _WINDOWS_PER_PROBE))
        segments.append(Segment(engine, recording, range(start, stop), own, first, canvas, film))
    return segments


def _warm_up_start(
    recording: Recording, rule: WindowRule, index: int, windows: int = _WARM_UP
) -> int:
    for _ in range(windows // _WINDOWS_PER_PROBE):
        if index > 0:
            index -= _WINDOWS_PER_PROBE * rule.typical(recording, index, back=True)
    return max(index, 0)


def count_polarities(recording: Recording, first: int) -> tuple[float, float]:
    """The numbers of ON and OFF events in a long stretch from an index on."""
    on = off = 0.0
    piece = _BALANCE_EVENTS // 10
    for start in range(first, min(first + _BALANCE_EVENTS, len(recording)), piece):
        counts = polarity_counts(recording.read_count(start, start + piece))
        on, off = on + float(counts[0]), off + float(counts[1])
    if min(on, off) == 0:
        message = f"{recording.path}: its events have one polarity only, so images will be ramps"
        warnings.warn(message, EvinvWarning, stacklevel=2)
    return on, off
