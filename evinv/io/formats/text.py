"""Events as rows of text: plain, gzipped or in a zip archive, in any common dialect."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evinv.io.background import ahead
from evinv.io.formats.dialect import Dialect, sniff
from evinv.io.plain_text import (
    GZIP_MAGIC,
    Location,
    decode,
    open_bytes,
    stored_bytes,
    wide_encoding,
)
from evinv.io.source import Block, ReadOptions, Source

PIECE_BYTES = 1 << 20
_HEAD_LINES = 20_000
_HEAD_BYTES = 1 << 21
_MOST_THREADS = 4
# From this size on, the compiled parser wins back the time that it takes to load.
LARGE_BYTES = 1 << 24


class _Piece(NamedTuple):
    """Whole lines of the file as ASCII-compatible bytes, and their offset in that form."""

    offset: int
    data: bytes


class Text(Source):
    format = "text"

    def __init__(self, file: Location, options: ReadOptions) -> None:
        super().__init__(file, options)
        self._file = file
        with file.open("rb") as stream:
            compressed = stream.read(3) == GZIP_MAGIC
        with open_bytes(file) as stream:
            self._encoding = wide_encoding(stream.read(512))
        self.can_seek = isinstance(file, Path) and not compressed and not self._encoding
        self._is_large = stored_bytes(file) * (4 if compressed else 1) >= LARGE_BYTES
        self._spans: dict[int, tuple[int, int]] = {}
        head, is_whole = self._head()
        self._dialect = sniff(self, head, is_whole)
        self._start = sum(map(len, head[: self._dialect.first_line]))
        self._skipped: set[int] = set()
        self.time_unit = self._dialect.time_unit
        self.size = self._dialect.size
        self.size_may_be_swapped = self.size is not None

    def _head(self) -> tuple[list[bytes], bool]:
        """The first lines, and whether they are all."""
        head: list[bytes] = []
        for piece in self._pieces(0):
            if len(head) == _HEAD_LINES or piece.offset >= _HEAD_BYTES:
                return head, False
            lines = piece.data.splitlines(keepends=True)
            if len(head) + len(lines) > _HEAD_LINES:
                return (head + lines)[:_HEAD_LINES], False
            head += lines
        return head, True

    def _pieces(self, start: int) -> Iterator[_Piece]:
        decoder = (
            codecs.getincrementaldecoder(self._encoding)("replace") if self._encoding else None
        )
        offset, rest = 0, b""
        with open_bytes(self._file) as stream:
            while True:
                try:
                    stored = stream.read(PIECE_BYTES)
                except EOFError:
                    self.damaged(f"truncated: the compressed data ends after byte {offset} of text")
                    return
                is_last = len(stored) < PIECE_BYTES
                data = rest + (decoder.decode(stored, is_last).encode() if decoder else stored)
                # The last byte is left out of the search for CR, lest a CRLF be cut in two.
                last_break = max(data.rfind(b"\n"), data.rfind(b"\r", -4096, -1))
                end = len(data) if is_last else last_break + 1
                if len(data) - end > PIECE_BYTES:
                    raise self.error(f"the line at byte {offset + end} is too long to be an event")
                skip = max(start - offset, 0)
                if end > skip:
                    yield _Piece(offset + skip, data[skip:end])
                offset, rest = offset + end, data[end:]
                if is_last:
                    return

    def blocks(self) -> Iterator[Block]:
        threads = min(os.cpu_count() or 1, _MOST_THREADS) if self._is_large else 1
        with ahead(self._parse_in_bulk, self._pieces(self._start), threads, threads) as calls:
            for number, (piece, call) in enumerate(calls):
                self._spans[number] = (piece.offset, len(piece.data))
                yield call.result() or self._parse_by_line(piece)
        if len(self._skipped) > 1:
            self.note(f"skipped {len(self._skipped)} bad rows in all", warn=True)

    def block(self, number: int) -> Block:
        if not self.can_seek:
            return super().block(number)
        offset, length = self._spans[number]
        with self._file.open("rb") as stream:
            stream.seek(offset)
            piece = _Piece(offset, stream.read(length))
        return self._parse_in_bulk(piece) or self._parse_by_line(piece)

    def _parse_in_bulk(self, piece: _Piece) -> Block | None:
        if self._dialect.has_grouped_times:
            return None
        if b"#" in piece.data and re.search(rb"#[#A-Z]", piece.data):
            return None  # It may be a spreadsheet's error, and no comment.
        block = None if self._is_large else _parse_with_numpy(piece.data, self._dialect)
        if block is None and (self._is_large or piece.offset > PIECE_BYTES):
            from evinv.io.formats.text_kernel import parse_compiled

            return parse_compiled(piece.data, self._dialect)
        return block

    def _parse_by_line(self, piece: _Piece) -> Block:
        """The slow way, which defines what is valid and finds the bad line."""
        rows, offset = [], piece.offset
        for stored in piece.data.splitlines(keepends=True):
            line = decode(stored).rstrip("\r\n")
            try:
                if row := self._dialect.parse(line):
                    rows.append(row)
            except ValueError as error:
                if not self._skipped:
                    self.damaged(f"line {self._line_at(offset)}: {error}: {line[:60]!r}")
                self._skipped.add(offset)
            offset += len(stored)
        return Block(*np.array(rows, np.float64).reshape(-1, 4).T)

    def _line_at(self, offset: int) -> int:
        """Lines are counted only for a message, which keeps that work off the fast path."""
        lines = 1
        for piece in self._pieces(0):
            lines += len(piece.data[: offset - piece.offset].splitlines())
            if piece.offset + len(piece.data) >= offset:
                break
        return lines


def _parse_with_numpy(data: bytes, dialect: Dialect) -> Block | None:
    """The events in whole lines of text, or None if a line is not plainly valid."""
    if dialect.decimal != dialect.delimiter:
        data = data.replace(dialect.decimal.encode(), b".")
    if not re.search(rb"(?m)^[^#\n]*\d", data):
        return None  # NumPy would warn that there are no rows.
    try:
        table = np.loadtxt(
            data.splitlines(),
            delimiter=None if dialect.delimiter == " " else dialect.delimiter,
            quotechar='"' if b'"' in data else None,
            encoding="latin-1",
            ndmin=2,
        )
    except ValueError:
        return None
    if table.shape[1] != dialect.fields or not np.isfinite(table).all():
        return None
    block = Block(*table.T[list(dialect.columns)])
    return block if ((block.p == 0) | (np.abs(block.p) == 1)).all() else None
