"""AEDAT 3.1, as cAER writes it: packets of events, frames or IMU samples."""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evinv.io.formats.aedat2 import chip_size
from evinv.io.limits import check_sensor_size
from evinv.io.source import STANDARD_GRAVITY, Block, Frames, Imu, ReadOptions, Source, regroup

_END_OF_HEADER = re.compile(rb"#!END-HEADER\r?\n")
_LONGEST_HEADER = 1 << 20
_POLARITY, _FRAME, _IMU = 1, 2, 3
# Type, camera, bytes a record, place of the time, overflows, capacity, records, valid records.
_PACKET = struct.Struct("<2H6I")
POLARITY_EVENT = np.dtype([("bits", "<u4"), ("t", "<i4")])
_IMU_SAMPLE = np.dtype([("bits", "<u4"), ("t", "<i4"), ("g", "<f4", 3), ("degrees", "<f4", 3)])
_FRAME_HEAD = np.dtype(
    [
        ("bits", "<u4"),
        ("read_out", "<i4", 2),
        ("exposure", "<i4", 2),
        ("size", "<u4", 2),
        ("at", "<i4", 2),
    ]
)


class _Packet(NamedTuple):
    offset: int  # Of its first record.
    record_bytes: int
    records: int
    epoch: int  # Microseconds to add to its times.


def polarity_events(records: np.ndarray) -> Block:
    """From the top: x 15 bits, y 15, polarity, and whether the event is valid."""
    bits = records["bits"]
    return Block(records["t"].astype(np.int64), bits >> 17, bits >> 2 & 0x7FFF, bits & 2 != 0)


class Aedat3(Source):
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

    def _packets(self, wanted: int) -> Iterator[_Packet]:
        position, length = self._start, self._path.stat().st_size
        with self._path.open("rb") as stream:
            while position < length:
                stream.seek(position)
                head = stream.read(_PACKET.size).ljust(_PACKET.size, b"\0")
                kind, camera, size, _, overflows, capacity, count, _ = _PACKET.unpack(head)
                start, end = position + _PACKET.size, position + _PACKET.size + size * capacity
                if end > length:
                    self.damaged(f"truncated at byte {length}, in the packet at byte {position}")
                    count = min(count, max(length - start, 0) // max(size, 1))
                elif count > capacity or size < 8 or (kind == _POLARITY and size != 8):
                    self.damaged(f"the packet at byte {position} has a broken header")
                    return
                if kind == wanted and self._camera in (None, camera) and count:
                    yield _Packet(start, size, count, overflows << 31)
                position = end

    def _records(self, packet: _Packet, fields: np.dtype) -> np.ndarray:
        """The valid records of a packet."""
        data = np.fromfile(
            self._path, np.uint8, packet.records * packet.record_bytes, offset=packet.offset
        )
        records = np.ndarray(packet.records, fields, data, strides=packet.record_bytes)
        return records[records["bits"] & 1 == 1]

    def blocks(self) -> Iterator[Block]:
        return regroup(map(self._events, self._packets(_POLARITY)))

    def _events(self, packet: _Packet) -> Block:
        block = polarity_events(self._records(packet, POLARITY_EVENT))
        return block._replace(t=block.t + packet.epoch)

    def imu(self) -> Imu | None:
        packets = [(p.epoch, self._records(p, _IMU_SAMPLE)) for p in self._packets(_IMU)]
        if not packets:
            return None
        t = np.concatenate([samples["t"].astype(np.int64) + epoch for epoch, samples in packets])
        samples = np.concatenate([samples for _, samples in packets])
        g, degrees = (samples[name].astype(np.float64) for name in ("g", "degrees"))
        return Imu(t / 1e6, g * STANDARD_GRAVITY, np.radians(degrees))

    def frames(self) -> Frames | None:
        found = []
        for packet in self._packets(_FRAME):
            for number in range(packet.records):
                offset = packet.offset + number * packet.record_bytes
                (head,) = np.fromfile(self._path, _FRAME_HEAD, 1, offset=offset)
                if head["bits"] & 1:
                    found.append((packet.epoch + head["exposure"].mean(), offset, head))

        def load(index: int) -> np.ndarray:
            _, offset, head = found[index]
            height, width = check_sensor_size(head["size"][::-1], self.name)
            shape = (height, width, int(head["bits"]) >> 1 & 7)
            offset += _FRAME_HEAD.itemsize
            pixels = np.fromfile(self._path, "<u2", math.prod(shape), offset=offset)
            return pixels.reshape(shape)[..., :3]

        middles = np.array([middle for middle, _, _ in found], np.float64)
        lengths = np.array([np.diff(head["exposure"])[0] for _, _, head in found], np.float64)
        return Frames(middles / 1e6, load, lengths / 1e6)
