"""DDD17 as ESS gives it: bare arrays of times and of ``x y p``, with an index of the frames."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from evinv.io.formats.columns import Array, Columns
from evinv.io.formats.npy import StoredArray
from evinv.io.pictures import list_pictures, read_picture
from evinv.io.source import TICKS_PER_SECOND, Frames, ReadOptions


class _Column:
    def __init__(self, table: Array, index: int) -> None:
        self._table, self._index = table, index
        self.shape, self.dtype = table.shape[:1], table.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._table[rows][:, self._index]


class Ess(Columns):
    format = "DDD17 (ESS)"
    frame_size = (260, 346)

    @staticmethod
    def files(folder: Path) -> list[Path]:
        return [folder / "events.dat.t", folder / "events.dat.xyp"]

    def __init__(self, folder: Path, options: ReadOptions) -> None:
        super().__init__(folder, options)
        self._folder, (times, rest) = folder, self.files(folder)
        table = StoredArray(self, rest, np.dtype(("<i2", 3)))
        columns = {role: _Column(table, index) for index, role in enumerate("xyp")}
        self.use_arrays({"t": StoredArray(self, times, np.dtype("<i8")), **columns}, "ns")

    def frames(self) -> Frames | None:
        """``imgs/img_00000001.png`` belongs to the first row of any index."""
        index = min(self._folder.glob("index/index_*.npy"), default=None)
        if index is None or not (self._folder / "imgs").is_dir():
            return None
        stamps, pictures = StoredArray(self, index)[:][:, 0], list_pictures(self._folder / "imgs")
        numbers = [re.search(r"\d+$", picture.stem) for picture in pictures]
        rows = [int(number[0]) - 1 if number else -1 for number in numbers]
        if not all(0 <= row < len(stamps) for row in rows):
            raise self.error(f"the images in imgs are not numbered from 1 to {len(stamps)}")
        times = stamps[rows] / TICKS_PER_SECOND[self.time_unit]
        return Frames(times, lambda number: read_picture(pictures[number]))
