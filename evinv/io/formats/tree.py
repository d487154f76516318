"""Find the events and the sensor's size among the named arrays of HDF5, MATLAB or ``.npz``."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from evinv.io.formats.columns import Array, Columns
from evinv.io.formats.npy import StoredArray
from evinv.io.infer import named_arrays, named_columns, unit_in_name
from evinv.io.source import Source

_DEEPEST = 4
# A group with more members holds frames or labels, one by one.
_MOST_MEMBERS = 200
# No table of events has more columns, so an array that is wider has been stored transposed.
_WIDEST = 16
# Tools agree that the first of these is (H, W), and on none of the others.
_SIZE_NAMES = ("sensor_resolution", "size", "sensor_size", "resolution", "geometry", "image_size")


class Transposed:
    """The rows of a stored array's transpose."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self.shape: tuple[int, ...] = array.shape[::-1]
        self.dtype: np.dtype = array.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._array[:, rows].T


def upright(array: Any) -> Array:
    """With one row for each event."""
    shape = array.shape
    if len(shape) != 2:
        return array
    is_row_vector = shape[0] == 1 and shape[1] not in (2, 4)
    if not is_row_vector and not shape[0] <= _WIDEST < shape[1]:
        return array
    return array.transpose() if hasattr(array, "transpose") else Transposed(array)


class Tree(Columns):
    """Subclasses hand their file to :meth:`use_tree`, as nested mappings of arrays."""

    def _readable(self, array: Any) -> Any:
        """An array, once what its reading needs is at hand."""
        return array

    def use_tree(self, root: Mapping[str, Any], unit: str | None = None) -> None:
        """Take the columns or the table that are most surely events, and a size beside them."""
        found = list(self._search(root, ""))
        if not found:
            raise self.no_events(
                "no events were found: expected arrays named t, x, y and p, or a table of shape "
                f"(N, 4), but it holds {list(root)[:8]}"
            )
        surest = max(certainty for certainty, _, _ in found)
        streams = {path: events for certainty, path, events in found if certainty == surest}
        # An ATIS keeps its events in TD. EM, its exposure measurements, has the same columns.
        names = sorted(streams, key=lambda path: path.rpartition("/")[2].upper() != "TD")
        path = self.choose_stream(names) if len(streams) > 1 else names[0]
        self.stream = path
        if isinstance(events := streams[path], dict):
            unit = unit_in_name(events["t"][0]) or unit
            arrays = {role: upright(self._readable(array)) for role, (_, array) in events.items()}
            self.use_arrays(arrays, unit)
        else:
            self.use_table(upright(self._readable(events)), unit=unit)
        nodes = [root]
        for name in filter(None, path.split("/")):
            nodes.append(nodes[-1][name])
        for node in nodes:
            for members in (node, getattr(node, "attrs", None)):
                if isinstance(members, Mapping):
                    take_stated_size(self, members)

    def _search(self, group: Mapping[str, Any], path: str) -> Iterator[tuple[int, str, Any]]:
        """How surely it is events, the path, and a table or each role's name and array."""
        if path and (len(group) > _MOST_MEMBERS or path.count("/") > _DEEPEST):
            return
        members = {name: group.get(name) for name in group if not name.startswith(("#", "__"))}
        arrays = {k: upright(v) for k, v in members.items() if getattr(v, "shape", None)}
        lengths = {name: array.shape[0] for name, array in arrays.items()}
        # Arrays of unequal length are still meant as events, and get an error that says so.
        equal = named_arrays(lengths)
        if roles := equal or named_arrays(dict.fromkeys(lengths, 0)):
            columns = {role: (name, members[name]) for role, name in roles.items()}
            yield 2 if equal else -1, path.rstrip("/"), columns
        for name in sorted(arrays, key=lambda name: -lengths[name]):
            if (certainty := self._table_certainty(name, arrays[name], len(members))) is not None:
                yield certainty, path + name, members[name]
        for name, member in members.items():
            if isinstance(member, Mapping):
                yield from self._search(member, f"{path}{name}/")

    def _table_certainty(self, name: str, array: Array, members: int) -> int | None:
        is_named = bool(re.search(r"(?i)event|^evs?$|^td$", name))
        if array.dtype.names:
            return 2 if named_columns(array.dtype.names) else 1 if is_named else None
        if len(array.shape) != 2 or array.dtype.kind not in "iuf" or array.shape[1] < 4:
            return None
        if array.shape[1] > 4:
            is_meant = is_named or members == 1 or self.options.columns
            return -1 if is_meant and array.shape[1] <= _WIDEST else None
        return 1 if is_named else 0 if array.shape[0] > _WIDEST or members == 1 else None


def take_stated_size(source: Source, members: Mapping[str, Any]) -> None:
    """Adopt the size that attributes, small arrays or a JSON object state, if they do."""
    keys = {str(key).lower(): key for key in members}

    def numbers(name: str) -> list[int]:
        value = members[keys[name]] if name in keys else ()
        if isinstance(value, Mapping) or math.prod(getattr(value, "shape", None) or ()) > 3:
            return []
        if isinstance(value, StoredArray) and value.dtype.hasobject:
            return []
        spelled = " ".join(map(str, np.ravel(np.asarray(value)).tolist()))
        return [int(number) for number in re.findall(r"(?<![-.\d])\d{1,9}", spelled)]

    for prefix in ("", "sensor_"):
        height, width = numbers(f"{prefix}height"), numbers(f"{prefix}width")
        if len(height) == len(width) == 1 and height[0] and width[0]:
            source.size, source.size_may_be_swapped = (height[0], width[0]), False
            return
    for name in _SIZE_NAMES:
        sides = numbers(name)[:2]
        if len(sides) == 2 and min(sides) > 4:
            first, second = sides if name == _SIZE_NAMES[0] else sorted(sides)
            source.size, source.size_may_be_swapped = (first, second), True
            return
