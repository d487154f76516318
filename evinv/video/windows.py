"""Where windows end. It is read off the events alone, on the host, so no device is waited for."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch

from evinv.errors import InputError
from evinv.events import Events
from evinv.io import Recording

_CELL = 4  # Pixels. Early and late events part ways once the scene has moved by about a cell.
_CHANGED = 0.5  # The share of their pattern by which they then differ.
_SIGNIFICANT = 6.0  # Deviations of noise.
_FEWEST_EVENTS, _RUNGS_PER_OCTAVE = 128, 3
_MOST_PER_PIXEL = 2
_FIRST_READ = 1 << 16
# Faster change is a sensor reading out its rows, and not the scene. A window lasts for a share of
# the one before it at least, within these bounds.
_SHORTEST_SECONDS, _SHORTEST_SHARE = (0.003, 0.012), 0.3
# A window is searched for a break in so many parts. Across one, they share this much at most.
_PARTS, _BROKEN = 12, 0.25
_CLEAR = 3.0  # Deviations of noise by which some part must have a pattern.
# A gap takes this share of a window's time, and so many times any other wait for an event.
_GAP_SHARE, _GAP_RATIO = 0.15, 4.0


def usual_count(size: tuple[int, int]) -> int:
    """The events in a window if nothing is known about the scene: one for every other pixel."""
    return max(300, round(size[0] * size[1] / 2))


class _Cells:
    """Events summed in square cells, those of even and of odd rows apart.

    Products between the two hold the scene alone, since noise and hot pixels drop out of them.
    """

    def __init__(self, events: Events, side: int) -> None:
        self._x, self._y, self._p = (v.detach().numpy() for v in (events.x, events.y, events.p))
        self._size, self._side = events.size, side
        self._blocks = [-(-length // (4 * side)) for length in events.size]

    def sums(self, first: int, stop: int) -> np.ndarray:
        """``(2, 16, blocks)``: the signed sums in each cell of each block of 4x4 cells."""
        row, column = (
            (values[first:stop] + 0.5).astype(np.int32).clip(0, length - 1)
            for values, length in zip((self._y, self._x), self._size, strict=True)
        )
        down, across, blocks = row // self._side, column // self._side, math.prod(self._blocks)
        plane = (row & 1) << 4 | (down & 3) << 2 | across & 3
        index = plane * blocks + (down >> 2) * self._blocks[1] + (across >> 2)
        counted = np.bincount(index, self._p[first:stop], 32 * blocks)
        return counted.astype(np.float32).reshape(2, 16, blocks)


def _pattern(sums: np.ndarray) -> np.ndarray:
    """``(2, cells)``, without each block's mean. The root keeps one strong edge from ruling."""
    heights = np.copysign(np.sqrt(np.abs(sums)), sums)
    return (heights - heights.mean(1, keepdims=True)).reshape(2, -1)


def _until_changed(cells: _Cells, times: np.ndarray, most: int, shortest: float) -> int | None:
    """The fewest events whose early half no longer looks like the late half, or None for more.

    Neither contrast nor the share of the sensor that is active matters to it.
    """
    totals, done = [cells.sums(0, 0)], 0
    for rung in itertools.count():
        count = min(round(_FEWEST_EVENTS * 2 ** (rung / _RUNGS_PER_OCTAVE)), most)
        if count > len(times):
            break
        if count == most:
            return count
        totals, done = [*totals[-_RUNGS_PER_OCTAVE:], totals[-1] + cells.sums(done, count)], count
        if rung >= _RUNGS_PER_OCTAVE and times[count - 1] - times[0] >= shortest:
            early, late = _pattern(totals[0]), _pattern(totals[-1] - totals[0])
            even, odd = early - late
            pattern = early[0] @ early[1] + late[0] @ late[1]
            # Two bounds on the noise. The second holds no signal, which a small object needs.
            noise = min(np.linalg.norm(even * odd), np.linalg.norm((even - odd) ** 2) / 12**0.5)
            if even @ odd > max(_CHANGED * pattern, _SIGNIFICANT * noise):
                return count
    return None


