"""MVSEC's ground-truth flow: every field of a sequence in one ``.npz`` or HDF5 file."""

from __future__ import annotations

import weakref
import zipfile
from functools import lru_cache
from pathlib import Path

import numpy as np

from evinv.errors import InputError
from evinv.io.formats.columns import Array
from evinv.io.formats.npy import StoredArray
from evinv.io.limits import check_sensor_size
from evinv.io.source import OpenFile, ReadOptions, blame

SUFFIXES = (".npz", ".h5", ".hdf5")
_NPZ_NAMES = ("timestamps", "x_flow_dist", "y_flow_dist")
_HDF5_NAMES = ("davis/left/flow_dist_ts", "davis/left/flow_dist")
# Successive windows overlap, and stepping back in an archive reads it from its start.
_CACHED_FIELDS = 16


class MvsecFlow(OpenFile):
    """Field ``k`` is the displacement from time ``k`` to time ``k + 1``, in the raw geometry."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, ReadOptions())
        weakref.finalize(self, self.resources.close)
        with blame(path):
            stamps, *self._stacks = self._open(path)
            times = np.ravel(stamps[:]).astype(np.float64)
        shapes = {stack.shape for stack in self._stacks}
        shape, inner = min(shapes), (2,) * (len(self._stacks) == 1)
        if len(shapes) > 1 or shape[:-2] != (len(times), *inner):
            raise self.error(f"{len(times)} times do not go with flow of shape {shape}")
        if len(times) < 2 or not (np.diff(times) > 0).all():
            raise self.error("its times must be two or more, and must rise")
        check_sensor_size((shape[-2], shape[-1]), self.name)
        self.spans = np.stack([times[:-1], times[1:]], 1)
        self.read = lru_cache(_CACHED_FIELDS)(self._read)

    def _open(self, path: Path) -> list[Array]:
        if path.suffix.lower() == ".npz":
            root = zipfile.Path(self.resources.enter_context(zipfile.ZipFile(path)))
            if all((root / f"{name}.npy").is_file() for name in _NPZ_NAMES):
                return [StoredArray(self, root / f"{name}.npy") for name in _NPZ_NAMES]
        else:
            import h5py

            file = self.resources.enter_context(h5py.File(path, "r"))
            if all(name in file for name in _HDF5_NAMES):
                return [file[name] for name in _HDF5_NAMES]
        raise InputError(
            f"{path}: not MVSEC's flow, which has the arrays {', '.join(_NPZ_NAMES)} in a .npz, "
            f"or {' and '.join(_HDF5_NAMES)} in HDF5"
        )

    def _read(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """A field ``(H, W, 2)``, and where it is valid: without depth it is 0 or not finite."""
        with blame(self.name, f" at field {index}"):
            planes = np.stack([stack[index : index + 1] for stack in self._stacks])
        flow = np.moveaxis(planes.reshape(2, *planes.shape[-2:]), 0, 2)
        finite = np.isfinite(flow).all(2)
        moving = finite & flow.any(2)
        return flow, moving if moving.any() else finite
