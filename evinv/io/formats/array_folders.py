"""Folders with one ``.npy`` for times, positions and polarities: EVREAL, event_utils, EVIMO2."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from evinv.io.calibration import calibrate
from evinv.io.formats.columns import Columns
from evinv.io.formats.npy import StoredArray
from evinv.io.formats.tree import take_stated_size
from evinv.io.plain_text import read_text
from evinv.io.source import TICKS_PER_SECOND, Frames, ReadOptions

# event_utils writes memory maps of these types, without the header that their names promise.
_BARE_TYPES = {"t": np.dtype("<f8"), "xy": np.dtype(("<i2", 2)), "p": np.dtype("u1")}


class ArrayFolder(Columns):
    usual_unit = "s"
    names: tuple[str, str, str]  # Of the times, positions and polarities.
    frame_times_name = "images_ts.npy"
    may_be_bare = False

    @classmethod
    def files(cls, folder: Path) -> list[Path]:
        files = [folder / name for name in cls.names]
        return files if any(file.is_file() for file in files[1:]) else []

    def __init__(self, folder: Path, options: ReadOptions) -> None:
        super().__init__(folder, options)
        self._folder = folder
        roles = zip(_BARE_TYPES.items(), self.names, strict=True)
        self.use_arrays({role: self._array(name, bare) for (role, bare), name in roles})
        if (metadata := folder / "metadata.json").is_file():
            with self.optional(metadata.name):
                take_stated_size(self, json.loads(read_text(metadata)))
        if self.size is None and (folder / "images.npy").is_file():
            with self.optional("frames"):
                height, width = StoredArray(self, folder / "images.npy").shape[1:3]
                self.size = (height, width)

    def _array(self, name: str, bare: np.dtype) -> StoredArray:
        return StoredArray(self, self._folder / name, bare if self.may_be_bare else None)

    def frames(self) -> Frames | None:
        if not all((self._folder / n).is_file() for n in ("images.npy", self.frame_times_name)):
            return None
        stamps = self._array(self.frame_times_name, _BARE_TYPES["t"])
        times = stamps[:].ravel().astype(np.float64) / TICKS_PER_SECOND[self.time_unit]
        images = self._array("images.npy", np.dtype(("u1", self.size or (1, 1))))
        if images.shape[0] != len(times):
            raise self.error(f"it has {len(times)} times for images of shape {images.shape}")
        return Frames(times, lambda index: self._in_rgb(images[index : index + 1][0]))

    def _in_rgb(self, image: np.ndarray) -> np.ndarray:
        return image


class Evreal(ArrayFolder):
    format = "EVREAL"
    names = ("events_ts.npy", "events_xy.npy", "events_p.npy")


class EventUtilsFolder(ArrayFolder):
    format = "event_utils folder"
    names = ("t.npy", "xy.npy", "p.npy")
    frame_times_name = "timestamps.npy"
    may_be_bare = True

    def _in_rgb(self, image: np.ndarray) -> np.ndarray:
        return image[..., ::-1].copy() if image.ndim == 3 else image


class Evimo2(ArrayFolder):
    format = "EVIMO2"
    names = ("dataset_events_t.npy", "dataset_events_xy.npy", "dataset_events_p.npy")

    def __init__(self, folder: Path, options: ReadOptions) -> None:
        super().__init__(folder, options)
        if options.calibration is None and (info := folder / "dataset_info.npz").is_file():
            with self.optional("calibration"):
                calibrate(self, info)
        if "samsung_mono" in folder.resolve().parts and not options.invert_polarity:
            self.note("EVIMO2's Samsung camera swaps ON and OFF: give --invert-polarity", warn=True)
