"""Prophesee's RAW (EVT 2, 2.1 and 3) and DAT files. Both start with ``%`` lines."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evinv.errors import InputError
from evinv.io.formats import evt
from evinv.io.formats.records import Records
from evinv.io.repair import unwrapped_seconds
from evinv.io.source import BLOCK_EVENTS, Block, ReadOptions, Source, Table, Triggers

_HEADER_LINE = re.compile(rb"% [\t\x20-\x7e\x80-\xff]*\r?\n")
_LONGEST_HEADER = 1 << 16
_VGA, _HD = (480, 640), (720, 1280)
# Old RAW headers give only a system_ID, which stands for an encoding and a size.
_SYSTEMS = {
    **dict.fromkeys((21, 23, 25, 28, 29, 33, 34, 35, 41, 151, 153, 161, 162), ("2", _VGA)),
    **dict.fromkeys((26, 31, 39), ("2", _HD)),
    **dict.fromkeys((30, 46, 48, 49, 50), ("3", _HD)),
    40: ("3", _VGA),
}
# Others name the sensor or its plugin.
_GENERATIONS = (
    (r"genx320", (320, 320)),
    (r"imx6[34]7", (512, 640)),
    (r"gen4|imx6[34]6", _HD),
    (r"gen3", _VGA),
    (r"gen1", (240, 304)),
)
_CHANGE_EVENT_TYPES = (0x00, 0x0C)
_TRIGGER_TYPE = 0x0E
_DAT_EVENT_BYTES = 8


def _read_head(path: Path) -> tuple[bytes, int]:
    """The first bytes, and where the header ends among them."""
    with path.open("rb") as stream:
        head = stream.read(_LONGEST_HEADER)
    end = 0
    while line := _HEADER_LINE.match(head, end):
        end = line.end()
        if line[0].strip() == b"% end":
            break
    return head, end


def trigger_file(path: Path) -> Path | None:
    """Metavision converts a recording to ``NAME_cd.dat`` and ``NAME_trigger.dat``."""
    other = path.parent / re.sub(r"_[ct]d\.dat$", "_trigger.dat", path.name)
    return other if other.name != path.name and other.is_file() else None


def open_prophesee(path: Path, options: ReadOptions) -> Source:
    head, end = _read_head(path)
    header = head[:end].decode("latin-1").lower()
    encoding = _encoding(header)
    is_dat = encoding is None or re.search(r"% (data file containing|version \d\s)", header)
    if is_dat and len(head) >= end + 2 and head[end + 1] == _DAT_EVENT_BYTES:
        return Dat(path, options, header, head[end])
    if encoding is None:
        raise InputError(
            f"{path}: the header, which ends at byte {end}, names no EVT encoding or known "
            "system_ID, and no DAT events follow it"
        )
    return Raw(path, options, header, encoding)


def _system(header: str) -> tuple[str | None, tuple[int, int] | None]:
    number = re.search(r"% system_id (\d{1,9})", header)
    return _SYSTEMS.get(int(number[1]) if number else 0, (None, None))


def _encoding(header: str) -> str | None:
    for key in ("format evt ?", "evt ?"):
        if version := re.search(rf"% {key}(\d)\.?([1-9])?", header):
            return ".".join(filter(None, version.groups()))
    return _system(header)[0]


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
            raise self.no_events(
                f"it holds DAT events of type {event_type}, not brightness changes"
            )
        self._path, self.size = path, _geometry(header)
        # Bits of x and of y.
        self._bits = (9, 8) if re.search(r"% version [01]\b", header) else (14, 14)
        self._records = Records(self, path, len(header) + 2, np.dtype(("<u4", 2)))
        self.row_count = self._records.count

    def rows(self, first: int, stop: int) -> Block:
        t, address = self._records.read(first, stop).T
        x_bits, y_bits = self._bits
        x, y = address & (1 << x_bits) - 1, address >> x_bits & (1 << y_bits) - 1
        return Block(t, x, y, address >> (x_bits + y_bits) & 0xF != 0)

    def triggers(self) -> Triggers | None:
        """From the top of their second word: the channel in 6 bits, 22 unused, the edge in 4."""
        if (path := trigger_file(self._path)) is None:
            return None
        head, end = _read_head(path)
        if head[end : end + 2] != bytes([_TRIGGER_TYPE, _DAT_EVENT_BYTES]):
            raise self.error(f"{path.name} is no DAT file of triggers")
        records = Records(self, path, end + 2, np.dtype(("<u4", 2)))
        if not records.count:
            return None
        t, bits = records.read(0, records.count).T
        return Triggers(unwrapped_seconds(self, t), bits & 0xF != 0, bits >> 26)


class Raw(Source):
    can_seek = True

    def __init__(self, path: Path, options: ReadOptions, header: str, encoding: str) -> None:
        super().__init__(path, options)
        if encoding not in evt.WORD_BYTES:
            raise self.error(f"EVT {encoding} is not read; EVT 2, 2.1 and 3 are")
        self.format = f"Prophesee RAW (EVT {encoding})"
        self._word_bytes = evt.WORD_BYTES[encoding]
        self._words = Records(self, path, len(header), np.dtype((np.uint8, self._word_bytes)))
        if encoding == "2.1" and self._has_swapped_halves(header):
            encoding = "2.1 legacy"
        self._decoder = evt.Decoder(encoding, path.stat().st_size)
        # The first word of each block that has been reached, and the decoder's state there.
        self._origins = {0: (0, evt.State())}
        self._edges: list[Block] = []
        self.size = _geometry(header) or _system(header)[1]
        if self.size is None and options.size is None:
            self._infer_size(header)

    def _has_swapped_halves(self, header: str) -> bool:
        if stated := re.search(r"endianness[ =](\w+)", header):
            return stated[1] == "legacy"
        halves = self._words.read(0, BLOCK_EVENTS).view("<u4")
        is_time = (halves >> 28 == evt.TIME_HIGH) & (halves[:, ::-1] == 0)
        self.note("the header gives no endianness; it was told from the words of time")
        return bool(is_time[:, 0].sum() >= is_time[:, 1].sum())

    def _infer_size(self, header: str) -> None:
        for camera in re.findall(r"% (?:sensor|plugin)_name (\S+)", header):
            for name, (height, width) in _GENERATIONS:
                if re.search(name, camera):
                    self.size = (height, width)
                    self.note(
                        f"sensor size inferred to be {width}x{height} from the header's camera, "
                        f"{camera}; --size WxH overrides"
                    )
                    return

    def block(self, number: int) -> Block:
        first, state = self._origins[number]
        data = self._words.read(first, first + BLOCK_EVENTS).ravel()
        if not len(data):
            raise self.error("the file became shorter while it was being read")
        edges = None if number + 1 in self._origins else self._edges
        block, used, state = self._decoder.block(data, state, edges)
        self._origins[number + 1] = (first + used // self._word_bytes, state)
        return block

    def blocks(self) -> Iterator[Block]:
        number = 0
        while self._origins[number][0] < self._words.count:
            yield self.block(number)
            number += 1
        if number and self._origins[number][1] == evt.State():
            raise self.error(f"none of its words gives a time, as those of {self.format} do")

    def triggers(self) -> Triggers:
        while self._origins[number := len(self._origins) - 1][0] < self._words.count:
            self.block(number)
        edges = Block.join(self._edges)
        return Triggers(edges.t / 1e6, edges.p, edges.x)
