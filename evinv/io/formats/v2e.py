"""v2e's HDF5: a table of events, and the frames that they were made from."""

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
        return Frames(stamps / TICKS_PER_SECOND[self.time_unit], lambda index: stack[index])
