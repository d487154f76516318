"""Frames along a stream of events: which of them an image draws on, and with which events."""

from __future__ import annotations

import bisect
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import torch

from evinv._tensors import upload
from evinv.events import Events
from evinv.frames.calibration import Agreement, compare, needed_span
from evinv.frames.fusion import Carried
from evinv.frames.inputs import CameraFrame, Response
from evinv.frames.integral import MOST_INTERVALS, Keyframe, carry, develop
from evinv.imaging.noise import hot_pixel_mask

# After so many events per pixel a frame says nothing any more. The bounds keep memory flat.
_REACH, _LEAST_REACH, _MOST_REACH = 24, 1_000_000, 10_000_000
_KEPT_KEYFRAMES = 3
_SHARP = 0.02  # An exposure with fewer events per pixel has no motion that is worth following.
_FEWEST_INTERVALS = 4
_MANY = 1e6


def calibration_pairs() -> Iterator[int]:
    """The frames that a stream compares with the next one: ever fewer, as it knows more.

    >>> list(itertools.islice(calibration_pairs(), 9))
    [0, 1, 2, 3, 4, 6, 8, 12, 16]
    """
    yield from (0, 1)
    for power in itertools.count():
        yield from (2 << power, 3 << power)


def _intervals(events: Events) -> int:
    """Into how many parts to cut an exposure: more for each event that a moving edge fires."""
    if not len(events):
        return _FEWEST_INTERVALS
    pixel = events.y.long() * events.size[1] + events.x.long()
    _, place, counts = pixel.unique(return_inverse=True, return_counts=True)
    return min(max(2 * int(counts[place].median()), _FEWEST_INTERVALS), MOST_INTERVALS)


class Film(ABC):
    """A subclass holds the frames and the events. Times are on the frames' clock.

    Attributes:
        times, exposures: Of the frames, in ascending time.
        causal: An image draws on nothing that is later than itself.
        shift: Seconds from an image's time to the same moment on the events' clock.
        channels: 3 if the frames are in colour, and else 1.
    """

    times: Sequence[float]
    exposures: Sequence[float]
    size: tuple[int, int]
    channels = 1

    def __init__(self, causal: bool, filter_noise: bool, shift: float) -> None:
        self.causal, self.filter_noise, self.shift = causal, filter_noise, 0.0 if causal else shift
        self._developed: dict[tuple[object, ...], Keyframe] = {}

    @abstractmethod
    def frame(self, index: int) -> CameraFrame: ...

    @abstractmethod
    def index_at(self, time: float) -> int:
        """The number of events before a time on their own clock."""

    @abstractmethod
    def read_count(self, first: int, stop: int) -> Events: ...

    @abstractmethod
    def response_at(self, time: float) -> Response: ...

    def awaits(self, time: float) -> bool:
        """Whether a frame or events are yet to come that the image at this time needs."""
        return False

    @property
    def reach(self) -> int:
        """The most events that may lie between an image and a frame that it draws on."""
        return min(max(_REACH * math.prod(self.size), _LEAST_REACH), _MOST_REACH)

    def around(self, time: float) -> list[int]:
        """The frames before and after a time, as far as they exist and may be used."""
        delay, after = self.response_at(time).delay, bisect.bisect_right(self.times, time)
        if self.causal:
            # A blurred frame is of use once the last event of its exposure is in.
            while (
                after and self.exposures[after - 1] and self._exposure(after - 1, delay)[1] > time
            ):
                after -= 1
        here = self.index_at(min(time + delay, time) if self.causal else time + delay)
        return [
            index
            for index in range(max(after - 1, 0), min(after + (not self.causal), len(self.times)))
            if all(
                abs(self.index_at(end) - here) <= self.reach for end in self._exposure(index, delay)
            )
        ]

    def balance(self, time: float) -> tuple[float, float] | None:
        """Numbers of ON and OFF events that cancel, if the frames have told the thresholds.

        The events' own numbers would take a bright thing that enters the view for a mismatch.
        """
        response = self.response_at(time)
        if response.correlation is None:
            return None
        return _MANY / float(response.on), _MANY / float(response.off)

    def span(self, time: float) -> tuple[float, float]:
        """The times of the first and last event that the frames bring into an image."""
        delay = self.response_at(time).delay
        ends = [time + delay, *(t for k in self.around(time) for t in self._exposure(k, delay))]
        return min(*ends, time), time if self.causal else max(ends)

    def carried(self, time: float, device: torch.device, follow: bool = True) -> Carried | None:
        """The frames around a time, as a batch of one. It is None if there are none."""
        if not (indices := self.around(time)):
            return None
        response = self.response_at(time)
        keyframes = [self._keyframe(index, response, device, follow) for index in indices]
        ends = [each + response.delay for each in (time, *(self.times[k] for k in indices))]
        last = min(max(ends), time) if self.causal else max(ends)
        events = self._cleaned(self._between(min(ends), last), device)
        return carry(keyframes, events, events.reference_time(time), response)

    def agreement(self, index: int, search: float) -> Agreement | None:
        """How a frame and the next one differ by the events, unless too many lie between them."""
        pair = self.frame(index), self.frame(index + 1)
        first, stop = map(self.index_at, needed_span(*pair, search))
        if stop - first > 2 * self.reach:
            return None
        return compare(*pair, self.read_count(first, stop), search)

    def _exposure(self, index: int, delay: float) -> tuple[float, float]:
        middle, half = self.times[index] + delay, self.exposures[index] / 2
        return middle - half, middle + half

    def _keyframe(
        self, index: int, response: Response, device: torch.device, follow: bool
    ) -> Keyframe:
        key = (self.times[index], response, device, follow)
        if key not in self._developed:
            frame = self.frame(index)
            frame = CameraFrame(upload(frame.image, device), frame.time, frame.exposure)
            events = self._between(*self._exposure(index, response.delay))
            follow = follow and len(events) > _SHARP * math.prod(self.size)
            made = develop(
                frame, self._cleaned(events, device), response, follow, _intervals(events)
            )
            # A new dictionary, since copies of a stream's state may share the old one.
            kept = dict(list(self._developed.items())[1 - _KEPT_KEYFRAMES :])
            self._developed = kept | {key: made}
        return self._developed[key]

    def _between(self, start: float, end: float) -> Events:
        """The events with ``start < t <= end``, on the host."""
        first, stop = (self.index_at(math.nextafter(t, math.inf)) for t in (start, end))
        return self.read_count(first, max(first, stop))

    def _cleaned(self, events: Events, device: torch.device) -> Events:
        """A batch of one on the device, without hot pixels."""
        events = events.batched()
        columns = {k: v for k, v in vars(events).items() if isinstance(v, torch.Tensor)}
        events = events.replace(**{name: upload(v, device) for name, v in columns.items()})
        return events.replace(valid=~hot_pixel_mask(events)) if self.filter_noise else events
