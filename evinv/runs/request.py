"""Everything that decides what a run writes, and its record in JSON."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import MISSING, asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from evinv.downloads import denoiser_file
from evinv.errors import InputError
from evinv.io.frame_folder import frame_files
from evinv.io.source import ReadOptions
from evinv.runs.digests import fingerprint, identify_recording
from evinv.runs.export import EXPORTS
from evinv.runs.timing import Timing
from evinv.settings import Settings

__all__ = [
    "FlowInput",
    "Outputs",
    "Request",
    "Timing",
    "fingerprint",
    "identify_recording",
    "with_defaults",
]


@dataclass(frozen=True)
class Outputs:
    """What is written.

    Attributes:
        bit_depth: Of the PNG frames: 8 or 16.
        hdr: Also write each frame's log brightness as float32.
        mp4: Also write a video, which shows each frame at its time in the recording.
        mp4_fps: Play the frames evenly at this rate instead. It implies ``mp4``.
        certainty: Also write each frame's map of how well the events tell each pixel.
        slow_motion: Play the video so many times slower than the recording. It implies ``mp4``.
        export: Also lay the frames out for these tools: ``kalibr`` and ``colmap``.
    """

    bit_depth: int = 8
    hdr: bool = False
    mp4: bool = False
    mp4_fps: float | None = None
    certainty: bool = False
    slow_motion: float | None = None
    export: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.bit_depth not in (8, 16):
            raise InputError(f"the bit depth must be 8 or 16, not {self.bit_depth}")
        if self.mp4_fps is not None and not 0.01 <= self.mp4_fps <= 1000:
            raise InputError(f"the playback rate must be from 0.01 to 1000, not {self.mp4_fps}")
        if self.slow_motion is not None and not 0.001 <= self.slow_motion <= 1e6:
            raise InputError(f"slow motion must be from 0.001 to 1000000, not {self.slow_motion}")
        if self.mp4_fps and self.slow_motion:
            raise InputError("a video plays either at a fixed rate or in slow motion")
        tools = {self.export} if isinstance(self.export, str) else {*self.export}
        if unknown := tools - {*EXPORTS}:
            raise InputError(f"an export is for {' or '.join(EXPORTS)}, not {min(unknown)!r}")
        object.__setattr__(self, "export", tuple(sorted(tools)))
        object.__setattr__(self, "mp4", bool(self.mp4 or self.mp4_fps or self.slow_motion))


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

    def files(self) -> list[Path]:
        """All that it names beside the recordings."""
        settings, reading = self.settings, self.reading
        named = [settings.denoiser and denoiser_file(settings.denoiser), settings.adapted]
        named += [self.flow.path, self.flow.timestamps] if self.flow else []
        paths = [Path(x) for x in (*named, reading.calibration) if isinstance(x, str | Path)]
        frames = frame_files(Path(reading.frame_folder)) if reading.frame_folder else []
        return [*(file for path in paths for file in _contents(path)), *frames]

    def describe(self, sampled: bool = False) -> dict[str, Any]:
        """As JSON values, with each file known by its content and not by where it lies.

        Args:
            sampled: Know large files by samples, as the records of evinv 0.6 and earlier do.
        """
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
            content = fingerprint(files, sampled)
            described["reading"]["frame_folder"] = content[:32] + names.hexdigest()[:8]
        if self.timing.times is not None:
            digest = hashlib.sha256(np.array(self.timing.times, "<f8").tobytes())
            described["timing"]["times"] = digest.hexdigest()
        text = json.dumps(described, default=lambda path: fingerprint(_contents(path), sampled))
        return json.loads(text)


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


def _contents(path: Path) -> list[Path]:
    return sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]
