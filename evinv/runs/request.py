"""Everything that decides what a run writes, and its record in JSON."""

from __future__ import annotations

import hashlib
import json
import math
import os
import warnings
from dataclasses import MISSING, asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from evinv.downloads import denoiser_file
from evinv.errors import EvinvWarning, InputError
from evinv.io import Recording
from evinv.io.detect import recording_files
from evinv.io.frame_folder import frame_files
from evinv.io.limits import check_frame_count
from evinv.io.pictures import list_pictures
from evinv.io.source import ReadOptions, blame
from evinv.io.times import in_seconds
from evinv.settings import Settings

if TYPE_CHECKING:
    from evinv.video import RecordingReconstructor

_SAMPLES = 64
_SAMPLE_BYTES = 1 << 20
_FRAME_FOLDERS = ("images", "imgs", "img")


@dataclass(frozen=True)
class Timing:
    """When frames are wanted. By default, they cover the recording at a pace that adapts.

    Attributes:
        times: On the recording's clock, in any order: seconds, or else the file's own unit.
        fps: A frame rate.
        at_frames: The times of the camera's own frames.
        start, end: Leave out frames before and after these times.
    """

    times: tuple[float, ...] | None = None
    fps: float | None = None
    at_frames: bool = False
    start: float | None = None
    end: float | None = None

    def __post_init__(self) -> None:
        if (self.times is not None) + (self.fps is not None) + self.at_frames > 1:
            raise InputError("give only one of times, a frame rate and the camera's frame times")
        if self.fps is not None and not 0 < self.fps < math.inf:
            raise InputError(f"the frame rate must be positive, not {self.fps}")
        given = (*(self.times or ()), self.start or 0, self.end or 0)
        if not all(map(math.isfinite, given)):
            raise InputError("times must be finite")
        check_frame_count(len(self.times or ()), "the list of times")

    def resolve(self, recording: Recording, model: RecordingReconstructor) -> list[float]:
        """The frames' times, in seconds on the recording's clock."""
        first, last = recording.t_first, recording.t_last
        start = -math.inf if self.start is None else self.start
        end = math.inf if self.end is None else self.end
        span = f"its events run from {first:.6f} to {last:.6f} s"
        if self.times is not None:
            times = in_seconds(self.times, recording)
        elif self.at_frames:
            times = _camera_times(recording)
        elif self.fps is not None and (self.start, self.end) != (None, None):
            origin = max(start, first)
            count = (min(end, last) - origin) * self.fps + 1 + 1e-9
            check_frame_count(count, f"{self.fps:g} frames a second")
            times = np.minimum(origin + np.arange(int(count)) / self.fps, min(end, last)).tolist()
        else:
            times = model.times(recording, self.fps)
        times = [float(time) for time in times if start <= time <= end]
        if not times:
            raise InputError(f"{recording.path}: no frame falls in the times asked for; {span}")
        return times


def _camera_times(recording: Recording) -> list[float]:
    times = recording.frame_times
    if not len(times):
        raise InputError(f"{recording.path}: it holds no frames; use --times or --fps instead")
    inside = (times >= recording.t_first) & (times <= recording.t_last)
    if not inside.all():
        before = int((times < recording.t_first).sum())
        warnings.warn(
            f"{recording.path}: left out {before} of the camera's frames before the first event "
            f"and {(~inside).sum() - before} after the last; timestamps.txt lists the rest",
            EvinvWarning,
            stacklevel=2,
        )
    return times[inside].tolist()


