"""HDF5 with named columns or a table of events, wherever in the file they lie."""

from __future__ import annotations

import contextlib
from pathlib import Path

import h5py
import numpy as np

from evinv.errors import InputError
from evinv.io import readers
from evinv.io.formats.tree import Tree
from evinv.io.source import TICKS_PER_SECOND, Block, Frames, ReadOptions, Source, Triggers, require

_FIRST_PLUGIN_FILTER = 256
_METAVISION_FILTER = 0x8ECF


def open_hdf5(path: Path, options: ReadOptions) -> Source:
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(h5py.File(path, "r"))
        layout = next((name for key, name in readers.HDF5_LAYOUTS.items() if key in file), None)
        source = (readers.load(layout) if layout else Hdf5)(file, options)
        source.resources.push(stack.pop_all())
    return source


def readable(dataset: h5py.Dataset) -> h5py.Dataset:
    """The dataset, once the filters that decompress it are loaded."""
    name, pipeline = dataset.file.filename, dataset.id.get_create_plist()
    for code in (pipeline.get_filter(index)[0] for index in range(pipeline.get_nfilters())):
        if code < _FIRST_PLUGIN_FILTER or h5py.h5z.filter_avail(code):
            continue
        if code == _METAVISION_FILTER:
            raise InputError(
                f"{name}: Metavision's ECF compression is not read; use the RAW file, or convert "
                f"this one with `metavision_file_to_dat -i {Path(name).name}`"
            )
        require("hdf5plugin", "dsec", f"{name}: its compression")
    return dataset


class Hdf5(Tree):
    """A layout overrides :meth:`_open`, or only sets what it has by convention."""

    format = "HDF5"
    unit: str | None = None

    def __init__(self, file: h5py.File, options: ReadOptions) -> None:
        super().__init__(file.filename, options)
        self._file = file
        self._open()
        if self.size is None and options.size is None:
            with self.optional("frames"):
                if (frames := self.frames()) and len(frames.times):
                    self.size_hint = frames.load(0).shape[:2]

    def _open(self) -> None:
        self.use_tree(self._file, self.unit)

    def _readable(self, array: h5py.Dataset) -> h5py.Dataset:
        return readable(array)

    def _usual_unit(self, sample: Block) -> str | None:
        # v2e's table, whose times come in steps that say nothing about their unit.
        return self.usual_unit or ("us" if sample.x.dtype == np.uint32 else None)

    def frames(self) -> Frames | None:
        """As event_utils stores them."""
        group = self._file.get("images")
        if not isinstance(group, h5py.Group):
            return None
        names = sorted(name for name in group if "timestamp" in group[name].attrs)
        stamps = np.array([group[name].attrs["timestamp"] for name in names], np.float64)

        def load(index: int) -> np.ndarray:
            image = readable(group[names[index]])
            is_bgr = "bgr" in str(image.attrs.get("type")) and image.ndim == 3
            return image[()][..., 2::-1].copy() if is_bgr else image[()]

        lengths = np.array([_exposure(group[name].attrs) for name in names], np.float64)
        ticks = TICKS_PER_SECOND[self.time_unit]
        return Frames(stamps.ravel() / ticks, load, lengths.ravel() / ticks)


def _exposure(attributes: h5py.AttributeManager) -> float:
    """How long a frame was exposed, in the unit of its timestamp; 0 if that is not stated."""

    def stated(*names: str) -> float:
        values = (np.ravel(attributes[name]) for name in names if name in attributes)
        return next((float(v[0]) for v in values if len(v) == 1 and v.dtype.kind in "iuf"), 0.0)

    length = stated("exposure", "exposure_time")
    return length or stated("exposure_end") - stated("exposure_start", "exposure_begin")


class EventUtils(Hdf5):
    format = "HDF5 (event_utils)"
    usual_unit = "s"


class Metavision(Hdf5):
    format = "HDF5 (Metavision)"
    unit = "us"

    def triggers(self) -> Triggers | None:
        if "EXT_TRIGGER/events" not in self._file:
            return None
        edges = readable(self._file["EXT_TRIGGER/events"])[()]
        return Triggers(edges["t"] / TICKS_PER_SECOND[self.time_unit], edges["p"] > 0, edges["id"])
