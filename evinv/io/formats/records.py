"""Binary files of fixed-length records after a header."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from evinv.io.source import Source


class Records:
    """Reads ranges of records. A memory map would count every page it visits as memory in use."""

    def __init__(self, source: Source, path: Path, offset: int, dtype: np.dtype) -> None:
        self._path, self._offset, self._dtype = path, offset, dtype
        self.count, extra = divmod(max(path.stat().st_size - offset, 0), dtype.itemsize)
        if extra:
            source.damaged(
                f"truncated at byte {offset + self.count * dtype.itemsize}: record {self.count} "
                f"has {extra} of its {dtype.itemsize} bytes"
            )

    def read(self, first: int, stop: int) -> np.ndarray:
        offset = self._offset + first * self._dtype.itemsize
        return np.fromfile(self._path, self._dtype, min(stop, self.count) - first, offset=offset)
