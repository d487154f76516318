"""Prophesee's RAW (EVT 2, 2.1 and 3) and DAT files. Both start with ``%`` lines."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evinv.errors import InputError
from evinv.io.formats.records import Records
from evinv.io.source import Block, ReadOptions, Source, Table, regroup, require

_HEADER_LINE = re.compile(rb"% [\t\x20-\x7e\x80-\xff]*\r?\n")
_LONGEST_HEADER = 1 << 16
_WORD_BYTES = {"2": 4, "2.1": 8, "3": 2}
_ADDRESSABLE = (2048, 2048)
# Old RAW headers give no geometry, but do name the sensor's generation.
_GENERATIONS = (
    (r"genx320", (320, 320)),
    (r"gen4|imx636|imx646", (720, 1280)),
    (r"gen3", (480, 640)),
    (r"gen1", (240, 304)),
)
_CHANGE_EVENT_TYPES = (0x00, 0x0C)


def open_prophesee(path: Path, options: ReadOptions) -> Source:
    with path.open("rb") as stream:
        head = stream.read(_LONGEST_HEADER)
    end = 0
    while line := _HEADER_LINE.match(head, end):
        end = line.end()
        if line[0].strip() == b"% end":
            break
    header = head[:end].decode("latin-1").lower()
    if version := re.search(r"% (?:format )?evt ?(\d)\.?(\d?)", header):
        return Raw(path, options, header, f"{version[1]}.{version[2]}".rstrip("0").rstrip("."))
    if len(head) >= end + 2 and head[end + 1] == 8:
        return Dat(path, options, header, head[end])
    raise InputError(
        f"{path}: the header, which ends at byte {end}, names no EVT encoding, and no DAT "
        "events follow it"
    )


def _geometry(header: str) -> tuple[int, int] | None:
    if pair := re.search(r"% geometry (\d+)x(\d+)", header):
        return int(pair[2]), int(pair[1])
    sides = [re.search(rf"\b{side}[ =](\d+)", header) for side in ("height", "width")]
    return (int(sides[0][1]), int(sides[1][1])) if sides[0] and sides[1] else None


class Dat(Table):
    format = "Prophesee DAT"

    def __init__(self, path: Path, options: ReadOptions, header: str, event_type: int) -> None:
        super().__init__(path, options)
        if event_type not in _CHANGE_EVENT_TYPES:
            raise self.error(f"it holds DAT events of type {event_type}, not brightness changes")
        self.size = _geometry(header)
        # Bits of x and of y.
        self._bits = (9, 8) if re.search(r"% version [01]\b", header) else (14, 14)
        self._records = Records(self, path, len(header) + 2, np.dtype(("<u4", 2)))
        self.row_count = self._records.count

    def rows(self, first: int, stop: int) -> Block:
        t, address = self._records.read(first, stop).T
        x_bits, y_bits = self._bits
        x, y = address & (1 << x_bits) - 1, address >> x_bits & (1 << y_bits) - 1
        return Block(t, x, y, address >> (x_bits + y_bits) & 0xF != 0)


class Raw(Source):
    def __init__(self, path: Path, options: ReadOptions, header: str, version: str) -> None:
        super().__init__(path, options)
        if version not in _WORD_BYTES:
            raise self.error(f"EVT {version} is not read; EVT 2, 2.1 and 3 are")
        self.format = f"Prophesee RAW (EVT {version})"
        self._path, self._version = path, version
        self._faery = require("faery", "prophesee", f"{path}: Prophesee RAW")
        Records(self, path, len(header), np.dtype(f"<u{_WORD_BYTES[version]}"))
        self.size = _geometry(header)
        plugin = re.search(r"% plugin_name (\S+)", header)
        if self.size is None and options.size is None and plugin:
            self.size = next((s for name, s in _GENERATIONS if re.search(name, plugin[1])), None)
            if self.size:
                self.note(
                    f"sensor size inferred to be {self.size[1]}x{self.size[0]} from the header's "
                    f"camera, {plugin[1]}; --size WxH overrides"
                )

    def blocks(self) -> Iterator[Block]:
        return regroup(self._packets())

    def _packets(self) -> Iterator[Block]:
        with self._faery.evt.Decoder(self._path, _ADDRESSABLE, f"evt{self._version}") as decoder:
            for packet in self.guarded(decoder):
                if "events" in packet:
                    yield Block(*(packet["events"][name] for name in ("t", "x", "y", "on")))
