"""An Event Camera Dataset folder or zip: ``events.txt`` with calibration, frames and IMU."""

from __future__ import annotations

from typing import cast

import numpy as np

from evinv.errors import InputError
from evinv.io.decoding import read_calibration, read_table, side_numbers, side_rows
from evinv.io.formats.text import Text
from evinv.io.plain_text import Location
from evinv.io.source import TICKS_PER_SECOND, Frames, Imu, ReadOptions

EVENT_FILES = ("events.txt", "events.csv", "events.txt.gz", "events.csv.gz")


class Dataset(Text):
    def __init__(self, events: Location, options: ReadOptions) -> None:
        super().__init__(events, options)
        self._folder = folder = cast(Location, events.parent)
        if any((folder / name).is_file() for name in ("calib.txt", "images.txt", "imu.txt")):
            self.format = "Event Camera Dataset"
        if options.calibration is None and (folder / "calib.txt").is_file():
            self.camera = read_calibration(folder / "calib.txt")
        if self.size is None and options.size is None:
            self._take_size_from_frames()

    def _take_size_from_frames(self) -> None:
        try:
            frames = self.frames()
            if frames is not None and len(frames.times):
                height, width = frames.load(0).shape[:2]
                self.size = (height, width)
        except (OSError, InputError):
            self.note("the frames that images.txt lists cannot be read", warn=True)

    def frames(self) -> Frames | None:
        listing = self._folder / "images.txt"
        if not listing.is_file():
            return None
        rows = list(side_rows(listing))
        times = np.array([side_numbers(listing, number, row, 1)[0] for number, row in rows])

        def load(index: int) -> np.ndarray:
            from PIL import Image

            name = " ".join(rows[index][1][1:]).replace("\\", "/")
            with (self._folder / name).open("rb") as stream, Image.open(stream) as image:
                return np.array(image.convert("RGB") if image.mode in ("P", "RGBA") else image)

        return Frames(times / TICKS_PER_SECOND[self.time_unit], load)

    def imu(self) -> Imu | None:
        if not (self._folder / "imu.txt").is_file():
            return None
        table = read_table(self._folder / "imu.txt", 7)
        return Imu(table[:, 0] / TICKS_PER_SECOND[self.time_unit], table[:, 1:4], table[:, 4:])
