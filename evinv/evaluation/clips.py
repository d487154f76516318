"""A recording together with the frames that it is scored against."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.nn.functional import interpolate

from evinv.camera import Camera
from evinv.errors import EvinvWarning, InputError
from evinv.imaging.colour import luma
from evinv.io import Recording
from evinv.io.calibration import read_calibration
from evinv.io.limits import check_frame_count
from evinv.io.pictures import IMAGE_SUFFIXES as IMAGE_SUFFIXES
from evinv.io.pictures import list_pictures, one_for_each_time
from evinv.io.side_tables import read_side_table, side_numbers
from evinv.io.source import Frames

__all__ = ["Clip"]

_TIME_FILES = ("timestamps.txt", "times.txt")


@dataclass(frozen=True)
class Clip:
    """What a benchmark runs on.

    Attributes:
        name: Its row in tables. Protocols find their sequence cuts by it.
        recording: The events.
        times: Each frame's time on the recording's clock, rising.
        frame: Loads a frame by its index, as ``(1, 1, H, W)`` in [0, 1].
        rectified: The camera that the frames were rectified to, if they were.
        mask: Like ``frame``: above 0 at the pixels that count for ``detail``. By default all do.
        referenced: False if there are only times, and no frames to compare with.
    """

    name: str
    recording: Recording
    times: Sequence[float]
    frame: Callable[[int], Tensor]
    rectified: Camera | None = None
    mask: Callable[[int], Tensor] | None = None
    referenced: bool = True

    def __post_init__(self) -> None:
        if not len(self.times):
            raise InputError(f"{self.name} has no frames to compare with: give --references")
        if not np.isfinite(self.times).all() or any(a > b for a, b in pairwise(self.times)):
            raise InputError(f"the frame times of {self.name} must be finite and must not fall")
        if self.rectified is not None and self.recording.camera is None:
            raise InputError(f"{self.name} has rectified frames, but no calibration of its own")

    @staticmethod
    def from_recording(recording: Recording, name: str | None = None) -> Clip:
        """With the frames that the recording itself holds."""
        name, times = name or recording.path.resolve().stem, recording.frame_times.copy()
        # HQF's engineering_posters has such a stamp, and EVREAL mends it in this way.
        if len(early := np.flatnonzero(times[1:-1] < times[:-2]) + 1):
            times[early] = (times[early - 1] + times[early + 1]) / 2
            message = f"{name}: {len(early)} frame times fell, and now lie between their neighbours"
            warnings.warn(message, EvinvWarning, stacklevel=2)
            frames = Frames(times, recording.frame, recording.frame_exposures)
            recording = recording.with_frames(frames)
        return Clip(name, recording, times.tolist(), lambda i: to_unit_range(recording.frame(i)))

    @staticmethod
    def from_events(recording: Recording, fps: float = 25.0, name: str | None = None) -> Clip:
        """Without frames: methods give images at this rate, which are measured on their own."""
        name, first, last = (
            name or recording.path.resolve().stem,
            recording.t_first,
            recording.t_last,
        )
        if not 0 < fps < math.inf:
            raise InputError(f"the frame rate must be positive, not {fps}")
        check_frame_count((last - first) * fps, f"{fps:g} frames a second")

        def absent(index: int) -> Tensor:
            raise InputError(f"{name} has no frames")

        times = [min(first + (k + 1) / fps, last) for k in range(max(int((last - first) * fps), 1))]
        return Clip(name, recording, times, absent, referenced=False)

    @staticmethod
    def from_images(
        recording: Recording,
        images: Sequence[str | os.PathLike[str]],
        times: Sequence[float],
        name: str | None = None,
        rectified: Camera | None = None,
    ) -> Clip:
        """With one image file for each time."""
        name = name or recording.path.resolve().stem
        if len(images) != len(times):
            raise InputError(f"{name} has {len(images)} images for {len(times)} times")
        return Clip(name, recording, list(times), lambda i: read_image(images[i]), rectified)

    @staticmethod
    def from_folder(
        recording: Recording, folder: str | os.PathLike[str], name: str | None = None
    ) -> Clip:
        """With a folder of images and their ``timestamps.txt`` or ``times.txt``.

        If they are rectified, ``rectified_camera.txt`` beside them holds ``fx fy cx cy``. A
        ``mask_X`` beside every ``frame_X`` marks the pixels that count for ``detail``.
        """
        images, times = list_images(Path(folder))
        if times is None:
            raise InputError(f"{folder} needs a timestamps.txt with the time of each image")
        lens = Path(folder, "rectified_camera.txt")
        rectified = read_calibration(lens) if lens.is_file() else None
        clip = Clip.from_images(recording, images, times, name, rectified)
        masks = [path.with_name("mask" + path.name.removeprefix("frame")) for path in images]
        if not all(path.is_file() for path in masks):
            return clip
        return replace(clip, mask=lambda index: read_image(masks[index]))

    @staticmethod
    def from_photograph(
        recording: Recording, path: str | os.PathLike[str], name: str | None = None
    ) -> Clip:
        """With one picture, resized to the sensor, for the middle time: as in N-Caltech101."""

        def resized(index: int) -> Tensor:
            return interpolate(read_image(path), recording.size, mode="bilinear", antialias=True)

        middle = (recording.t_first + recording.t_last) / 2
        return Clip(name or recording.path.resolve().stem, recording, [middle], resized)


def to_unit_range(pixels: np.ndarray) -> Tensor:
    """A stored ``(H, W)`` or ``(H, W, C)`` image as gray ``(1, 1, H, W)`` in [0, 1]."""
    peak = float(pixels.max())
    if pixels.dtype.kind == "u" and pixels.itemsize <= 2:
        white = float(np.iinfo(pixels.dtype).max)
    else:  # Other types say nothing of their range. Resampled floats overshoot a little.
        white = 1.0 if peak <= 2 else 255.0 if peak < 512 else 65535.0
    if not np.isfinite(pixels).all():
        raise InputError("an image holds NaN or infinity")
    channels = torch.from_numpy(np.atleast_3d(pixels).astype(np.float32)).permute(2, 0, 1)
    return luma(channels[None, : 3 if len(channels) >= 3 else 1] / white).clamp(0, 1)


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """An 8-bit, 16-bit or colour file as gray ``(1, 1, H, W)`` in [0, 1]."""
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
            plain = image.mode in ("L", "F") or image.mode.startswith("I")
            return to_unit_range(np.asarray(image if plain else image.convert("RGB")))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"cannot read the image {path}: {error}") from error


def list_images(folder: Path) -> tuple[list[Path], list[float] | None]:
    """A folder's images in the order of their numbers, and their times if a file gives them.

    That file is ``timestamps.txt`` or ``times.txt``, with seconds first or after a frame number.
    """
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder}")
    images = list_pictures(folder)
    if not images:
        raise InputError(f"{folder} holds no images")
    listing = next((folder / name for name in _TIME_FILES if (folder / name).is_file()), None)
    if listing is None:
        return images, None
    times = _read_times(listing)
    return one_for_each_time(images, len(times), listing), times


def _read_times(path: Path) -> list[float]:
    rows = read_side_table(path).rows
    # EVREAL writes each frame's number before its time.
    numbered = all(len(row) > 1 and row[0].isdigit() and row[1][-1:].isdigit() for _, row in rows)
    return [side_numbers(path, line, row[numbered:], 1)[0] for line, row in rows]
