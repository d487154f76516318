"""Events as rows of text: plain, gzipped or in a zip archive, in any common dialect."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evinv.io.decoding import GZIP_MAGIC, Location, decode, open_bytes, wide_encoding
from evinv.io.formats.dialect import WORDS, Dialect, sniff
from evinv.io.source import Block, ReadOptions, Source

PIECE_BYTES = 1 << 20
_HEAD_LINES = 20_000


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
        self._can_seek = isinstance(file, Path) and not compressed and not self._encoding
        self._spans: dict[int, tuple[int, int]] = {}
        head = next(self._pieces(0), _Piece(0, b"")).data.splitlines(keepends=True)[:_HEAD_LINES]
        self._dialect = sniff(self, head)
        self._start = sum(map(len, head[: self._dialect.first_line]))
        self._skipped: set[int] = set()
        self.time_unit = self._dialect.time_unit
        self.size = self._dialect.size
        self.size_may_be_swapped = self.size is not None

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
                data = rest + (decoder.decode(stored, not stored).encode() if decoder else stored)
                # The last byte is left out of the search for CR, lest a CRLF be cut in two.
                end = (
                    (data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1) if stored else len(data)
                )
                if len(data) - end > PIECE_BYTES:
                    raise self.error(f"the line at byte {offset + end} is too long to be an event")
                skip = max(start - offset, 0)
                if end > skip:
                    yield _Piece(offset + skip, data[skip:end])
                offset, rest = offset + end, data[end:]
                if not stored:
                    return

    def blocks(self) -> Iterator[Block]:
        for number, piece in enumerate(self._pieces(self._start)):
            self._spans[number] = (piece.offset, len(piece.data))
            yield self._parse(piece)
        if len(self._skipped) > 1:
            self.note(f"skipped {len(self._skipped)} bad rows in all", warn=True)

    def block(self, number: int) -> Block:
        if not self._can_seek:
            return super().block(number)
        offset, length = self._spans[number]
        with self._file.open("rb") as stream:
            stream.seek(offset)
            return self._parse(_Piece(offset, stream.read(length)))

    def _parse(self, piece: _Piece) -> Block:
        """By the fastest of three ways that takes the piece. The last defines what is valid."""
        return (
            _parse_regular(piece.data, self._dialect)
            or _parse_regular(_tidy(piece.data, self._dialect), self._dialect)
            or self._parse_by_line(piece)
        )

    def _parse_by_line(self, piece: _Piece) -> Block:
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


def _tidy(data: bytes, dialect: Dialect) -> bytes:
    """Remove comments, padding and words for polarity, which Arrow's reader does not take."""
    data = data.replace(b"\r", b"\n").lower()
    if b"#" in data or b"%" in data or b"//" in data:
        data = re.sub(rb"(#|%|//).*", b"", data)
    if dialect.delimiter == " ":
        data = data.replace(b"\t", b" ")
        while b"  " in data:
            data = data.replace(b"  ", b" ")
        data = data.replace(b"\n ", b"\n").lstrip(b" ")
    mark = dialect.delimiter.encode()
    data = (data + b"\n").replace(mark + b"\n", b"\n")
    if dialect.columns[3] == dialect.fields - 1:
        for word, value in WORDS.items():
            data = data.replace(mark + word.encode() + b"\n", mark + b"%d\n" % value)
    return data


def _parse_regular(data: bytes, dialect: Dialect) -> Block | None:
    """The events of lines that are all plain rows of numbers, or None."""
    import pyarrow as pa
    from pyarrow import csv

    names = [str(column) for column in range(dialect.fields)]
    wanted = [names[column] for column in dialect.columns]
    # Columns that are not converted could hide a comment mark.
    if dialect.fields > 4 and (b"#" in data or b"%" in data or b"//" in data):
        return None
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            csv.ParseOptions(delimiter=dialect.delimiter, quote_char=b'"' in data and '"'),
            csv.ConvertOptions(
                column_types=dict(zip(wanted, [pa.float64(), *[pa.float32()] * 3], strict=True)),
                include_columns=wanted,
                decimal_point=dialect.decimal,
                null_values=[],
            ),
        )
    except pa.ArrowInvalid:
        return None
    block = Block(*(column.to_numpy() for column in table.columns))
    finite = all(np.isfinite(column).all() for column in block[:3])
    return block if finite and ((block.p == 0) | (np.abs(block.p) == 1)).all() else None
