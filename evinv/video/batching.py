"""Keeps the engine's batch full of segments, from any number of recordings."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass

import torch

from evinv.video.frame import Frame
from evinv.video.rows import Placement
from evinv.video.segments import Segment, count_polarities
from evinv.video.state import VideoState
from evinv.video.windows import usual_count

__all__ = ["run_segments"]

Outcome = tuple[Segment, int, Frame | Exception]

_DEVICE_PIXELS, _MOST_ROWS = 1 << 22, 64
# A CPU's batch shares the cost of each call, until its images fall out of the cache. Motion takes
# its windows' images one at a time.
_HOST_PIXELS, _HOST_WINDOW_PIXELS, _MOST_HOST_ROWS = 1 << 17, 1 << 19, 24
# Segments that wait for each place in the batch, so that enough of one size are among them.
_WAITING_PER_STREAM = 4
_LEAST_CHUNK = 1 << 15


@dataclass(eq=False)
class _Stream:
    """A segment under way. It has ``made`` frames since it began, of which some were given out."""

    segment: Segment
    state: VideoState | None = None
    next_event: int = 0
    made: int = 0
    given: int = 0
    failure: Exception | None = None

    @property
    def kind(self) -> tuple[object, ...]:
        """Streams of one kind can share a batch."""
        return self.segment.engine, self.segment.size, self.segment.canvas

    @property
    def is_over(self) -> bool:
        return self.failure is not None or self.made == len(self.segment.times)

    def read(self, windows: int, more: bool) -> VideoState:
        """The state, with events for so many windows, and at least one ``more`` chunk if asked."""
        segment, recording = self.segment, self.segment.recording
        if self.state is None:
            counts = (0.0, 0.0)
            if not segment.engine.causal:
                counts = count_polarities(recording, segment.first)
            film = segment.film and segment.film.reader()
            self.state = VideoState(counts, film=film).fed(None, segment.times)
            self.next_event, self.made, more = segment.first, 0, True
        cutting = self.state.windows
        chunk = max(usual_count(recording.size), _LEAST_CHUNK)
        wanted = (windows + 1) * (chunk if cutting.last is None else len(cutting.last.context))
        lacking = wanted - len(cutting.pending or ())
        if (more or lacking > 0) and not cutting.ended:
            first, self.next_event = self.next_event, self.next_event + max(chunk, lacking)
            events = recording.read_count(first, self.next_event)
            self.state = self.state.fed(events, final=self.next_event >= len(recording))
        return self.state

    def take(self, frames: list[Frame], state: VideoState) -> Iterator[Outcome]:
        """The new frames, but for those that lead in or were given out before a restart."""
        segment, self.state = self.segment, state
        for frame in frames:
            self.made += 1
            position = segment.frames.stop - 1 - (len(segment.times) - self.made)
            if self.made > self.given and position in segment.frames:
                self.given = self.made
                yield segment, position, frame


def _is_out_of_memory(error: Exception) -> bool:
    # PyTorch's CPU allocator raises a plain RuntimeError.
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or "can't allocate" in str(error)


def _usual_batch(segment: Segment, device: torch.device) -> tuple[int, int, int]:
    """The most frames, windows and streams. Alone, a CPU's stream repeats to the byte."""
    model = segment.engine.tracker.reconstructor
    pixels = math.prod(segment.size) * model.scale**2 * model.channels

    def fitting(room: int, most: int) -> int:
        return min(max(room // pixels, 1), most)

    if device.type != "cpu":
        return (fitting(_DEVICE_PIXELS, _MOST_ROWS),) * 3
    return fitting(_HOST_PIXELS, _MOST_HOST_ROWS), fitting(_HOST_WINDOW_PIXELS, _MOST_HOST_ROWS), 1


@torch.no_grad()
def _step(batch: list[_Stream], where: Placement) -> list[Outcome]:
    """Advance all streams by one step of the engine. If that raises, none has advanced."""
    engine, windows = batch[0].segment.engine, where.windows_each(len(batch))
    for attempt in itertools.count():
        states = [stream.read(windows, more=attempt > 0) for stream in batch]
        if (advanced := engine(states, where)) is not None:
            break
    rows = zip(batch, *advanced, strict=True)
    return [outcome for stream, frames, state in rows for outcome in stream.take(frames, state)]


def _step_apart(batch: list[_Stream], where: Placement) -> Iterator[Outcome]:
    """Find out which streams fail by themselves, and let the others go on."""
    for stream in batch:
        try:
            yield from _step([stream], where)
        except Exception as error:
            stream.failure = error


def run_segments(
    segments: Iterable[Segment],
    device: torch.device | str = "cpu",
    batch_size: int | None = None,
    *,
    streams: int | None = None,
    to_host: bool = False,
    around: Callable[[Segment], AbstractContextManager[object]] = contextlib.nullcontext,
) -> Iterator[Outcome]:
    """Each frame as ``(segment, position, frame)``: in order within a segment, and else mixed.

    A segment that fails gives its exception in place of a frame, and the others go on. A batch
    that runs out of memory is halved.

    Args:
        segments: From ``RecordingReconstructor.segments``. They are taken as places fall free.
        batch_size: Windows or frames in one operation. By default, what suits the device.
        streams: The most segments in a batch; by default ``batch_size``, or one on a CPU.
        to_host: Give frames on the CPU.
        around: Makes a context for each step, from the first segment of its batch.
    """
    device, source = torch.device(device), map(_Stream, segments)
    batch: list[_Stream] = []
    waiting: list[_Stream] = []
    fitting: dict[tuple[object, ...], int] = {}
    while True:
        if not batch and not waiting:
            waiting += itertools.islice(source, 1)
        if not (leader := next(iter(batch or waiting), None)):
            return
        kind, segment = leader.kind, leader.segment
        chosen = fitting.get(kind) or batch_size
        rows, windows, places = (chosen,) * 3 if chosen else _usual_batch(segment, device)
        places = min(streams or places, rows)
        waiting += itertools.islice(
            source, max(_WAITING_PER_STREAM * (places - 1) - len(waiting), 0)
        )
        batch += [stream for stream in waiting if stream.kind == kind][: places - len(batch)]
        waiting = [stream for stream in waiting if stream not in batch]
        where = Placement(device, rows, segment.canvas, to_host, windows)
        outcomes = None
        with around(segment):
            try:
                outcomes = _step(batch, where)
            except Exception as error:
                if _is_out_of_memory(error) and windows > 1:
                    fitting[kind], outcomes = (half := max(rows // 2, 1)), []
                    # Those that leave give up their memory, and begin again later.
                    batch, leaving = batch[:half], batch[half:]
                    waiting[:0] = (
                        _Stream(stream.segment, given=stream.given) for stream in leaving
                    )
                    del leaving
                elif len(batch) == 1:
                    leader.failure, outcomes = error, []
            if outcomes is None:
                outcomes = list(_step_apart(batch, where))
        yield from outcomes
        yield from ((s.segment, -1, s.failure) for s in batch if s.failure is not None)
        batch = [stream for stream in batch if not stream.is_over]
