"""One small NumPy file of a sequence: named arrays, records, or a table without names."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from evinv.errors import InputError
from evinv.io.formats.tree import upright
from evinv.io.infer import named_arrays
from evinv.io.source import Block, blame

Item = TypeVar("Item")
_PROBES = 6
# A part is loaded whole. A larger .npy is a recording of its own, which is read in slices.
_LARGEST_NPY = 1 << 27


@dataclass(frozen=True)
class Part:
    file: Path
    named: Block | None = None
    time_name: str = ""
    table: np.ndarray | None = None  # (N, columns), if nothing names them.

    def __len__(self) -> int:
        return len(self.table) if self.table is not None else len(self.events(None).t)

    def events(self, columns: tuple[int, ...] | None) -> Block:
        """``columns`` are the places of t, x, y and p in a table."""
        if self.table is None:
            return self.named or Block.join([])
        if columns is None or max(columns) >= self.table.shape[1]:
            raise InputError(f"{self.file}: its table is unlike the other files of the sequence")
        return Block(*(self.table[:, column] for column in columns))

    def times(self) -> np.ndarray:
        """In a table, the column that falls least often, of those with more than a polarity."""
        if self.table is None:
            return self.events(None).t
        falls = (self.table[1:] < self.table[:-1]).sum(0) + len(self) * _is_polarity(self.table)
        # Among few events a coordinate may rise too, and time has the larger values.
        return self.table[:, np.lexsort((-self.table[-1].astype(float), falls))[0]]


def _is_polarity(table: np.ndarray) -> np.ndarray:
    return np.asarray(np.isin(table, (-1, 0, 1)).all(0))


def load_part(file: Path) -> Part:
    with blame(file), file.open("rb") as stream:
        stored = np.load(stream, allow_pickle=False)
        if isinstance(stored, np.ndarray):
            return _from_array(file, stored)
        with stored:
            if (part := _from_names(file, stored)) is not None:
                return part
            names = [name for name in stored if len(stored) == 1 or "event" in name.lower()]
            if len(names) != 1:
                raise InputError(
                    f"{file}: expected arrays t, x, y and p, or one table, but found "
                    f"{list(stored)[:8]}"
                )
            return _from_array(file, stored[names[0]])


def _from_names(file: Path, arrays: Mapping[str, np.ndarray]) -> Part | None:
    if (names := named_arrays(dict.fromkeys(arrays, 0))) is None:
        return None
    t, p = (arrays[names[role]].ravel() for role in "tp")
    if "x" in names and "y" in names:
        x, y = (arrays[names[role]].ravel() for role in "xy")
    else:
        x, y = np.asarray(upright(arrays[names["xy"]])).reshape(-1, 2).T
    block = Block(t, x, y, p)
    if len({len(column) for column in block}) > 1 or any(c.dtype.kind not in "biuf" for c in block):
        raise InputError(f"{file}: its arrays do not have one number for each event")
    return Part(file, block, names["t"])


def _from_array(file: Path, array: np.ndarray) -> Part:
    fields = {name: array[name] for name in array.dtype.names or ()}
    if (part := _from_names(file, fields)) is not None:
        return part
    if not array.size:
        return Part(file)
    table = np.asarray(upright(array)) if array.shape[1:] != (4,) else array
    if table.ndim == 2 and table.shape[1] != 4 and array.shape[0] == 4:
        table = array.T  # A few events, stored by column.
    if table.ndim != 2 or table.shape[1] != 4 or table.dtype.kind not in "iuf":
        raise InputError(f"{file}: an array of shape {array.shape} holds no events")
    if not _is_polarity(table).any():
        raise InputError(f"{file}: no column of its table is a polarity")
    return Part(file, table=table)


def spread(items: list[Item], count: int) -> list[Item]:
    """Up to so many, evenly from the first to the last."""
    return items and [
        items[k] for k in np.unique(np.linspace(0, len(items) - 1, count).astype(int))
    ]


def probe_parts(files: list[Path]) -> list[Part]:
    """A few files across a sequence. One that is damaged is reported when it is read."""
    parts = []
    for file in spread(files, _PROBES):
        with contextlib.suppress(InputError, OSError):
            if file.suffix == ".npy" and file.stat().st_size > _LARGEST_NPY:
                return []
            parts.append(load_part(file))
    return parts
