"""MATLAB files of version 5 to 7, and of version 7.3, which is HDF5."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from evinv.io.formats.mat5 import read_variables
from evinv.io.formats.tree import Tree
from evinv.io.infer import KNOWN_SENSORS
from evinv.io.source import Block, ReadOptions, blame

_SAMPLE_EVENTS = 1 << 20


class _Matlab(Tree):
    """Scripts often add 1 to coordinates, and some to polarities, to use them as indices."""

    _first_pixel = _first_polarity = 0

    def _use(self, variables: Mapping[str, Any]) -> None:
        self.use_tree(variables)
        _, x, y, p = self.rows(0, _SAMPLE_EVENTS)
        if not len(x):
            return
        self._first_polarity = int(p.min() == 1 and p.max() == 2)
        reaches_edge = (y.max(), x.max()) in (self.size, *KNOWN_SENSORS)
        if min(x.min(), y.min()) >= 1 and (reaches_edge or self._first_polarity):
            self._first_pixel = 1
            self.note("the coordinates count from 1, and were moved to count from 0", warn=True)

    def rows(self, first: int, stop: int) -> Block:
        t, x, y, p = super().rows(first, stop)
        if self._first_pixel:
            x, y = x - np.float32(1), y - np.float32(1)
        return Block(t, x, y, p - 1 if self._first_polarity else p)


class Matlab5(_Matlab):
    """The format cannot be read in part, so all of it is held in memory."""

    format = "MATLAB 5"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        with blame(path, f" to its end at byte {path.stat().st_size}"):
            variables = read_variables(path.read_bytes())
        self._use(variables)


class Matlab73(_Matlab):
    format = "MATLAB 7.3"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        import h5py

        super().__init__(path, options)
        self._use(self.resources.enter_context(h5py.File(path, "r")))
