"""DSEC's HDF5 files of events and of their rectification."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np

from evinv.errors import InputError
from evinv.io.formats.hdf5 import Hdf5, readable
from evinv.io.limits import check_sensor_size
from evinv.io.source import blame


class Dsec(Hdf5):
    format = "HDF5 (DSEC)"
    unit = "us"

    def _open(self) -> None:
        super()._open()
        if "t_offset" in self._file:
            self.time_offset = int(np.ravel(self._file["t_offset"][()])[0])
        has_map = Path(self.name).with_name("rectify_map.h5").is_file()
        if has_map and self.options.calibration is None:
            self.note(
                "the events are not rectified, as DSEC's flow is; --calibration "
                "rectify_map.h5 moves them"
            )


def read_rectification(path: Path) -> np.ndarray:
    """DSEC's map from each pixel to its rectified position, ``(H, W, 2)``."""
    with blame(path), h5py.File(path, "r") as file:
        table = file.get("rectify_map")
        if not isinstance(table, h5py.Dataset) or table.shape[2:] != (2,):
            raise InputError(f"{path}: expected a dataset rectify_map of shape (H, W, 2)")
        check_sensor_size(table.shape[:2], str(path))
        return np.asarray(readable(table), np.float32)
