"""Events held in arrays: one array a column, one table, or records with named fields."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from evinv.io.infer import (
    infer_columns,
    named_columns,
    settle_time_unit,
    stated_columns,
    unit_in_name,
)
from evinv.io.source import Block, Table, blame

_SAMPLE_ROWS = 20_000


class Array(Protocol):
    """A NumPy array, an HDF5 dataset or anything else that reads a slice of its first axis."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


class Columns(Table):
    """Subclasses find the arrays, and hand them to one of the ``use_`` methods."""

    # The unit that the layout has by convention, which the values can overrule.
    usual_unit: str | None = None
    _read: Callable[[slice], Block]
    _read_times: Callable[[slice], np.ndarray]

    def rows(self, first: int, stop: int) -> Block:
        with blame(self.name, f" between events {first} and {stop}"):
            return self._read(slice(first, min(stop, self.row_count)))

    def timestamp(self, row: int) -> float:
        return float(self._read_times(slice(row, row + 1))[0])

    def use_arrays(self, arrays: Mapping[str, Array], unit: str | None = None) -> None:
        """Take arrays by their roles t, x, y and p, with x and y possibly in one array ``xy``."""
        pair = "x" not in arrays or "y" not in arrays
        names = ["t", "p", "xy"] if pair else ["t", "p", "x", "y"]
        t, p, *position = (arrays[name] for name in names)
        for name in names:
            shape, width = arrays[name].shape, 2 if name == "xy" else 1
            if not shape or shape[0] != t.shape[0] or int(np.prod(shape[1:])) != width:
                shapes = ", ".join(f"{name} {arrays[name].shape}" for name in names)
                raise self.error(f"the arrays do not have one row an event: {shapes}")

        def read(rows: slice) -> Block:
            x, y = position[0][rows].T if pair else (axis[rows].ravel() for axis in position)
            return Block(t[rows].ravel(), x, y, p[rows].ravel())

        self._read, self._read_times = read, lambda rows: t[rows].ravel()
        self._finish(t.shape[0], unit)

    def use_table(self, table: Array, order: str | None = None, unit: str | None = None) -> None:
        """Take records with named fields, or ``(N, 4)`` in the given or an inferred order."""
        if (fields := table.dtype.names) and len(table.shape) == 1:
            positions = stated_columns(self, len(fields)) or named_columns(fields)
            if positions is None:
                raise self.no_events(
                    f"the fields {', '.join(fields)} do not name t, x, y and p; "
                    "give their order with --columns"
                )
            names = [fields[position] for position in positions]
            unit, self.usual_unit = unit_in_name(names[0]) or unit, "us"

            def read(rows: slice) -> Block:
                records = table[rows]
                return Block(*(records[name] for name in names))

        elif len(table.shape) == 2 and 4 <= table.shape[1] <= 16 and table.dtype.kind in "iuf":
            order_used = stated_columns(self, table.shape[1])
            if order_used is None and (order or not table.shape[0]):
                order_used = tuple(map((order or "txyp").index, "txyp"))
            indices = order_used or infer_columns(self, table[:_SAMPLE_ROWS].astype(np.float64))

            def read(rows: slice) -> Block:
                values = table[rows]
                return Block(*(values[:, index] for index in indices))

        else:
            raise self.no_events(
                f"an array of shape {table.shape} and type {table.dtype} holds no events: "
                "expected shape (N, 4), or fields named t, x, y and p"
            )
        self._read, self._read_times = read, lambda rows: read(rows).t
        self._finish(table.shape[0], unit)

    def _usual_unit(self, sample: Block) -> str | None:
        return self.usual_unit

    def _finish(self, count: int, unit: str | None) -> None:
        self.row_count = count
        sample = self.rows(0, _SAMPLE_ROWS)
        for name, column in zip("txyp", sample, strict=True):
            if column.dtype.kind not in "biuf" or column.ndim != 1:
                raise self.error(f"{name} must hold numbers, not {column.dtype}")
        if sample.t.dtype.kind == "f" and sample.t.dtype.itemsize < 8 and count:
            self.note(f"times are stored as {sample.t.dtype}, which rounds large values")
        self.time_unit = settle_time_unit(self, sample, unit, self._usual_unit(sample))
