"""NumPy's ``.npy`` and ``.npz``."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path

import numpy as np

from evinv.io.formats.npy import StoredArray, archived_arrays
from evinv.io.formats.tree import Tree, upright
from evinv.io.infer import is_slower_than_noise
from evinv.io.source import Block, ReadOptions

# BS-ERGB's events were moved onto its frames' grid, and keep fractions of a pixel.
_STEPS_PER_PIXEL = 32
_LARGEST_COORDINATE = 2048


def is_of_vid2e(file: Path, sample: Block) -> bool:
    """vid2e writes signed polarities and nanoseconds, to files with names of ten digits."""
    if sample.t.dtype != np.int64:
        return False
    is_signed = sample.p.dtype.kind == "i" and bool(sample.p.all())
    return bool(re.fullmatch(r"0\d{9}", file.stem)) or (
        is_signed and is_slower_than_noise(sample.t)
    )


def steps_per_pixel(sample: Block) -> int:
    """32 for BS-ERGB, whose coordinates would otherwise lie beyond any sensor, and else 1."""
    if sample.x.dtype.kind != "u" or not len(sample.x):
        return 1
    typical = np.percentile(np.maximum(sample.x, sample.y), 75)
    return _STEPS_PER_PIXEL if _LARGEST_COORDINATE <= typical < 0xFF00 else 1


class NumpyFile(Tree):
    format = "NumPy"
    _steps = 1

    def __init__(
        self, path: Path, options: ReadOptions, archive: zipfile.Path | None = None
    ) -> None:
        super().__init__(path, options)
        arrays = (
            {"": StoredArray(self, path)} if archive is None else archived_arrays(self, archive)
        )
        self._path, self._names, self.can_seek = path, set(arrays), archive is None
        if all(array.dtype.hasobject for array in arrays.values()):
            raise self.no_events("it holds pickled objects, which are never loaded")
        if len(arrays) == 1:
            self.use_table(upright(*arrays.values()))
        else:
            self.use_tree(arrays)
        if self._names >= {"x", "y", "timestamp", "polarity"}:
            self._steps = steps_per_pixel(self.rows(0, 1000))
        if self._steps > 1:
            self.note(f"coordinates read in 1/{self._steps} pixel, as BS-ERGB's are", warn=True)

    def _usual_unit(self, sample: Block) -> str | None:
        if self._names == {*"xytp"} and is_of_vid2e(self._path, sample):
            if self.options.time_unit is None:
                self.note("time unit taken to be ns, as vid2e's is; --time-unit overrides", True)
            return "ns"
        return self.usual_unit

    def rows(self, first: int, stop: int) -> Block:
        block = super().rows(first, stop)
        if self._steps == 1:
            return block
        return block._replace(x=block.x / self._steps, y=block.y / self._steps)
