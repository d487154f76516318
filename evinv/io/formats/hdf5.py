"""HDF5 in the event_utils (HQF), DSEC and MVSEC layouts, and others with named columns."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np

from evinv.io.formats.columns import Columns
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
            self.size = (stated[0], stated[1])
        elif "width" in file.attrs and "height" in file.attrs:
            self.size = (file.attrs["height"], file.attrs["width"])

    def _open_mvsec(self, group: h5py.Group) -> None:
        self.format, self._davis = "HDF5 (MVSEC)", group
        self.use_table(self._readable(group["events"]), order="xytp", unit="s")
        if "image_raw" in group:
            self.size = group["image_raw"].shape[1:3]

    def _open_named(self) -> None:
        file = self._file
        events = next((file[name] for name in ("events", "CD/events") if name in file), file)
        if isinstance(events, h5py.Dataset):
            self.use_table(self._readable(events))
            return
        arrays = {k: self._readable(v) for k, v in events.items() if isinstance(v, h5py.Dataset)}
        unit = None
        if "ts" in arrays and "xs" in arrays:
            self.format = "HDF5 (event_utils)"
            unit = "s" if arrays["ts"].dtype.kind == "f" and "images" in file else None
        elif "t_offset" in file or "ms_to_idx" in file:
            self.format, unit = "HDF5 (DSEC)", "us"
            if "t_offset" in file:
                self.time_offset = int(np.ravel(file["t_offset"][()])[0])
        if not self.use_arrays(arrays, unit):
            raise self.error(
                "no events were found in this HDF5 file: expected events/{t,x,y,p}, "
                f"events/{{ts,xs,ys,ps}} or davis/left/events, but it holds {list(events)[:8]}"
            )

    def _readable(self, dataset: h5py.Dataset) -> h5py.Dataset:
        """The dataset, once the filters that decompress it are loaded."""
        pipeline = dataset.id.get_create_plist()
        for code in (pipeline.get_filter(index)[0] for index in range(pipeline.get_nfilters())):
            if code == _METAVISION_FILTER:
                raise self.error("Metavision's ECF compression is not read; use the RAW file")
            if code >= _FIRST_PLUGIN_FILTER and not h5py.h5z.filter_avail(code):
                require("hdf5plugin", "dsec", f"{self.name}: its compression")
        return dataset

    def rows(self, first: int, stop: int) -> Block:
        with blame(self.name, f" between events {first} and {stop}"):
            return super().rows(first, stop)

    def frames(self) -> Frames | None:
        if self._davis is not None:
            if "image_raw" not in self._davis or "image_raw_ts" not in self._davis:
                return None
            stack = self._readable(self._davis["image_raw"])
            return Frames(np.ravel(self._davis["image_raw_ts"]), lambda index: stack[index])
        group = self._file.get("images")
        if not isinstance(group, h5py.Group):
            return None
        names = sorted(name for name in group if "timestamp" in group[name].attrs)
        stamps = np.array([group[name].attrs["timestamp"] for name in names], np.float64)
        times = stamps / TICKS_PER_SECOND[self.time_unit]
        return Frames(times, lambda index: self._readable(group[names[index]])[()])

    def imu(self) -> Imu | None:
        if self._davis is None or "imu" not in self._davis or "imu_ts" not in self._davis:
            return None
        samples = np.asarray(self._davis["imu"], np.float64)
        return Imu(np.ravel(self._davis["imu_ts"]), samples[:, :3], samples[:, 3:6])
