"""Prophesee's encodings EVT 2, 2.1 and 3, with the rules of OpenEB's decoders.

Each loop fills arrays with events until they are full or the words end, and returns the numbers of
words and of events, and its state. Words before the first TIME_HIGH have no time, and are skipped.
An external trigger goes among the events, in a row of its own, with its channel as the column.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from evinv._cache import cached_jit
from evinv.io.source import BLOCK_EVENTS, Block

# The types of word, in the top four bits.
ADDR_Y, EXPOSURE_Y, ADDR_X, VECT_BASE_X, VECT_12, VECT_8, TIME_LOW, TIME_HIGH = (*range(7), 8)
EXT_TRIGGER = 10
WORD_BYTES = {"2": 4, "2.1": 8, "2.1 legacy": 8, "3": 2}
# Python is done with less than this before the compiled loops would have loaded.
COMPILED_FROM_BYTES = 1 << 17
_UNKNOWN = -1
_TRIGGER_ROW = -2
# A TIME_HIGH this shortly before a wrap that has happened is late, and no leap ahead.
_LATE_MICROSECONDS = 1 << 16
_WIDEST_VECTOR = 32
# Beyond any sensor. Vectors without a new base stop here, lest their columns overflow.
_FAR_BASE = 1 << 15


class State(NamedTuple):
    """What words leave for those after them. All but ``high`` belong to EVT 3."""

    high: int = _UNKNOWN  # The last TIME_HIGH, with its wraps.
    low: int = 0
    row: int = _UNKNOWN
    base: int = _UNKNOWN  # Twice the column of the next vector, plus its polarity.


def _evt2(
    words: Sequence[int], head: int, mask_at: int, high: int, events: tuple[np.ndarray, ...]
) -> tuple[int, int, int]:
    """From the top: type 4 bits, time 6, x 11, y 11. EVT 2.1 adds a mask of 32 pixels from x on.

    ``head`` and ``mask_at`` are the places of the two halves; in EVT 2, both are 0.
    """
    t, x, y, p = events
    period, stride, index, count = 1 << 28, 1 + head + mask_at, 0, 0
    while index < len(words) and count < len(t) - _WIDEST_VECTOR:
        word = int(words[index + head])
        kind = word >> 28
        if kind <= 1 and high != _UNKNOWN:
            time, column, row = high << 6 | word >> 22 & 0x3F, word >> 11 & 0x7FF, word & 0x7FF
            if stride == 1:
                t[count], x[count], y[count], p[count] = time, column, row, kind
                count += 1
            mask = 0 if stride == 1 else int(words[index + mask_at])
            while mask:
                while not mask & 1:
                    mask, column = mask >> 1, column + 1
                t[count], x[count], y[count], p[count] = time, column, row, kind
                mask, column, count = mask >> 1, column + 1, count + 1
        elif kind == TIME_HIGH:
            high = max(high, 0)
            step = word % period - high % period
            if step <= period // 16 - period:
                step += period
            elif step >= period - (_LATE_MICROSECONDS >> 6) and high >= period:
                step -= period
            high += step
        elif kind == EXT_TRIGGER and high != _UNKNOWN:
            t[count], x[count] = high << 6 | word >> 22 & 0x3F, word >> 8 & 0x1F
            y[count], p[count], count = _TRIGGER_ROW, word & 1, count + 1
        index += stride
    return index, count, high


def _evt3(
    words: Sequence[int], high: int, low: int, row: int, base: int, events: tuple[np.ndarray, ...]
) -> tuple[int, int, int, int, int, int]:
    """Words of 16 bits set the time and the row, or give events in it, singly or as vectors."""
    t, x, y, p = events
    period, index, count = 1 << 12, 0, 0
    while high == _UNKNOWN and index < len(words) and words[index] >> 12 != TIME_HIGH:
        index += 1
    while index < len(words) and count < len(t) - _WIDEST_VECTOR:
        kind, value = int(words[index]) >> 12, int(words[index]) & 0xFFF
        index += 1
        # The commonest words come in no pattern, so writing each as an event beats branching.
        t[count], x[count], y[count], p[count] = high << 12 | low, value & 0x7FF, row, value >> 11
        count += (kind == ADDR_X) & (row != _UNKNOWN)
        row += (kind == ADDR_Y) * ((value & 0x7FF) - row)
        low += (kind == TIME_LOW) * (value - low)
        if 1 << kind & (1 << ADDR_X | 1 << ADDR_Y | 1 << TIME_LOW):
            continue
        if kind == VECT_BASE_X:
            base = (value & 0x7FF) << 1 | value >> 11
        elif VECT_12 <= kind <= VECT_8 and base != _UNKNOWN:
            width, column = 12 if kind == VECT_12 else 8, base >> 1
            mask = value & (1 << width) - 1 if row != _UNKNOWN else 0
            while mask:
                t[count], x[count], y[count], p[count] = high << 12 | low, column, row, base & 1
                mask, column, count = mask >> 1, column + 1, count + (mask & 1)
            base = min(base + 2 * width, _FAR_BASE)
        elif kind == TIME_HIGH:
            high = max(high, 0)
            step = value - high % period
            if step <= -period // 2:  # Lost data may hide the ticks around a wrap.
                step += period
            elif step >= period - (_LATE_MICROSECONDS >> 12) and high >= period:
                step -= period
            high, low = high + step, 0 if step else low
        elif kind == EXPOSURE_Y:
            row = _UNKNOWN  # What follows are grey levels, and no changes.
        elif kind == EXT_TRIGGER:
            x[count], y[count], p[count], count = value >> 8, _TRIGGER_ROW, value & 1, count + 1
    return index, count, high, low, row, base


@functools.cache
def _compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    return cached_jit(loop, nogil=True, no_cfunc_wrapper=True, _nrt=False)


class Decoder:
    """Decodes one of the encodings in ``WORD_BYTES``, from a file of ``stored_bytes`` in all."""

    def __init__(self, encoding: str, stored_bytes: int) -> None:
        self._encoding = encoding
        self._is_compiled = stored_bytes >= COMPILED_FROM_BYTES

    def _run(self, loop: Callable[..., Any], words: np.ndarray, *rest: Any) -> tuple[int, ...]:
        if self._is_compiled:  # Arrays of one type, so that each loop is compiled once.
            return _compiled(loop)(np.require(words, words.dtype.char, ["C", "A", "W"]), *rest)
        return loop(words.tolist(), *rest)

    def block(
        self, data: np.ndarray, state: State, edges: list[Block] | None = None
    ) -> tuple[Block, int, State]:
        """Up to a block of events from whole words as bytes, the bytes used, and the new state.

        Triggers are added to ``edges``, with their channels as ``x``.
        """
        room = min(BLOCK_EVENTS, 8 * len(data)) + _WIDEST_VECTOR + 1
        # One allocation: four would have the C library return and refetch their pages each time.
        t, x, y, p = np.split(np.empty(13 * room, np.uint8), [8 * room, 10 * room, 12 * room])
        events = (t.view(np.int64), x.view(np.int16), y.view(np.int16), p.view(bool))
        if self._encoding == "3":
            words = data.view("<u2")
            used, count, *after = self._run(_evt3, words, *state, events)
        else:
            words = data.view("<u4")
            halves = int(self._encoding == "2.1"), int(self._encoding == "2.1 legacy")
            used, count, *after = self._run(_evt2, words, *halves, state.high, events)
        # A short view would keep all of its array in memory.
        block = Block(*(a[:count] if 2 * count > room else a[:count].copy() for a in events))
        if count and block.y.min() == _TRIGGER_ROW:
            if edges is not None:
                edges.append(block.take(block.y == _TRIGGER_ROW))
            block = block.take(block.y != _TRIGGER_ROW)
        return block, used * words.itemsize, State(*after)

    def decode(
        self, data: np.ndarray, state: State, edges: list[Block] | None = None
    ) -> tuple[list[Block], State]:
        """All the events of whole words as bytes, and the new state."""
        blocks = []
        while len(data):
            block, used, state = self.block(data, state, edges)
            blocks.append(block)
            data = data[used:]
        return blocks, state
