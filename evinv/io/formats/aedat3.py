"""AEDAT 3.1: a header of text, and then cAER's packets one after the other."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evinv.io.formats.aedat2 import chip_size
from evinv.io.formats.caer import HEADER, Caer, Header, Packet
from evinv.io.source import ReadOptions

_END_OF_HEADER = re.compile(rb"#!END-HEADER\r?\n")
_LONGEST_HEADER = 1 << 20


class Aedat3(Caer):
    format = "AEDAT 3.1"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._path = path
        with path.open("rb") as stream:
            head = stream.read(_LONGEST_HEADER)
        if head[9:12] != b"3.1":
            raise self.error(f"AEDAT {head[9:12].decode('latin-1')} is not read; 3.1 is")
        if not (end := _END_OF_HEADER.search(head)):
            raise self.error(f"truncated at byte {len(head)}, inside the header")
        self._start, header = end.end(), head[: end.end()].decode("latin-1")
        if (form := re.search(r"#Format: *(\S+)", header)) and form[1] != "RAW":
            raise self.error(f"its format is {form[1]}, and only RAW is read")
        cameras = ["/".join(pair) for pair in re.findall(r"#Source (\d+): *(\S+)", header)]
        name = self.choose_stream(cameras) if cameras else ""
        self._camera = int(name.split("/")[0]) if len(cameras) > 1 else None
        # A file that was made from another names the camera as a former source.
        self.size = chip_size(name) or chip_size(" ".join(re.findall(r"#-Source.*", header)))

    def _packets(self, kind: int) -> Iterator[Packet]:
        position, length = self._start, self._path.stat().st_size
        with self._path.open("rb") as stream:
            while position < length:
                stream.seek(position)
                header = Header(*HEADER.unpack(stream.read(HEADER.size).ljust(HEADER.size, b"\0")))
                start = position + HEADER.size
                end = start + header.record_bytes * header.capacity
                if end > length:
                    self.damaged(f"truncated at byte {length}, in the packet at byte {position}")
                    whole = max(length - start, 0) // max(header.record_bytes, 1)
                    header = header._replace(records=min(header.records, whole))
                elif header.is_broken:
                    self.damaged(f"the packet at byte {position} has a broken header")
                    return
                if header.kind == kind and self._camera in (None, header.camera) and header.records:
                    yield Packet(header, start)
                position = end

    def _bytes(self, place: int, offset: int, count: int) -> np.ndarray:
        return np.fromfile(self._path, np.uint8, count, offset=place + offset)
