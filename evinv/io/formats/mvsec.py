"""MVSEC's HDF5: a table of events for each of two cameras, with frames and IMU."""

from __future__ import annotations

import numpy as np

from evinv.io.formats.hdf5 import Hdf5, readable
from evinv.io.formats.tree import take_stated_size
from evinv.io.source import Frames, Imu


class Mvsec(Hdf5):
    format = "HDF5 (MVSEC)"

    def _open(self) -> None:
        file = self._file
        cameras = [f"davis/{side}" for side in ("left", "right") if f"davis/{side}/events" in file]
        if not cameras:
            raise self.no_events("it has no davis/left/events or davis/right/events")
        self._camera = camera = file[self.choose_stream(cameras)]
        self.use_table(readable(camera["events"]), order="xytp", unit="s")
        if "image_raw" in camera:
            self.size = camera["image_raw"].shape[1:3]
        take_stated_size(self, file.attrs)

    def frames(self) -> Frames | None:
        if "image_raw" not in self._camera or "image_raw_ts" not in self._camera:
            return None
        stack = readable(self._camera["image_raw"])
        return Frames(np.ravel(self._camera["image_raw_ts"]), lambda index: stack[index])

    def imu(self) -> Imu | None:
        if "imu" not in self._camera or "imu_ts" not in self._camera:
            return None
        samples = np.asarray(self._camera["imu"], np.float64)
        return Imu(np.ravel(self._camera["imu_ts"]), samples[:, :3], samples[:, 3:6])
