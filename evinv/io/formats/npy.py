"""Slices of a ``.npy`` array, on disk or in a ``.npz`` archive."""

from __future__ import annotations

import copy
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from evinv.io.plain_text import Location, stored_bytes
from evinv.io.source import OpenFile, ReadOptions, blame

_FEW = 16


class StoredArray:
    """Reads rows without loading or mapping the whole, and never unpickles."""

    def __init__(self, source: OpenFile, file: Location, bare: np.dtype | None = None) -> None:
        """``bare`` is the type of a row, if the file may be a memory map without a header."""
        self._source, self._file = source, file
        self._streams: dict[int, IO[bytes]] = {}
        header: tuple[tuple[int, ...], bool, np.dtype]
        with blame(file), file.open("rb") as stream:
            is_bare = stream.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX
            stream.seek(0)
            if bare is not None and is_bare:
                header = (-(-stored_bytes(file) // bare.itemsize), *bare.shape), False, bare.base
            else:
                old = npy.read_magic(stream) == (1, 0)
                header = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
            self._offset = stream.tell()
        self.shape, by_column, self.dtype = header
        self._by_column = by_column and len(self.shape) > 1
        self._column_length = self.shape[0] if self.shape else 1
        if not self.dtype.hasobject:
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

    def transpose(self) -> StoredArray:
        turned = copy.copy(self)
        turned.shape, turned._by_column = self.shape[::-1], not self._by_column
        turned._column_length = turned.shape[0]
        return turned

    def _values(self, first: int, count: int, lane: int = 0) -> np.ndarray:
        if self.dtype.hasobject:
            raise self._source.error(
                f"{self._file.name} holds pickled objects, which are never loaded"
            )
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

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return self[:] if self.shape else self._values(0, 1).reshape(())


def archived_arrays(source: OpenFile, root: zipfile.Path) -> dict[str, StoredArray]:
    files = (file for file in root.iterdir() if file.name.endswith(".npy"))
    return {file.name.removesuffix(".npy"): StoredArray(source, file) for file in files}


def small_arrays(file: Location) -> dict[str, np.ndarray]:
    """Those arrays of a ``.npz`` that hold a few numbers, such as a camera's matrix."""
    owner = OpenFile(file, ReadOptions())
    with owner.resources, file.open("rb") as stream, zipfile.ZipFile(stream) as archive:
        return {
            name: np.asarray(array)
            for name, array in archived_arrays(owner, zipfile.Path(archive)).items()
            if math.prod(array.shape) <= _FEW and array.dtype.kind in "iuf"
        }
