"""What a format's reader provides: blocks of events as the file stores them, and side data."""

from __future__ import annotations

import contextlib
import importlib
import itertools
import tempfile
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import IO, NamedTuple, TypeVar

import numpy as np

from evinv.camera import Camera
from evinv.errors import EvinvError, EvinvWarning, InputError

BLOCK_EVENTS = 1 << 16
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
STANDARD_GRAVITY = 9.80665

Packet = TypeVar("Packet")


class NoEventsError(InputError):
    """A sound file that holds something else, such as labels."""


class Block(NamedTuple):
    """Consecutive events as four arrays of shape ``(N,)``."""

    t: np.ndarray
    x: np.ndarray
    y: np.ndarray
    p: np.ndarray

    def take(self, index: slice | np.ndarray) -> Block:
        return Block(*(column[index] for column in self))

    @staticmethod
    def join(blocks: Sequence[Block]) -> Block:
        if not blocks:
            return Block(
                np.empty(0), np.empty(0, np.float32), np.empty(0, np.float32), np.empty(0, bool)
            )
        if len(blocks) == 1:
            return blocks[0]
        return Block(*map(np.concatenate, zip(*blocks, strict=True)))


class Imu(NamedTuple):
    """Inertial samples on the recording's clock, along the axes in which they were recorded."""

    t: np.ndarray  # (N,), seconds
    acceleration: np.ndarray  # (N, 3), m/s^2
    gyroscope: np.ndarray  # (N, 3), rad/s


class Triggers(NamedTuple):
    """Edges at the camera's external inputs. One whose direction is not stored counts as rising."""

    t: np.ndarray  # (N,), seconds on the recording's clock
    rising: np.ndarray  # (N,), bool
    channel: np.ndarray  # (N,), the number of the input


class Frames(NamedTuple):
    """The times of a camera's own frames, and a function that loads one by its index."""

    times: np.ndarray  # The middle of each exposure, where the format tells it.
    load: Callable[[int], np.ndarray]
    exposures: np.ndarray | None = None  # Seconds.
    # Whether both are as a table has them, in a unit that must be found from the events' span.
    needs_unit: bool = False


@dataclass(frozen=True)
class ReadOptions:
    """What a user can state about a file. :func:`evinv.open_recording` describes the fields."""

    size: tuple[int, int] | None = None
    time_unit: str | None = None
    columns: str | None = None
    stream: str | None = None
    calibration: Camera | str | Path | None = None
    salvage: bool = False
    invert_polarity: bool = False
    frame_folder: Path | None = None
    flip_rows: bool = False
    flip_columns: bool = False
    rotate: int = 0


class OpenFile:
    """A file's name, what the user said of it, what was noticed in it, and what it holds open."""

    def __init__(self, name: object, options: ReadOptions) -> None:
        self.name = str(name)
        self.options = options
        self.notes: list[str] = []
        self.resources = contextlib.ExitStack()

    def note(self, message: str, warn: bool = False) -> None:
        """Record an inference or a repair, and warn where the user should check it."""
        if message not in self.notes:
            self.notes.append(message)
            if warn:
                warnings.warn(f"{self.name}: {message}", EvinvWarning, stacklevel=2)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.name}: {message}")

    def no_events(self, message: str) -> NoEventsError:
        return NoEventsError(f"{self.name}: {message}")

    def damaged(self, message: str) -> None:
        """Raise for a broken place in the file, or only warn if the user asked to read past it."""
        if not self.options.salvage:
            raise self.error(f"{message} (--salvage reads the intact part)")
        self.note(f"{message}; kept the intact part", warn=True)

    @contextlib.contextmanager
    def optional(self, what: str) -> Iterator[None]:
        """Read what accompanies the events. If that fails, they are still of use."""
        try:
            with blame(self.name):
                yield
        except InputError as error:
            cause = str(error).removeprefix(f"{self.name}: ")
            self.note(f"went on without the {what}: {cause}", warn=True)

    def close(self) -> None:
        self.resources.close()


