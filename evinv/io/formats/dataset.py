"""``events.txt`` with lens, frames and IMU, as the Event Camera Dataset and UZH-FPV have it."""

from __future__ import annotations

import re
from pathlib import Path
from typing import cast

import numpy as np

from evinv.io.calibration import calibrate
from evinv.io.formats.text import Text
from evinv.io.frame_folder import read_frames_beside
from evinv.io.infer import is_time_name, unit_in_name
from evinv.io.pictures import read_picture
from evinv.io.plain_text import Location
from evinv.io.side_tables import read_side_table, side_numbers
from evinv.io.source import TICKS_PER_SECOND, Frames, Imu, ReadOptions
from evinv.io.times import counts_rows, timed_rows

EVENT_FILES = ("events.txt", "events.csv", "events.txt.gz", "events.csv.gz")
_GYROSCOPE, _ACCELEROMETER = r"(?i)gyr|ang|omega|^[gw]_?(x$|rs)", r"(?i)acc|^a_?(x$|rs)"


class Dataset(Text):
    def __init__(self, events: Location, options: ReadOptions) -> None:
        super().__init__(events, options)
        self._folder = folder = cast(Location, events.parent)
        if any((folder / name).is_file() for name in ("calib.txt", "images.txt", "imu.txt")):
            self.format = "Event Camera Dataset"
        if self.size is None and options.size is None:
            with self.optional("frames"):
                if (frames := self.frames()) and len(frames.times):
                    height, width = frames.load(0).shape[:2]
                    self.frame_size = (height, width)
                    self.size = None if frames.needs_unit else self.frame_size
        if options.calibration is None and (folder / "calib.txt").is_file():
            with self.optional("calibration"):
                calibrate(self, folder / "calib.txt")

    def frames(self) -> Frames | None:
        listing = self._folder / "images.txt"
        if not listing.is_file():
            return read_frames_beside(self._folder) if isinstance(self._folder, Path) else None
        times, rows = timed_rows(listing, self.time_unit)

        def load(index: int) -> np.ndarray:
            return read_picture(self._folder / " ".join(rows[index]).replace("\\", "/"))

        return Frames(times, load)

    def imu(self) -> Imu | None:
        """Rows are ``t a w``, or as in UZH-FPV ``id t w a``, unless a header says otherwise."""
        file = self._folder / "imu.txt"
        if not file.is_file():
            return None
        names, rows = read_side_table(file)
        count = 8 if rows and len(rows[0][1]) >= 8 else 7
        table = np.array([side_numbers(file, *row, count) for row in rows]).reshape(-1, count)
        has_id = count == 8 and counts_rows(table[:, 0], step=1)
        t, first, second = np.split(table[:, has_id : has_id + 7], [1, 4], 1)
        gyroscope, accelerometer = (
            [k for k, name in enumerate(names) if re.search(sensor, name)]
            for sensor in (_GYROSCOPE, _ACCELEROMETER)
        )
        if gyroscope[0] < accelerometer[0] if gyroscope and accelerometer else has_id:
            first, second = second, first
        unit = next(filter(None, map(unit_in_name, filter(is_time_name, names))), self.time_unit)
        return Imu(t[:, 0] / TICKS_PER_SECOND[unit], first, second)
