"""Where steps and windows end. The host reads it off the events alone, and waits for no device."""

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
from evinv.video.config import FilterConfig

_DEFAULTS, _RUNGS_PER_OCTAVE = FilterConfig(), 3
_FIRST_READ, _INDEXED_AT_ONCE = 1 << 16, 1 << 13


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


@dataclass(frozen=True)
class WindowRule:
    """How long windows are: a ``count`` of events, some ``seconds``, or a few pixels of travel.

    Attributes:
        stretch: A factor on that travel. Above 1, a window also holds the :func:`usual_count` at
            least, so that a small object costs no more than a whole view.
        is_step: They are the filter's steps, which are shorter than a window that stands alone.
    """

    count: int | None = None
    seconds: float | None = None
    stretch: int = 1
    is_step: bool = False
    config: FilterConfig = _DEFAULTS

    def __post_init__(self) -> None:
        if self.count is not None and self.seconds is not None:
            raise InputError("give a window in events or in seconds, not both")
        if not all(size is None or 0 < size < math.inf for size in (self.count, self.seconds)):
            raise InputError("a window's length must be positive")

    def _limit(self, size: tuple[int, int]) -> int:
        most = self.config.most_per_pixel * (self.stretch if self.is_step else 2) * math.prod(size)
        return max(round(most), 4 * self.config.fewest_events)

    def _until_changed(self, events: Events, most: int, least: int = 0) -> int | None:
        """The fewest events whose early half no longer looks like the late half, or None for more.

        Neither contrast nor the share of the sensor that is active matters to it.
        """
        config, times = self.config, events.t.detach().numpy()
        cells = _Cells(events, config.cell * self.stretch)
        least = max(least, usual_count(events.size) if self.stretch > 1 else 0)
        wanted = config.step_change if self.is_step else config.window_change
        for rung in itertools.count(_RUNGS_PER_OCTAVE):
            half, count = (
                round(config.fewest_events * 2 ** (step / _RUNGS_PER_OCTAVE))
                for step in (rung - _RUNGS_PER_OCTAVE, rung)
            )
            if min(count, most) > len(times):
                break
            if count >= most:
                return most
            if count >= least and times[count - 1] - times[0] >= config.shortest_seconds:
                early, late = _pattern(cells.sums((0, half, count)))
                even, odd = early - late
                pattern, change = early[0] @ early[1] + late[0] @ late[1], even @ odd
                if change <= wanted * pattern:
                    continue
                # Two bounds on the noise. The second holds no signal, which a small object needs.
                noise = min(np.linalg.norm(even * odd), np.linalg.norm((even - odd) ** 2) / 12**0.5)
                if change > config.significance * noise:
                    return count
        return None

    def typical(self, recording: Recording, index: int, most: int = 0, back: bool = False) -> int:
        """How many events make a window that begins at an index, or ends there, gaps aside.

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
            found = self._until_changed(events, most)
            if found is not None or count == most:
                return found or most
            count *= 4

    def length(self, events: Events, previous: float = 0.0) -> int | None:
        """How many of these events make the next window, or None if more are needed.

        Further events never change an answer. It is no less than a quarter of the ``previous``.
        """
        if not len(events):
            return None
        if self.seconds is not None:
            times = events.t.detach().numpy()
            count = int(times.searchsorted(times[0] + self.seconds, "right"))
            return count if count < len(times) else None
        if self.count is not None:
            return self.count if self.count <= len(events) else None
        return self._until_changed(events, self._limit(events.size), round(previous / 4))

    def find_gap(self, times: np.ndarray) -> int | None:
        """Which of the waits between these times is a stretch whose events were lost, if any is."""
        if len(times) < self.config.fewest_events:
            return None
        waits = np.diff(times)
        place = int(waits.argmax())
        longest, waits[place] = waits[place], 0
        is_long = longest > self.config.gap_share * (times[-1] - times[0])
        return place if is_long and 0 < self.config.gap_ratio * waits.max() < longest else None
