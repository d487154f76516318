"""The five-byte records of N-Caltech101 and N-MNIST."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evinv.io.formats.records import Records
from evinv.io.source import BLOCK_EVENTS, Block, ReadOptions, Source

_OVERFLOW_ROW = 240
_OVERFLOW_MICROSECONDS = 1 << 13


def _decode(records: np.ndarray, overflows: int) -> Block:
    x, y, high, middle, low = records.T
    t = (high.astype(np.int64) & 0x7F) << 16 | middle.astype(np.int64) << 8 | low
    marks = y == _OVERFLOW_ROW
    t += (overflows + np.cumsum(marks)) * _OVERFLOW_MICROSECONDS
    return Block(t, x, y, high >= 0x80).take(~marks)


def looks_like_ncaltech(head: bytes) -> bool:
    """The format has no signature. In other data, these bits would not be times that rise."""
    records = np.frombuffer(head[: len(head) // 5 * 5], np.uint8).reshape(-1, 5)
    t = _decode(records, 0).t
    if len(t) < 2:
        return len(t) == 1
    steps = np.diff(t)
    return bool(t.any() and ((steps > -1000) & (steps < 200_000)).mean() > 0.9)


class NCaltech(Source):
    format = "N-Caltech101"
    is_cropped = True
    can_seek = True

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._records = Records(self, path, 0, np.dtype((np.uint8, 5)))
        self._overflows_before = {0: 0}

    def block(self, number: int) -> Block:
        records = self._records.read(number * BLOCK_EVENTS, (number + 1) * BLOCK_EVENTS)
        overflows = self._overflows_before[number]
        block = _decode(records, overflows)
        self._overflows_before[number + 1] = overflows + len(records) - len(block.t)
        return block

    def blocks(self) -> Iterator[Block]:
        return map(self.block, range(-(-self._records.count // BLOCK_EVENTS)))
