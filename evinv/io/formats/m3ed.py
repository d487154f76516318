"""M3ED's HDF5: columns of events for each of two cameras, with Kalibr's calibration."""

from __future__ import annotations

import numpy as np

from evinv.io.calibration import make_camera
from evinv.io.formats.hdf5 import Hdf5
from evinv.io.formats.tree import take_stated_size


class M3ed(Hdf5):
    format = "HDF5 (M3ED)"
    unit = "us"

    def _open(self) -> None:
        super()._open()
        lens = self._file.get(f"{self.stream}/calib")
        if lens is not None:
            with self.optional("calibration"):
                take_stated_size(self, lens)
                model = lens["distortion_model"].asstr()[()] if "distortion_model" in lens else ""
                numbers = (np.ravel(lens[n]).tolist() for n in ("intrinsics", "distortion_coeffs"))
                self.camera = make_camera(next(numbers), next(numbers), model)
