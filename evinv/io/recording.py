"""One lazy view of a recording, whatever its format. Only reading events imports torch."""

from __future__ import annotations

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from evinv.camera import Camera
from evinv.errors import InputError
from evinv.io.detect import open_source
from evinv.io.frame_folder import read_frame_folder
from evinv.io.orientation import Orientation
from evinv.io.repair import within
from evinv.io.source import Block, Frames, Imu, ReadOptions, Triggers, blame
from evinv.io.timeline import Scanned, Timeline, open_indexed
from evinv.io.times import frames_in_seconds

if TYPE_CHECKING:
    from evinv.events import Events

_EVENTS_AHEAD = 1 << 18


class Summary(TypedDict):
    """What a pass over a whole recording finds. ``evinv info --json`` prints it."""

    path: str
    format: str
    events: int
    positive: int
    dropped: int
    width: int
    height: int
    t_first: float | None
    t_last: float | None
    time_unit: str
    frames: int
    imu_samples: int
    triggers: int
    calibration: dict[str, float] | None
    notes: list[str]


def open_recording(
    path: str | Path,
    size: tuple[int, int] | None = None,
    *,
    time_unit: str | None = None,
    columns: str | None = None,
    stream: str | None = None,
    calibration: Camera | str | Path | None = None,
    salvage: bool = False,
    invert_polarity: bool = False,
    frame_folder: str | Path | None = None,
    flip_rows: bool = False,
    flip_columns: bool = False,
    rotate: int = 0,
) -> Recording:
    """Open a file or a dataset's folder. Its format is recognised by its content.

    Args:
        size: The sensor's ``(H, W)``, where the file does not state it or states it wrongly.
        time_unit: ``"s"``, ``"ms"``, ``"us"`` or ``"ns"``, for text, arrays and HDF5.
        columns: The order of a table's columns, such as ``"x,y,p,t"``, with ``_`` to skip one.
        stream: Which camera or topic to read, in a file that holds several.
        calibration: The lens, or a file with ``fx fy cx cy k1 k2 p1 p2 k3``, or one from Kalibr,
            ROS or OpenCV. Given DSEC's ``rectify_map.h5`` instead, events are moved to their
            rectified positions.
        salvage: Warn about a truncated end or bad rows and keep the rest, instead of raising.
        invert_polarity: Swap ON and OFF, for a camera or converter that stores them reversed.
        frame_folder: Images with their times, in place of any frames that the file holds.
        flip_rows, flip_columns: Mirror the sensor, for a file that counts from another corner.
        rotate: Then turn it clockwise, by 90, 180 or 270 degrees. The lens and the file's frames
            go with the events. ``size`` and ``calibration`` describe the sensor as it is stored,
            and the images of ``frame_folder`` are taken to be upright already.
    """
    folder = None if frame_folder is None else Path(frame_folder)
    stated = (size, time_unit, columns, stream, calibration, salvage, invert_polarity, folder)
    return Recording(path, ReadOptions(*stated, flip_rows, flip_columns, rotate))


