"""Slices of a ``.npy`` array, on disk or in a ``.npz`` archive."""

from __future__ import annotations

import math
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from evinv.io.plain_text import Location, stored_bytes
from evinv.io.source import OpenFile, blame


class StoredArray:
    """Reads rows without loading or mapping the whole, and never unpickles."""

    def __init__(self, source: OpenFile, file: Location) -> None:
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
