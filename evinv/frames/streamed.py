"""Frames that arrive along with a stream of events."""

from __future__ import annotations

import bisect
import copy
import itertools
import math
import warnings
from collections.abc import Sequence

import torch

from evinv.errors import EvinvWarning, InputError
from evinv.events import Events
from evinv.frames.calibration import History, needed_span, search_range
from evinv.frames.film import Film, calibration_pairs
from evinv.frames.inputs import CameraFrame, Response


class StreamedFilm(Film):
    """Holds the last few frames and the events since. Each call gives a new one.

    Args:
        response: By default it is estimated from the frames that have gone by.
    """

    def __init__(self, causal: bool, filter_noise: bool, response: Response | None) -> None:
        super().__init__(causal, filter_noise, response.offset if response else 0.0)
        self.times, self.exposures = (), ()
        self._response, self._history = response, History()
        self._frames: tuple[CameraFrame, ...] = ()
        self._chunks: tuple[Events, ...] = ()
        self._dropped_frames = self._dropped_events = self._next_pair = 0
        self._now, self._search, self._ended, self._warned = -math.inf, 0.0, False, False

    def fed(
        self, events: Events | None, frames: Sequence[CameraFrame], final: bool
    ) -> StreamedFilm:
        """With more events, which are in time order, and more frames."""
        if not isinstance(frames, Sequence) or not all(isinstance(f, CameraFrame) for f in frames):
            raise InputError("frames must be a list of evinv.CameraFrame")
        film = copy.copy(self)
        film._ended = final
        if events is not None and (len(events) or not self._chunks):
            # Events and images are copied, since the caller may refill their buffers.
            events = Events.concatenate(events.to("cpu").unbind())
            film.size, film._chunks = events.size, (*filter(len, self._chunks), events)
            film._now = float(events.t[-1]) if len(events) else self._now
        frames = [CameraFrame(f.image, float(f.time), float(f.exposure)) for f in frames]
        for frame in (*self._frames, *frames):
            frame.check(film.size if film._chunks else None)
        for frame in frames:
            frame.check_values()
            if frame.image.ndim == 4 and len(frame.image) != 1:
                raise InputError("a stream takes single frames, not batches")
            film.channels = max(film.channels, frame.image.shape[-3])
        film._frames += tuple(frame._apply(torch.clone) for frame in frames)
        film._index_frames()
        if any(later <= earlier for earlier, later in itertools.pairwise(film.times)):
            raise InputError("a stream's frames must be in time order, across calls too")
        if self._response is None:
            film._calibrate()
        return film

    def since(self, time: float) -> StreamedFilm:
        """Without what no image from this time on needs."""
        film, margin = copy.copy(self), abs(self.response_at(time).delay) + self._search
        first = max(bisect.bisect_right(self.times, time - margin) - 2, 0)
        if self._response is None:
            first = min(first, self._next_pair - self._dropped_frames)
        film._frames, film._dropped_frames = self._frames[first:], self._dropped_frames + first
        film._index_frames()
        # A frame that is yet to come may have been exposed for long already.
        start = film.times[0] - film.exposures[0] / 2 if film.times else -math.inf
        oldest = self.index_at(min(start, time) - max(margin, search_range(math.inf)))
        if self._chunks:
            oldest = max(oldest, self.index_at(time) - 2 * self.reach - 1)
        while len(film._chunks) > 1 and film._dropped_events + len(film._chunks[0]) <= oldest:
            film._dropped_events += len(film._chunks[0])
            film._chunks = film._chunks[1:]
        return film

    def frame(self, index: int) -> CameraFrame:
        return self._frames[index]

    def index_at(self, time: float) -> int:
        place = bisect.bisect_left(self._chunks[:-1], time, key=lambda chunk: float(chunk.t[-1]))
        before = self._dropped_events + sum(map(len, self._chunks[:place]))
        return before + int(torch.searchsorted(self._chunks[place].t, time)) if self._chunks else 0

    def read_count(self, first: int, stop: int) -> Events:
        pieces, start = [self._chunks[0].select(slice(0))], self._dropped_events
        for chunk in self._chunks:
            if first < start + len(chunk) and start < stop:
                pieces.append(chunk.select(slice(max(first - start, 0), stop - start)))
            start += len(chunk)
        return Events.concatenate(pieces)

    def response_at(self, time: float) -> Response:
        return self._response or self._history.at(time) or Response()

    def awaits(self, time: float) -> bool:
        if self.causal or self._ended:
            return False
        delay, after = self.response_at(time).delay, bisect.bisect_right(self.times, time)
        if after < len(self.times) and max(self._exposure(after, delay)[1], time) < self._now:
            return False
        return self.index_at(math.inf) - self.index_at(time + delay) <= self.reach

    def _index_frames(self) -> None:
        self.times = tuple(float(frame.time) for frame in self._frames)
        self.exposures = tuple(float(frame.exposure) for frame in self._frames)

    def _calibrate(self) -> None:
        """Take in each pair of frames whose events have all come."""
        while self._chunks and (index := self._next_pair - self._dropped_frames) + 1 < len(
            self.times
        ):
            self._search = self._search or search_range(self.times[1] - self.times[0])
            known = needed_span(self._frames[index], self._frames[index + 1], self._search)[1]
            if known >= self._now and not self._ended:
                return
            self._history = self._history.extended(known, self.agreement(index, self._search))
            self._next_pair = next(k for k in calibration_pairs() if k > self._next_pair)
            if not self._warned and (complaint := self._history.complaint()):
                self._warned = True
                warnings.warn(complaint, EvinvWarning, stacklevel=2)