def _find_gap(times: np.ndarray) -> int | None:
    """The number of events before a stretch that has none, in which anything may have happened."""
    intervals = np.diff(times)
    second, longest = np.partition(intervals, -2)[-2:]
    if longest > max(_GAP_SHARE * (times[-1] - times[0]), _GAP_RATIO * second) and second > 0:
        return int(intervals.argmax()) + 1
    return None


def _find_break(cells: _Cells, times: np.ndarray, shortest: float) -> int | None:
    """The number of events before a turn, a stall or a burst: where parts in a row are unlike."""
    edges = np.linspace(0, len(times), _PARTS + 1).astype(int)
    even, odd = np.stack([_pattern(cells.sums(*pair)) for pair in itertools.pairwise(edges)], 1)
    own = (even * odd).sum(1)
    if (own <= _CLEAR * np.linalg.norm(even * odd, axis=1)).all():
        return None
    across = (even[1:] * odd[:-1] + even[:-1] * odd[1:]) / 2
    before, after = np.maximum.accumulate(own)[:-1], np.maximum.accumulate(own[::-1])[-2::-1]
    margin = across.sum(1) + np.linalg.norm(across, axis=1) - _BROKEN * np.minimum(before, after)
    margin[times[edges[1:-1]] - times[0] < shortest] = 0
    return int(edges[margin.argmin() + 1]) if margin.min() < 0 else None


@dataclass(frozen=True)
class WindowRule:
    """How long windows are: a ``count`` of events, some ``seconds``, or a few pixels of travel.

    Attributes:
        stretch: A factor on that travel.
    """

    count: int | None = None
    seconds: float | None = None
    stretch: int = 1

    def __post_init__(self) -> None:
        if self.count is not None and self.seconds is not None:
            raise InputError("give a window in events or in seconds, not both")
        if not all(size is None or 0 < size < math.inf for size in (self.count, self.seconds)):
            raise InputError("a window's length must be positive")

    def _limit(self, size: tuple[int, int]) -> int:
        return max(round(_MOST_PER_PIXEL * math.prod(size)), 4 * _FEWEST_EVENTS)

    def typical(self, recording: Recording, index: int, most: int = 0, back: bool = False) -> int:
        """How many events make a window that begins at an index, or ends there, breaks aside.

        Where the recording ends sooner, it is all that there are. ``most`` caps the search.
        """
        if self.count is not None:
            return self.count
        room = index if back else len(recording) - index
        if self.seconds is not None:
            time = recording.time_at(min(index, len(recording) - 1))
            other = recording.index_at(time + (-self.seconds if back else self.seconds))
            return max(abs(other - index), 1)
        most, count = max(min(most or self._limit(recording.size), room), 1), _FIRST_READ
        while True:
            count = min(count, most)
            first = index - count if back else index
            events = recording.read_count(first, first + count)
            if back:
                events = events.replace(t=-events.t).select(torch.arange(len(events)).flip(0))
            found = _until_changed(
                _Cells(events, _CELL * self.stretch), events.t.numpy(), most, _SHORTEST_SECONDS[0]
            )
            if found is not None or count == most:
                return found or most
            count *= 4

    def length(self, events: Events, previous: float = math.inf) -> tuple[int, float] | None:
        """How many of these events make the next window, and what share of a whole one it is.

        It is None if more events are needed. Further events never change an answer.
        ``previous`` is how many seconds the window before lasted.
        """
        if not len(events):
            return None
        times = events.t.detach().numpy()
        if self.seconds is not None:
            count = int(times.searchsorted(times[0] + self.seconds, "right"))
            return (count, 1.0) if count < len(times) else None
        if self.count is not None:
            return (self.count, 1.0) if self.count <= len(times) else None
        cells = _Cells(events, _CELL * self.stretch)
        shortest = float(np.clip(_SHORTEST_SHARE * previous, *_SHORTEST_SECONDS))
        if (changed := _until_changed(cells, times, self._limit(events.size), shortest)) is None:
            return None
        times = times[:changed]
        count = _find_gap(times) or _find_break(cells, times, shortest) or changed
        return count, count / changed
