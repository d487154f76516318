"""Event Stream (``.es``) files of DVS and ATIS cameras."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from pathlib import Path

from evinv.io.source import Block, ReadOptions, Source, regroup, require

# Signature, major version, two more version bytes, event type, width, height.
_HEADER = struct.Struct("<12sB2xBHH")
_DVS, _ATIS = 1, 2
_TAIL_BYTES = 1 << 16


class EventStream(Source):
    format = "Event Stream"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._path = path
        with path.open("rb") as stream:
            head = stream.read(_HEADER.size)
        if len(head) < _HEADER.size:
            raise self.error(f"truncated at byte {len(head)}, inside the header")
        _, major, self._kind, width, self._height = _HEADER.unpack(head)
        if major != 2 or self._kind not in (_DVS, _ATIS):
            raise self.error(
                f"it is of version {major} and event type {self._kind}; only DVS and ATIS "
                "events of version 2 are read"
            )
        self.size = (self._height, width)
        self._faery = require("faery", "prophesee", f"{path}: Event Stream")

    def blocks(self) -> Iterator[Block]:
        return regroup(self._packets())

    def _packets(self) -> Iterator[Block]:
        last_address = b""
        with self._faery.es.Decoder(self._path, 0) as decoder:
            for events in self.guarded(decoder):
                if len(events):
                    last_address = struct.pack("<HH", events["x"][-1], events["y"][-1])
                if self._kind == _ATIS:
                    events = events[~events["exposure"]]
                polarity = events["polarity" if self._kind == _ATIS else "on"]
                # The format counts rows from the bottom.
                yield Block(events["t"], events["x"], self._height - 1 - events["y"], polarity)
        self._check_end(last_address)

    def _check_end(self, last_address: bytes) -> None:
        """The decoder passes over half an event. Only time markers may follow the last one."""
        length = self._path.stat().st_size
        with self._path.open("rb") as stream:
            stream.seek(max(_HEADER.size, length - _TAIL_BYTES))
            tail = stream.read().rstrip(b"\xfc\xfd\xfe\xff")
        if tail and not (last_address and tail.endswith(last_address)):
            self.damaged(f"truncated at byte {length}, inside an event")
