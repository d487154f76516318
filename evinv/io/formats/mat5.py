"""The numeric arrays and structures of a MATLAB 5 file.

SciPy's ``loadmat`` is the reference in tests. One damaged byte can make it crash the process.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

_HEADER_BYTES = 128
# Types of element.
_NUMBERS = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
# Classes of matrix.
_CELL, _STRUCTURE, _NUMERIC = 1, 2, range(6, 16)
_IS_COMPLEX = 0x800


def read_variables(data: bytes) -> dict[str, Any]:
    """Arrays, and mappings for single structures. What is neither is left out, or None."""
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:
        raise ValueError("the header names no byte order")
    variables = {}
    for kind, body in _elements(memoryview(data)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            kind, body = next(_elements(_inflated(body, order), order))
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} stands where a variable should")
        name, value = _matrix(body, order)
        if name:
            variables[name] = value
    return variables


def _inflated(body: memoryview, order: str) -> memoryview:
    """One element, and no more than its tag announces."""
    (length,) = struct.unpack_from(f"{order}I", zlib.decompressobj().decompress(body[:1024], 8), 4)
    return memoryview(zlib.decompressobj().decompress(body, length + 16))


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(data):
        kind, length = struct.unpack_from(f"{order}II", data, position)
        start, end = position + 8, position + 8 + length
        if kind >> 16:  # Up to four bytes lie in the tag itself.
            kind, start, end = kind & 0xFFFF, position + 4, position + 4 + (kind >> 16)
        if end > len(data):
            raise ValueError(f"an element lacks its last {end - len(data)} bytes")
        yield kind, data[start:end]
        position = end if kind == _COMPRESSED else end + (position - end) % 8


def _matrix(body: memoryview, order: str) -> tuple[str, Any]:
    parts = _elements(body, order)

    def numbers() -> np.ndarray:
        kind, data = next(parts, (0, body))
        if kind not in _NUMBERS:
            raise ValueError(f"an element of type {kind} stands where numbers should")
        return np.frombuffer(data, order + _NUMBERS[kind])

    flags = int(numbers()[0]) if len(body) else 0
    kind = flags & 0xFF
    if kind not in (_CELL, _STRUCTURE, *_NUMERIC) or flags & _IS_COMPLEX:
        return "", None
    shape, name = numbers().tolist(), bytes(next(parts)[1]).decode("latin-1")
    if kind in _NUMERIC:
        return name, numbers().reshape(shape, order="F")
    if shape != [1, 1]:
        return name, None
    if kind == _CELL:
        return name, _matrix(next(parts)[1], order)[1]
    width, names = int(numbers()[0]), bytes(next(parts)[1]).decode("latin-1")
    fields = (names[at : at + width].partition("\0")[0] for at in range(0, len(names), width or 1))
    return name, {
        key: _matrix(part, order)[1] for key, (_, part) in zip(fields, parts, strict=True)
    }
