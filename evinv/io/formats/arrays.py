"""NumPy files: ``.npy``, ``.npz`` and the folders of EVREAL."""

from __future__ import annotations

import json
import zipfile
from pathlib import Path

import numpy as np

from evinv.io.formats.columns import Array, Columns
from evinv.io.formats.npy import StoredArray
from evinv.io.infer import role_of_name
from evinv.io.plain_text import decode
from evinv.io.source import TICKS_PER_SECOND, Frames, ReadOptions, blame

NPY_MAGIC = b"\x93NUMPY"
EVREAL_FILES = ("events_ts.npy", "events_xy.npy", "events_p.npy")


class NumpyFile(Columns):
    format = "NumPy"

    def __init__(
        self, path: Path, options: ReadOptions, archive: zipfile.Path | None = None
    ) -> None:
        super().__init__(path, options)
        if archive is None:
            self._use_single(StoredArray(self, path))
            return
        self.can_seek = False
        files = {file.name.removesuffix(".npy"): file for file in archive.iterdir()}
        useful = {"xy", "events", "width", "height", "sensor_resolution", "size"}
        arrays = {
            name: StoredArray(self, file)
            for name, file in files.items()
            if len(files) == 1 or name.lower() in useful or role_of_name(name)
        }
        if "width" in arrays and "height" in arrays:
            self.size = (int(arrays["height"].small()[0]), int(arrays["width"].small()[0]))
        for name in {"sensor_resolution", "size"} & arrays.keys():
            height, width = map(int, arrays[name].small()[:2])
            self.size, self.size_may_be_swapped = (height, width), name == "size"
        if not self.use_arrays(arrays):
            if len(files) != 1 and "events" not in arrays:
                raise self.error(
                    f"expected arrays named t, x, y and p, or events, but found {list(files)[:8]}"
                )
            self._use_single(arrays.get("events") or next(iter(arrays.values())))

    def _use_single(self, array: StoredArray) -> None:
        if len(array.shape) == 2 and array.shape[0] == 4 and array.shape[1] > 16:
            array.transpose()
        self.use_table(array)


class Evreal(Columns):
    format = "EVREAL"
    usual_unit = "s"

    def __init__(self, folder: Path, options: ReadOptions) -> None:
        super().__init__(folder, options)
        self._folder = folder
        names = zip(("t", "xy", "p"), EVREAL_FILES, strict=True)
        arrays: dict[str, Array] = {role: StoredArray(self, folder / name) for role, name in names}
        self.use_arrays(arrays)
        if (metadata := folder / "metadata.json").is_file():
            with blame(metadata):
                stated = json.loads(decode(metadata.read_bytes())).get("sensor_resolution")
                self.size = stated and (stated[0], stated[1])
        if self.size is None and (folder / "images.npy").is_file():
            height, width = StoredArray(self, folder / "images.npy").shape[1:3]
            self.size = (height, width)

    def frames(self) -> Frames | None:
        files = [self._folder / name for name in ("images.npy", "images_ts.npy")]
        if not all(file.is_file() for file in files):
            return None
        images, stamps = (StoredArray(self, file) for file in files)
        times = stamps[:].ravel().astype(np.float64) / TICKS_PER_SECOND[self.time_unit]
        return Frames(times, lambda index: images[index : index + 1][0])
