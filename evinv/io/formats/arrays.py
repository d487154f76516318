"""NumPy files: ``.npy``, ``.npz`` and the folders of EVREAL."""

from __future__ import annotations

import json
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from evinv.io.decoding import Location, decode, stored_bytes
from evinv.io.formats.columns import Array, Columns
from evinv.io.infer import role_of_name
from evinv.io.source import TICKS_PER_SECOND, Frames, ReadOptions, Source, blame

NPY_MAGIC = b"\x93NUMPY"
EVREAL_FILES = ("events_ts.npy", "events_xy.npy", "events_p.npy")


class StoredArray:
    """Slices of a ``.npy`` file, read without loading or mapping the whole."""

    def __init__(self, source: Source, file: Location) -> None:
        self._source, self._file = source, file
        self._streams: dict[int, IO[bytes]] = {}
        with blame(file), file.open("rb") as stream:
            old = npy.read_magic(stream) == (1, 0)
            header = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
            self._offset = stream.tell()
        self.shape: tuple[int, ...] = header[0]
        self.dtype: np.dtype = header[2]
        if self.dtype.hasobject:
            raise source.error(f"{file.name} holds pickled objects, which are never loaded")
        self._by_column = header[1] and len(self.shape) > 1
        self._column_length = self.shape[0] if self.shape else 1
        self._check_length()

    def _check_length(self) -> None:
        file, stored = self._file, stored_bytes(self._file)
        needed = self._offset + math.prod(self.shape) * self.dtype.itemsize
        if stored < needed:
            message = f"{file.name} is truncated at byte {stored} of {needed}"
            if self._by_column or not self.shape:
                raise self._source.error(message)
            self._source.damaged(message)
            rows = (stored - self._offset) * self.shape[0] // (needed - self._offset)
            self.shape = (rows, *self.shape[1:])

    def transpose(self) -> None:
        self.shape, self._by_column = self.shape[::-1], not self._by_column
        self._column_length = self.shape[0]

    def _values(self, first: int, count: int, lane: int = 0) -> np.ndarray:
        offset = self._offset + first * self.dtype.itemsize
        if isinstance(self._file, Path):
            return np.fromfile(self._file, self.dtype, count, offset=offset)
        # Seeking back in an archive decompresses it from the start, so each column stays open.
        if lane not in self._streams:
            self._streams[lane] = self._source.resources.enter_context(self._file.open("rb"))
        self._streams[lane].seek(offset)
        return np.frombuffer(self._streams[lane].read(count * self.dtype.itemsize), self.dtype)

    def __getitem__(self, rows: slice) -> np.ndarray:
        first, stop, _ = rows.indices(self.shape[0])
        count, width = stop - first, math.prod(self.shape[1:])
        if not self._by_column:
            return self._values(first * width, count * width).reshape(count, *self.shape[1:])
        lanes = [self._values(k * self._column_length + first, count, k % 16) for k in range(width)]
        return np.stack(lanes, 1).reshape((count, *self.shape[1:]), order="F")

    def small(self) -> list[float]:
        """The values of an array that holds a few numbers, such as a size."""
        return self._values(0, min(math.prod(self.shape), 4)).tolist()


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