class Recording:
    """Events in time order, read on demand. :func:`open_recording` makes one.

    Times are seconds on the recording's clock, and ranges are half-open. A format without an
    index is passed over once, when it is first needed; memory does not grow with the file.
    A recording can be shared between threads, and pickled for worker processes.
    """

    def __init__(self, path: str | Path, options: ReadOptions) -> None:
        self.path = Path(path)
        self._options, self._orientation = options, Orientation.of(options)
        self._lock, self._process = threading.RLock(), os.getpid()
        self._index: Timeline | None = None
        self._reader: ThreadPoolExecutor | None = None
        self._wanted_next = 0
        with blame(self.path):
            self._source = open_source(self.path, options)

    @contextlib.contextmanager
    def _access(self, place: str = "") -> Iterator[None]:
        """One thread at a time. A forked worker must not share its parent's place in the file."""
        is_forked = self._process != os.getpid()
        if is_forked:
            self._lock, self._process, self._reader = threading.RLock(), os.getpid(), None
        with self._lock, blame(self.path, place):
            if is_forked and not self._source.can_seek:
                self._source, self._index = open_source(self.path, self._options), None
                vars(self).pop("_frames", None)
            yield

    def _timeline(
        self, keep_all: bool = False, progress: Callable[[int], object] | None = None
    ) -> Timeline:
        with self._access():
            if self._index is None:
                self._index = open_indexed(self._source)
            if self._index is None:
                self._index = Scanned(self._source, keep_all, progress)
            return self._index

    def prepare(self, progress: Callable[[int], object] | None = None) -> None:
        """Build the index now. ``progress`` is called with each number of events passed over."""
        self._timeline(progress=progress)

    @property
    def format(self) -> str:
        """The name of the file's format, as ``evinv info`` prints it."""
        return self._source.format

    @property
    def size(self) -> tuple[int, int]:
        """The sensor's ``(H, W)``."""
        return self._orientation.size(self._timeline().size)

    @property
    def stated_size(self) -> tuple[int, int] | None:
        """The ``(H, W)`` that the file or the user gives, known without a pass over the events."""
        return self._source.size and self._orientation.size(self._source.size)

    @property
    def time_unit(self) -> str:
        """The unit in which the file stores its times: ``s``, ``ms``, ``us`` or ``ns``."""
        return self._source.time_unit

    @property
    def camera(self) -> Camera | None:
        """The lens, if a calibration was found or given."""
        lens = self._source.camera
        if lens is None or not any(self._orientation):
            return lens
        return self._orientation.camera(lens, self._timeline().size)

    @property
    def notes(self) -> tuple[str, ...]:
        """What has been inferred or repaired, in words."""
        self._timeline()
        return tuple(self._source.notes)

    def __len__(self) -> int:
        return len(self._timeline())

    @cached_property
    def t_first(self) -> float:
        """The time of the first event."""
        return self.time_at(0)

    @cached_property
    def t_last(self) -> float:
        """The time of the last event."""
        return self.time_at(-1)

    def index_at(self, t: float) -> int:
        """The number of events before a time, which is the index of the first at or after it."""
        if math.isnan(t):
            raise InputError("a time must be a number, not NaN")
        with self._access():
            return self._timeline().index_at(float(t))

    def time_at(self, index: int) -> float:
        """The time of an event. A negative index counts from the end."""
        count = len(self)
        if not -count <= index < count:
            raise InputError(f"{self.path}: there is no event {index}: it holds {count} events")
        with self._access():
            return self._timeline().time_at(int(index) % count)

    def read(self, start: float | None = None, end: float | None = None) -> Events:
        """The events with ``start <= t < end``; by default, all."""
        if start is not None and end is not None and end < start:
            raise InputError(f"a time range must not end ({end}) before it starts ({start})")
        with self._access():
            # What the first pass decodes need not be decoded again if all of it is wanted.
            timeline = self._timeline(keep_all=start is None and end is None)
            first = 0 if start is None else self.index_at(start)
            events = self.read_count(first, len(self) if end is None else self.index_at(end))
            timeline.limit_cache()
        return events

    def read_count(self, first: int, stop: int) -> Events:
        """The events with ``first <= index < stop``, cut to those that exist."""
        import torch

        from evinv.events import Events

        with self._access():
            timeline = self._timeline()
            pieces = timeline.pieces(max(int(first), 0), min(int(stop), len(timeline)))
            # Joining copies, so that callers cannot write into the cache.
            block = within(Block.join([Block.join([]), *pieces]), timeline.size)
            if self._source.rectification is not None:
                x, y = self._source.rectification[block.y.astype(int), block.x.astype(int)].T.copy()
                block = within(block._replace(x=x, y=y), timeline.size)
            if self._reader is not None:
                self._wanted_next = int(stop)
                self._reader.submit(self._load_ahead, int(stop))
        t, x, y, p = map(torch.from_numpy, self._orientation.events(block, timeline.size))
        return Events(t, x, y, p, self.size, camera=self.camera)

    @contextlib.contextmanager
    def reading_ahead(self) -> Iterator[None]:
        """Inside this context, each read has a thread decode the events that follow it."""
        self._reader = reader = ThreadPoolExecutor(1)
        try:
            yield
        finally:
            with self._lock:
                self._reader = None
            reader.shutdown(cancel_futures=True)

    def _load_ahead(self, first: int) -> None:
        """Fill the cache. A damaged block raises again when it is really read."""
        timeline = self._timeline()
        pieces = timeline.pieces(max(first, 0), min(first + _EVENTS_AHEAD, len(timeline)))
        while first == self._wanted_next:
            with self._lock:
                if next(pieces, None) is None:
                    return

    def chunks(self, n: int = 1 << 18) -> Iterator[Events]:
        """The whole recording, ``n`` events at a time."""
        if n < 1:
            raise InputError(f"a chunk must hold at least one event, not {n}")
        return (self.read_count(first, first + n) for first in range(0, len(self), n))

    @cached_property
    def _frames(self) -> Frames | None:
        if self._options.frame_folder is not None:
            return frames_in_seconds(read_frame_folder(Path(self._options.frame_folder)), self)
        with self._access(), self._source.optional("frames"):
            if (stored := self._source.frames()) is None:
                return None
            frames, turn = frames_in_seconds(stored, self), self._orientation
            t = frames.times
            if stored.needs_unit and (t.max() < self.t_first or t.min() > self.t_last):
                message = f"its frames, from {t.min():g} to {t.max():g} s, lie outside the events"
                self._source.note(message, warn=True)
            if not any(turn):
                return frames
            return frames._replace(load=lambda index: turn.image(frames.load(index)))
        return None

    @property
    def frame_times(self) -> np.ndarray:
        """The times of the camera's own frames, ``(F,)``; empty if it has none."""
        return np.empty(0) if self._frames is None else self._frames.times

    @property
    def frame_exposures(self) -> np.ndarray:
        """The seconds for which each frame was exposed about its time; 0 where that is unknown."""
        if self._frames is None or self._frames.exposures is None:
            return np.zeros(len(self.frame_times))
        return np.nan_to_num(self._frames.exposures, posinf=0).clip(0)

    def with_frames(self, frames: Frames) -> Recording:
        """A view of the same open file that has these frames, and no others."""
        self._timeline()
        view = object.__new__(Recording)
        vars(view).update(vars(self), _frames=frames)
        return view

    def frame(self, index: int) -> np.ndarray:
        """One of the camera's frames as it is stored: ``(H, W)``, or ``(H, W, 3)`` in RGB."""
        with self._access(f" at frame {index}"):
            count = len(self.frame_times)
            if self._frames is None or not -count <= index < count:
                raise InputError(f"{self.path}: there is no frame {index}: it holds {count} frames")
            image = self._frames.load(int(index) % count)
        return image[..., 0] if image.ndim == 3 and image.shape[2] == 1 else image

    @cached_property
    def imu(self) -> Imu | None:
        """Accelerometer and gyroscope samples in SI units, if there are any."""
        with self._access(), self._source.optional("IMU"):
            return self._source.imu()
        return None

    @cached_property
    def triggers(self) -> Triggers:
        """The edges at the camera's external inputs, in order of time; empty if it has none."""
        found = None
        with self._access(), self._source.optional("triggers"):
            found = self._source.triggers()
        t, rising, channel = found or np.empty((3, 0))
        order = np.argsort(t, kind="stable")
        return Triggers(t[order], rising[order].astype(bool), channel[order].astype(np.int64))

    def summary(self, progress: Callable[[int], object] | None = None) -> Summary:
        """Exact counts, from a pass over every event."""
        with self._access():
            scan = self._index
            if not isinstance(scan, Scanned):
                scan = Scanned(self._source, progress=progress)
            if self._index is None:
                self._index = scan
        count, (height, width) = len(scan), self._orientation.size(scan.size)
        return Summary(
            path=str(self.path),
            format=self.format,
            events=count,
            positive=scan.positive,
            dropped=scan.damage.outside + scan.damage.stray,
            width=width,
            height=height,
            t_first=scan.time_at(0) if count else None,
            t_last=scan.time_at(count - 1) if count else None,
            time_unit=self.time_unit,
            frames=len(self.frame_times),
            imu_samples=0 if self.imu is None else len(self.imu.t),
            triggers=len(self.triggers.t),
            calibration=None if self.camera is None else dict(vars(self.camera)),
            notes=list(self.notes),
        )

    def close(self) -> None:
        """Release the files that the reader holds open."""
        self._source.close()

    def __enter__(self) -> Recording:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Recording, (self.path, self._options)

    def __repr__(self) -> str:
        return f"Recording({str(self.path)!r}, format={self.format!r})"