@dataclass(frozen=True)
class Outputs:
    """What is written.

    Attributes:
        bit_depth: Of the PNG frames: 8 or 16.
        hdr: Also write each frame's log brightness as float32.
        mp4: Also write a video.
        mp4_fps: Its playback rate, which implies ``mp4``. By default real time, where that is 5 to
            60 frames a second.
        certainty: Also write each frame's map of how well the events tell each pixel.
    """

    bit_depth: int = 8
    hdr: bool = False
    mp4: bool = False
    mp4_fps: float | None = None
    certainty: bool = False

    def __post_init__(self) -> None:
        if self.bit_depth not in (8, 16):
            raise InputError(f"the bit depth must be 8 or 16, not {self.bit_depth}")
        if self.mp4_fps is not None and not 0.01 <= self.mp4_fps <= 1000:
            raise InputError(f"the playback rate must be from 0.01 to 1000, not {self.mp4_fps}")
        object.__setattr__(self, "mp4", self.mp4 or self.mp4_fps is not None)


@dataclass(frozen=True)
class FlowInput:
    """Optical flow from files, in place of estimated motion.

    Attributes:
        path: One file, or a folder with one file for each span of time.
        kind: ``velocity`` in pixels per second, or ``displacement`` in pixels.
        timestamps: A file with the span of each flow file.
    """

    path: Path
    kind: str | None = None
    timestamps: Path | None = None


@dataclass(frozen=True)
class Request:
    """What to do with each recording."""

    settings: Settings = field(default_factory=Settings)
    reading: ReadOptions = field(default_factory=ReadOptions)
    timing: Timing = field(default_factory=Timing)
    outputs: Outputs = field(default_factory=Outputs)
    flow: FlowInput | None = None

    def __post_init__(self) -> None:
        if self.outputs.certainty and self.settings.laplacian:
            raise InputError("certainty rests on motion, which the Laplacian path does not find")

    def describe(self) -> dict[str, Any]:
        """As JSON values, with each file known by its content and not by where it lies."""
        described = asdict(self)
        described["settings"].update(
            prior=self.settings.effective_prior,
            mode=self.settings.effective_mode,
            denoiser=self.settings.denoiser and denoiser_file(self.settings.denoiser),
            adapted=self.settings.adapted and Path(self.settings.adapted),
        )
        if isinstance(self.reading.calibration, str):
            described["reading"]["calibration"] = Path(self.reading.calibration)
        if self.reading.frame_folder is not None:
            files = frame_files(Path(self.reading.frame_folder))
            # Names can hold the times.
            names = hashlib.sha256(b"/".join(os.fsencode(file.name) for file in files))
            described["reading"]["frame_folder"] = fingerprint(files)[:32] + names.hexdigest()[:8]
        if self.timing.times is not None:
            digest = hashlib.sha256(np.array(self.timing.times, "<f8").tobytes())
            described["timing"]["times"] = digest.hexdigest()
        return json.loads(json.dumps(described, default=_identify))


def with_defaults(record: dict[str, Any]) -> dict[str, Any]:
    """A stored description, with the defaults of the options that were added since."""
    defaults = Request().describe()
    completed = defaults | record
    if record.get("flow"):
        defaults["flow"] = {
            f.name: f.default for f in fields(FlowInput) if f.default is not MISSING
        }
    for section, values in defaults.items():
        if isinstance(values, dict):
            completed[section] = values | completed[section]
    return completed


def _identify(path: Path) -> str:
    return fingerprint(sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path])


def identify_recording(path: Path, with_frames: bool = False) -> str:
    """A dataset's folder keeps its frames in files of their own, which count if they are used."""
    files = recording_files(path)
    folders = [path / name for name in _FRAME_FOLDERS if with_frames and (path / name).is_dir()]
    return fingerprint([*files, *(file for folder in folders for file in list_pictures(folder))])


def fingerprint(files: list[Path]) -> str:
    """A digest of files: of every byte up to 64 MB, and of evenly spread samples beyond."""
    digest = hashlib.sha256()
    for path in files:
        with blame(path), path.open("rb") as stream:
            length = path.stat().st_size
            digest.update(b"%d;" % length)
            count = min(_SAMPLES, -(-length // _SAMPLE_BYTES))
            for number in range(count):
                stream.seek(number * max(length - _SAMPLE_BYTES, 0) // max(count - 1, 1))
                digest.update(stream.read(_SAMPLE_BYTES))
    return digest.hexdigest()