class Source(OpenFile, ABC):
    """A file of events. Subclasses set the attributes that their format states."""

    format: str
    size: tuple[int, int] | None = None
    # Cropped datasets have no sensor to recognise: their size is the extent of their events.
    is_cropped = False
    # Tools disagree on whether a bare pair of numbers is "width height" or "height width".
    size_may_be_swapped = False
    # The size of a calibration or of frames. It holds if the file states none and the events fit.
    size_hint: tuple[int, int] | None = None
    # The size of frames that may be another camera's. It yields to a known sensor that events fill.
    frame_size: tuple[int, int] | None = None
    # The camera or topic that is read, in a format that can hold several.
    stream = ""
    time_unit = "us"
    # Added to every timestamp, in the file's unit.
    time_offset = 0
    camera: Camera | None = None
    # Where each pixel lies in the rectified image, (H, W, 2), if events are to be moved there.
    rectification: np.ndarray | None = None
    # Whether any block can be read directly, with no decoder that has a position in the file.
    can_seek = False

    def __init__(self, name: object, options: ReadOptions) -> None:
        super().__init__(name, options)
        self._replay = _Replay(self)
        # Those of the options that only some layouts take, which this one has taken.
        self.heeded: set[str] = set()

    @abstractmethod
    def blocks(self) -> Iterator[Block]:
        """Every block from the start, cut at the same places on each call."""

    def block(self, number: int) -> Block:
        """A block that :meth:`blocks` has yielded before. Formats that can seek override this."""
        return self._replay.block(number)

    def frames(self) -> Frames | None:
        return None

    def imu(self) -> Imu | None:
        return None

    def triggers(self) -> Triggers | None:
        return None

    def guarded(self, packets: Iterable[Packet]) -> Iterator[Packet]:
        """A library's packets, with its failures reported as damage at that packet."""
        decoder = iter(packets)
        for number in itertools.count():
            try:
                with blame("", f" at packet {number}"):
                    packet = next(decoder, None)
            except InputError as error:
                self.damaged(str(error).removeprefix(": "))
                return
            if packet is None:
                return
            yield packet

    def choose_stream(self, names: Sequence[str]) -> str:
        """The camera or topic that the user named, in full or in part, or else the first."""
        wanted, matches = self.options.stream, names[:1]
        self.heeded.add("stream")
        if wanted is not None:
            matches = [name for name in names if name == wanted]
            matches = matches or [name for name in names if wanted in name.split("/")]
            if not matches and not wanted.isdigit():
                matches = [name for name in names if wanted.lower() in name.lower()]
        elif len(names) > 1:
            others = ", ".join(names[1:])
            self.note(f"reading stream {names[0]}; --stream selects from {others}", warn=True)
        if len(matches) != 1:
            raise self.error(f"--stream {wanted} must name one of: {', '.join(names)}")
        self.stream = matches[0]
        return self.stream


class Table(Source):
    """A file in which any range of events can be read without touching the others."""

    row_count: int
    can_seek = True

    @abstractmethod
    def rows(self, first: int, stop: int) -> Block: ...

    def timestamp(self, row: int) -> float:
        """One event's time in the file's unit."""
        return float(self.rows(row, row + 1).t[0])

    def _cut(self, number: int) -> Block:
        return self.rows(number * BLOCK_EVENTS, min((number + 1) * BLOCK_EVENTS, self.row_count))

    def block(self, number: int) -> Block:
        return self._cut(number) if self.can_seek else super().block(number)

    def blocks(self) -> Iterator[Block]:
        return map(self._cut, range(-(-self.row_count // BLOCK_EVENTS)))


class _Replay:
    """Random access to a stream that can only be decoded from its start.

    Moving forward continues the open decoder. A reader that keeps jumping back would make that
    quadratic, so from the second rewind on, decoded blocks are kept in a temporary file.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._decoder: Iterator[Block] = iter(())
        self._position = 0
        self._passes = 0
        self._spool: IO[bytes] | None = None
        self._offsets: list[int] = []

    def block(self, number: int) -> Block:
        if self._spool is not None and number < len(self._offsets):
            self._spool.seek(self._offsets[number])
            return Block(*(np.load(self._spool) for _ in Block._fields))
        if not self._passes or number < self._position:
            self._decoder, self._position = self._source.blocks(), 0
            self._passes += 1
            if self._passes == 3:
                self._spool = self._source.resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        for block in self._decoder:
            self._position += 1
            if self._spool is not None:
                self._offsets.append(self._spool.seek(0, 2))
                for column in block:
                    np.save(self._spool, column)
            if self._position > number:
                return block
        raise self._source.error("the file became shorter while it was being read")


def regroup(packets: Iterator[Block]) -> Iterator[Block]:
    """Join a decoder's small packets into blocks that are worth an entry in the index."""
    pending: list[Block] = []
    count = 0
    for packet in packets:
        pending.append(packet)
        count += len(packet.t)
        if count >= BLOCK_EVENTS:
            yield Block.join(pending)
            pending, count = [], 0
    if count:
        yield Block.join(pending)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise EvinvError(
            f"{purpose} needs the package {package}: pip install 'evinv[{extra}]'"
        ) from error


@contextlib.contextmanager
def blame(name: object, place: str = "") -> Iterator[None]:
    """Turn whatever a library raises on a broken file into an error that names the file."""
    try:
        yield
    except (EvinvError, Warning, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # A panic in a Rust decoder is not an Exception.
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise InputError(
            f"{name}: cannot be read{place}: {' '.join(str(cause).split())}"
        ) from error
