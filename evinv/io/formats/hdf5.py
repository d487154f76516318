"""HDF5 in the event_utils (HQF), DSEC and MVSEC layouts, and others with named columns."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np

from evinv.errors import InputError
from evinv.io.formats.columns import Columns
from evinv.io.limits import check_sensor_size
from evinv.io.source import (
    TICKS_PER_SECOND,
    Block,
    Frames,
    Imu,
    ReadOptions,
    blame,
    require,
)

_FIRST_PLUGIN_FILTER = 256
_METAVISION_FILTER = 0x8ECF


def _readable(dataset: h5py.Dataset) -> h5py.Dataset:
    """The dataset, once the filters that decompress it are loaded."""
    name, pipeline = dataset.file.filename, dataset.id.get_create_plist()
    for code in (pipeline.get_filter(index)[0] for index in range(pipeline.get_nfilters())):
        if code == _METAVISION_FILTER:
            raise InputError(f"{name}: Metavision's ECF compression is not read; use the RAW file")
        if code >= _FIRST_PLUGIN_FILTER and not h5py.h5z.filter_avail(code):
            require("hdf5plugin", "dsec", f"{name}: its compression")
    return dataset


class Hdf5(Columns):
    format = "HDF5"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._file = file = self.resources.enter_context(h5py.File(path, "r"))
        self._davis: h5py.Group | None = None
        cameras = [f"davis/{side}" for side in ("left", "right") if f"davis/{side}/events" in file]
        if cameras:
            self._open_mvsec(file[self.choose_stream(cameras)])
        else:
            self._open_named()
        stated = file.attrs.get("sensor_resolution")
        if stated is not None and np.size(stated) >= 2:
            self.size, self.size_may_be_swapped = (stated[0], stated[1]), True
        elif "width" in file.attrs and "height" in file.attrs:
            self.size = (file.attrs["height"], file.attrs["width"])
        if options.calibration is None and path.with_name("rectify_map.h5").is_file():
            self.note(
                "the events are not rectified, as DSEC's flow is; --calibration "
                "rectify_map.h5 moves them"
            )

    def _open_mvsec(self, group: h5py.Group) -> None:
        self.format, self._davis = "HDF5 (MVSEC)", group
        self.use_table(_readable(group["events"]), order="xytp", unit="s")
        if "image_raw" in group:
            self.size = group["image_raw"].shape[1:3]

    def _open_named(self) -> None:
        file = self._file
        events = next((file[name] for name in ("events", "CD/events") if name in file), file)
        if isinstance(events, h5py.Dataset):
            self.use_table(_readable(events))
            return
        arrays = {k: _readable(v) for k, v in events.items() if isinstance(v, h5py.Dataset)}
        unit = None
        if "ts" in arrays and "xs" in arrays:
            self.format, self.usual_unit = "HDF5 (event_utils)", "s"
        elif "t_offset" in file or "ms_to_idx" in file:
            self.format, unit = "HDF5 (DSEC)", "us"
            if "t_offset" in file:
                self.time_offset = int(np.ravel(file["t_offset"][()])[0])
        if not self.use_arrays(arrays, unit):
            raise self.error(
                "no events were found in this HDF5 file: expected events/{t,x,y,p}, "
                f"events/{{ts,xs,ys,ps}} or davis/left/events, but it holds {list(events)[:8]}"
            )

    def rows(self, first: int, stop: int) -> Block:
        with blame(self.name, f" between events {first} and {stop}"):
            return super().rows(first, stop)

    def frames(self) -> Frames | None:
        if self._davis is not None:
            if "image_raw" not in self._davis or "image_raw_ts" not in self._davis:
                return None
            stack = _readable(self._davis["image_raw"])
            return Frames(np.ravel(self._davis["image_raw_ts"]), lambda index: stack[index])
        group = self._file.get("images")
        if not isinstance(group, h5py.Group):
            return None
        names = sorted(name for name in group if "timestamp" in group[name].attrs)
        stamps = np.array([group[name].attrs["timestamp"] for name in names], np.float64)
        times = stamps / TICKS_PER_SECOND[self.time_unit]
        return Frames(times, lambda index: _readable(group[names[index]])[()])

    def imu(self) -> Imu | None:
        if self._davis is None or "imu" not in self._davis or "imu_ts" not in self._davis:
            return None
        samples = np.asarray(self._davis["imu"], np.float64)
        return Imu(np.ravel(self._davis["imu_ts"]), samples[:, :3], samples[:, 3:6])


def read_rectification(path: Path) -> np.ndarray:
    """DSEC's map from each pixel to its rectified position, ``(H, W, 2)``."""
    with blame(path), h5py.File(path, "r") as file:
        table = file.get("rectify_map")
        if not isinstance(table, h5py.Dataset) or table.shape[2:] != (2,):
            raise InputError(f"{path}: expected a dataset rectify_map of shape (H, W, 2)")
        check_sensor_size(table.shape[:2], str(path))
        return np.asarray(_readable(table), np.float32)
