"""Where windows end. It is read off the events alone, on the host, so no device is waited for."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from evinv.errors import InputError
from evinv.events import Events
from evinv.io import Recording

_CELL = 4  # Pixels. Early and late events part ways once the scene has moved by about a cell.
# The share of their pattern by which they then differ, and by which they do if no likeness is left.
_CHANGED, _UNLIKE = 0.5, 0.9
_SIGNIFICANT = 6.0  # Deviations of noise.
_FEWEST_EVENTS, _RUNGS_PER_OCTAVE = 128, 3
_MOST_PER_PIXEL = 2
_FIRST_READ, _INDEXED_AT_ONCE = 1 << 16, 1 << 13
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
        self._by_row, self._by_column, self._blocks = _layout(events.size, side)
        self._index = np.empty(0, np.intp)

    def sums(self, edges: Sequence[int]) -> np.ndarray:
        """``(parts, 2, 16, blocks)``: the signed sums between ascending ``edges``, in each cell of
        each block of 4x4 cells."""
        if edges[-1] > len(self._index):
            new = slice(len(self._index), max(edges[-1], len(self._index) + _INDEXED_AT_ONCE))
            index = self._by_row.take((self._y[new] + 0.5).astype(np.intp), mode="clip")
            index += self._by_column.take((self._x[new] + 0.5).astype(np.intp), mode="clip")
            self._index = np.concatenate([self._index, index])
        sums = np.empty((len(edges) - 1, 32 * self._blocks), np.float32)
        for part, (first, stop) in enumerate(itertools.pairwise(edges)):
            sums[part] = np.bincount(self._index[first:stop], self._p[first:stop], sums.shape[1])
        return sums.reshape(-1, 2, 16, self._blocks)


@functools.lru_cache(maxsize=16)
def _layout(size: tuple[int, int], side: int) -> tuple[np.ndarray, np.ndarray, int]:
    """What its row and its column add to a pixel's place in the sums, and the number of blocks."""
    rows, columns = (-(-length // (4 * side)) for length in size)
    row, blocks = np.arange(size[0]), rows * columns
    down, across = row // side, np.arange(size[1]) // side
    by_row = (row % 2 * 16 + down % 4 * 4) * blocks + down // 4 * columns
    return by_row, across % 4 * blocks + across // 4, blocks


def _pattern(sums: np.ndarray) -> np.ndarray:
    """``(parts, 2, cells)``, less each block's mean. The root keeps a strong edge from ruling."""
    heights = np.copysign(np.sqrt(np.abs(sums)), sums)
    heights -= heights.sum(2, keepdims=True) / np.float32(16)
    return heights.reshape(len(sums), 2, -1)


def _until_changed(
    cells: _Cells,
    times: np.ndarray,
    least: int,
    most: int,
    shortest: float,
    usual: tuple[float, float] = (0.0, 0.0),
) -> int | None:
    """The fewest events whose early half no longer looks like the late half, or None for more.

    Neither contrast nor the share of the sensor that is active matters to it. Flicker and
    bursts make short stretches differ too, so one that falls short of the ``usual`` events and
    seconds must differ the more.
    """
    for rung in itertools.count(_RUNGS_PER_OCTAVE):
        half, count = (
            round(_FEWEST_EVENTS * 2 ** (step / _RUNGS_PER_OCTAVE))
            for step in (rung - _RUNGS_PER_OCTAVE, rung)
        )
        if min(count, most) > len(times):
            break
        if count >= most:
            return most
        if count >= least and (seconds := times[count - 1] - times[0]) >= shortest:
            early, late = _pattern(cells.sums((0, half, count)))
            even, odd = early - late
            pattern, change = early[0] @ early[1] + late[0] @ late[1], even @ odd
            shortfall = max(min(usual[0] / count, usual[1] / seconds), 1)
            if change <= min(_CHANGED * math.sqrt(shortfall), _UNLIKE) * pattern:
                continue
            # Two bounds on the noise. The second holds no signal, which a small object needs.
            noise = min(np.linalg.norm(even * odd), np.linalg.norm((even - odd) ** 2) / 12**0.5)
            if change > _SIGNIFICANT * noise:
                return count
    return None


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))


def _find_gap(times: np.ndarray) -> int | None:
    """The number of events before a stretch that has none, in which anything may have happened."""
    intervals = np.diff(times)
    place = int(intervals.argmax())
    longest, intervals[place] = intervals[place], 0
    is_long = longest > _GAP_SHARE * (times[-1] - times[0])
    return place + 1 if is_long and 0 < _GAP_RATIO * intervals.max() < longest else None


def _find_break(cells: _Cells, times: np.ndarray, shortest: float) -> int | None:
    """The number of events before a turn, a stall or a burst: where parts in a row are unlike."""
    edges = np.linspace(0, len(times), _PARTS + 1).astype(int)
    even, odd = _pattern(cells.sums(edges.tolist())).swapaxes(0, 1)
    products = even * odd
    own = products.sum(1)
    if (own <= _CLEAR * _lengths(products)).all():
        return None
    across = (even[1:] * odd[:-1] + even[:-1] * odd[1:]) / 2
    before, after = np.maximum.accumulate(own)[:-1], np.maximum.accumulate(own[::-1])[-2::-1]
    margin = across.sum(1) + _lengths(across) - _BROKEN * np.minimum(before, after)
    margin[times[edges[1:-1]] - times[0] < shortest] = 0
    return int(edges[margin.argmin() + 1]) if margin.min() < 0 else None


@dataclass(frozen=True)
class WindowRule:
    """How long windows are: a ``count`` of events, some ``seconds``, or a few pixels of travel.

    Attributes:
        stretch: A factor on that travel. Above 1, a whole window also holds the
            :func:`usual_count` at least, so that a small object costs no more than a whole view.
    """

    count: int | None = None
    seconds: float | None = None
    stretch: int = 1

    def __post_init__(self) -> None:
        if self.count is not None and self.seconds is not None:
            raise InputError("give a window in events or in seconds, not both")
        if not all(size is None or 0 < size < math.inf for size in (self.count, self.seconds)):
            raise InputError("a window's length must be positive")

    def _least(self, size: tuple[int, int]) -> int:
        return usual_count(size) if self.stretch > 1 else 0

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
            cells, least = _Cells(events, _CELL * self.stretch), self._least(recording.size)
            found = _until_changed(cells, events.t.numpy(), least, most, _SHORTEST_SECONDS[0])
            if found is not None or count == most:
                return found or most
            count *= 4

    def length(
        self, events: Events, previous: float = math.inf, usual: tuple[float, float] = (0.0, 0.0)
    ) -> tuple[int, float] | None:
        """How many of these events make the next window, and what share of a whole one it is.

        It is None if more events are needed. Further events never change an answer.
        ``previous`` is how many seconds the window before lasted, and ``usual`` the events and
        seconds that it would have had as a whole one.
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
        bounds = self._least(events.size), self._limit(events.size)
        if (changed := _until_changed(cells, times, *bounds, shortest, usual)) is None:
            return None
        times = times[:changed]
        count = _find_gap(times) or _find_break(cells, times, shortest) or changed
        return count, count / changed
