"""DDD17 and DDD20 as recorded: HDF5 rows of a host's time, a cAER header, and its records."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import h5py
import numpy as np

from evinv.io.formats.caer import HEADER, Caer, Header, Packet
from evinv.io.formats.hdf5 import Hdf5, readable
from evinv.io.source import ReadOptions, Source

_ROWS_AT_ONCE = 4096
_MOST_PADDING = 1 << 24


def open_ddd(file: h5py.File, options: ReadOptions) -> Source:
    """Another file may have an ordinary table under the same name."""
    rows = file["dvs/data"]
    has_packets = isinstance(rows, h5py.Dataset) and rows.dtype.hasobject and rows.shape[1:] == (3,)
    return (Ddd if has_packets else Hdf5)(file, options)


class Ddd(Caer):
    format = "HDF5 (DDD17, DDD20)"
    frame_size = (260, 346)

    def __init__(self, file: h5py.File, options: ReadOptions) -> None:
        super().__init__(file.filename, options)
        self._rows = readable(file["dvs/data"])
        if not options.rotate:
            self.note("if its camera was mounted upside down, --rotate 180 turns it upright")

    @cached_property
    def _index(self) -> np.ndarray:
        """A header's fields and its row, for each packet. The recorder pads with empty rows."""
        parts = [np.empty((0, len(Header._fields) + 1), np.int64)]
        for first in range(0, len(self._rows), _ROWS_AT_ONCE):
            found = []
            for row, stored in enumerate(self._rows[first : first + _ROWS_AT_ONCE, 1], first):
                header = Header(*HEADER.unpack(stored)) if len(stored) == HEADER.size else None
                if header is not None and not header.is_broken:
                    found.append((*header, row))
                elif len(stored):
                    self.damaged(f"the packet in row {row} has a broken header")
            parts += [np.array(found, np.int64)] if found else []
        return np.concatenate(parts)

    def _packets(self, kind: int) -> Iterator[Packet]:
        for *fields, row in map(np.ndarray.tolist, self._index[self._index[:, 0] == kind]):
            if (header := Header(*fields)).records:
                yield Packet(header, row)

    def _bytes(self, place: int, offset: int, count: int) -> np.ndarray:
        data = np.frombuffer(self._rows[place, 2], np.uint8)[offset : offset + count]
        if len(data) < count:
            self.damaged(f"the packet in row {place} lacks its last {count - len(data)} bytes")
        # Zeros are records that are not valid.
        return np.concatenate([data, np.zeros(min(count - len(data), _MOST_PADDING), np.uint8)])
