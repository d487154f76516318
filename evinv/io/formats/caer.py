"""cAER's packets of events, frames, IMU samples and triggers, in whatever container."""

from __future__ import annotations

import math
import struct
from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evinv.io.limits import check_sensor_size
from evinv.io.source import STANDARD_GRAVITY, Block, Frames, Imu, Source, Triggers, regroup

SPECIAL, POLARITY, FRAME, IMU = range(4)
HEADER = struct.Struct("<2H6I")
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
# The types of special event for each external input: a rising edge, a falling one, and a pulse.
_INPUTS = np.array([[2, 3, 4], [6, 7, 8], [9, 10, 11]])


class Header(NamedTuple):
    kind: int
    camera: int
    record_bytes: int
    time_at: int
    overflows: int
    capacity: int
    records: int
    valid: int

    @property
    def is_broken(self) -> bool:
        size = self.record_bytes
        return self.records > self.capacity or size < 8 or (self.kind == POLARITY and size != 8)

    @property
    def epoch(self) -> int:
        """Microseconds to add to the packet's times."""
        return self.overflows << 31


class Packet(NamedTuple):
    header: Header
    place: int  # Where the container has its records.


def polarity_events(records: np.ndarray) -> Block:
    """From the top: x 15 bits, y 15, polarity, and whether the event is valid."""
    bits = records["bits"]
    return Block(records["t"].astype(np.int64), bits >> 17, bits >> 2 & 0x7FFF, bits & 2 != 0)


class Caer(Source):
    """Subclasses list a container's packets, and fetch their bytes."""

    @abstractmethod
    def _packets(self, kind: int) -> Iterator[Packet]:
        """Those of one kind that have records."""

    @abstractmethod
    def _bytes(self, place: int, offset: int, count: int) -> np.ndarray: ...

    def _records(self, packet: Packet, fields: np.dtype) -> np.ndarray:
        """The valid records of a packet, with times that run on through overflows."""
        header = packet.header
        data = self._bytes(packet.place, 0, header.records * header.record_bytes)
        records = np.ndarray(header.records, fields, data, strides=header.record_bytes)
        widened = [(name, "i8" if name == "t" else fields[name]) for name in fields.names or ()]
        records = records[records["bits"] & 1 == 1].astype(widened)
        records["t"] += header.epoch
        return records

    def _all_records(self, kind: int, fields: np.dtype) -> np.ndarray:
        found = [self._records(packet, fields) for packet in self._packets(kind)]
        return np.concatenate(found) if found else np.empty(0, fields)

    def blocks(self) -> Iterator[Block]:
        packets = self._packets(POLARITY)
        return regroup(polarity_events(self._records(each, POLARITY_EVENT)) for each in packets)

    def imu(self) -> Imu | None:
        if not len(samples := self._all_records(IMU, _IMU_SAMPLE)):
            return None
        g, degrees = (samples[name].astype(np.float64) for name in ("g", "degrees"))
        return Imu(samples["t"] / 1e6, g * STANDARD_GRAVITY, np.radians(degrees))

    def triggers(self) -> Triggers:
        special = self._all_records(SPECIAL, POLARITY_EVENT)
        rows, channel, edge = np.nonzero((special["bits"] >> 1 & 0x7F)[:, None, None] == _INPUTS)
        return Triggers(special["t"][rows] / 1e6, edge != 1, channel)

    def frames(self) -> Frames | None:
        found, exposures = [], []
        for header, place in self._packets(FRAME):
            for offset in range(0, header.records * header.record_bytes, header.record_bytes):
                (head,) = self._bytes(place, offset, _FRAME_HEAD.itemsize).copy().view(_FRAME_HEAD)
                if head["bits"] & 1:
                    found.append((place, offset + _FRAME_HEAD.itemsize, head))
                    exposures.append(head["exposure"].astype(np.float64) + header.epoch)

        def load(index: int) -> np.ndarray:
            place, offset, head = found[index]
            height, width = check_sensor_size(head["size"][::-1], self.name)
            shape = (height, width, int(head["bits"]) >> 1 & 7)
            pixels = self._bytes(place, offset, 2 * math.prod(shape)).view("<u2")
            return pixels.reshape(shape)[..., :3]

        starts, ends = np.reshape(exposures, (-1, 2)).T
        return Frames((starts + ends) / 2e6, load, (ends - starts) / 1e6)
