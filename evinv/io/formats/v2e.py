"""HDF5 from v2e, and from DDD20's export: a table of events, and a stack of frames."""

from __future__ import annotations

import numpy as np

from evinv.io.formats.hdf5 import Hdf5, readable
from evinv.io.source import TICKS_PER_SECOND, Frames


class V2e(Hdf5):
    format = "HDF5 (v2e)"
    usual_unit = "us"

    def _open(self) -> None:
        super()._open()
        if self.size is None and "frame" in self._file:
            self.size = self._file["frame"].shape[1:3]

    def frames(self) -> Frames | None:
        if "frame" not in self._file:
            return super().frames()
        stack, stamps = readable(self._file["frame"]), np.ravel(self._file["frame_ts"])
        # DDD20's export has its frames in seconds, and its events in microseconds.
        ticks = 1 if (stamps % 1).any() else TICKS_PER_SECOND[self.time_unit]
        return Frames(stamps.astype(np.float64) / ticks, lambda index: stack[index])
