"""AEDAT 4, as iniVation's DV software writes it."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from evinv.io.source import (
    STANDARD_GRAVITY,
    Block,
    Frames,
    Imu,
    ReadOptions,
    Source,
    Triggers,
    regroup,
    require,
)

_SIGNATURE_BYTES = 14
# The other kinds of trigger are the camera's own, such as the start of an exposure.
_RISING, _FALLING, _PULSE = 1, 2, 3


class Aedat4(Source):
    format = "AEDAT 4"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._path = path
        self._aedat = require("aedat", "aedat", f"{path}: AEDAT 4")
        self._packet_count = self._count_whole_packets()
        self._streams = streams = self._aedat.Decoder(path).id_to_stream()
        cameras = self._ids("events")
        if not cameras:
            kinds = sorted({stream["type"] for stream in streams.values()})
            raise self.error(f"it has no stream of events, only: {', '.join(kinds)}")
        names = {self._name(number): number for number in cameras}
        self._events = names[self.choose_stream(list(names))]
        self.size = (streams[self._events]["height"], streams[self._events]["width"])
        self._frame_reader: Iterator[tuple[int, Any]] = iter(())
        self._next_frame = 0

    def _count_whole_packets(self) -> int:
        """Follow the packets' lengths: the decoder takes a cut for the end, or stops at it."""
        length = self._path.stat().st_size
        with self._path.open("rb") as stream:
            stream.seek(_SIGNATURE_BYTES)
            header_bytes = int.from_bytes(stream.read(4), "little")
            position = _SIGNATURE_BYTES + 4 + header_bytes
            if position > length:
                raise self.error(f"truncated at byte {length}, inside the header")
            header = stream.read(header_bytes)
            table, self._origins = _table_position(header), _origins(header)
            count = 0
            while position < (table if table >= 0 else length):
                stream.seek(position + 4)
                end = position + 8 + int.from_bytes(stream.read(4), "little")
                if end > length:
                    self.damaged(f"truncated at byte {length}, in the packet at byte {position}")
                    break
                position, count = end, count + 1
        return count

    def _ids(self, kind: str) -> list[int]:
        return sorted(number for number, stream in self._streams.items() if stream["type"] == kind)

    def _origin(self, number: int) -> tuple[str, str]:
        return self._origins.get(str(number), ("", ""))

    def _name(self, number: int) -> str:
        return "/".join(filter(None, dict.fromkeys((str(number), *self._origin(number)))))

    def _companion(self, kind: str) -> int | None:
        """The stream of frames, IMU samples or triggers that belongs to the chosen camera."""
        camera, module = self._origin(self._events)
        # An accumulator draws the events, and passes on the name of their camera.
        ids = [
            n for n in self._ids(kind) if not re.search("(?i)accumul|visuali", self._origin(n)[1])
        ]
        if camera:
            ids = [number for number in ids if self._origin(number)[0] in (camera, "")]
        if len(self._ids("events")) > 1:
            named = [n for n in ids if camera and self._origin(n)[0] == camera]
            ids = named or [n for n in ids if module and self._origin(n)[1] == module]
        return max(ids, key=lambda number: self._origin(number)[1] == module, default=None)

    def _packets(self) -> Iterator[dict[str, Any]]:
        packets = zip(range(self._packet_count), self._aedat.Decoder(self._path), strict=False)
        return (packet for _, packet in self.guarded(packets))

    def blocks(self) -> Iterator[Block]:
        arrays = (p["events"] for p in self._packets() if p["stream_id"] == self._events)
        return regroup(Block(a["t"], a["x"], a["y"], a["on"]) for a in arrays)

    @cached_property
    def _side_data(self) -> dict[str, list[Any]]:
        """Frames' exposures, and packets of IMU samples and of triggers, from one pass."""
        found: dict[str, list[Any]] = {"frame": [], "imus": [], "triggers": []}
        kinds = {number: kind for kind in found if (number := self._companion(kind)) is not None}
        for packet in self._packets() if kinds else ():
            if kind := kinds.get(packet["stream_id"]):
                found[kind].append(_exposure(packet[kind]) if kind == "frame" else packet[kind])
        return found

    def triggers(self) -> Triggers | None:
        if not self._side_data["triggers"]:
            return None
        edges = np.concatenate(self._side_data["triggers"])
        edges = edges[np.isin(edges["source"], (_RISING, _FALLING, _PULSE))]
        return Triggers(edges["t"] / 1e6, edges["source"] != _FALLING, np.zeros(len(edges)))

    def frames(self) -> Frames | None:
        middles, lengths = np.array(self._side_data["frame"], np.float64).reshape(-1, 2).T / 1e6
        return Frames(middles, self._load_frame, lengths)

    def _load_frame(self, index: int) -> np.ndarray:
        if not 0 < self._next_frame <= index:
            stream = self._companion("frame")
            self._frame_reader = enumerate(p for p in self._packets() if p["stream_id"] == stream)
        self._next_frame = index + 1
        pixels = next(p for number, p in self._frame_reader if number == index)["frame"]["pixels"]
        return pixels[..., :3] if pixels.ndim == 3 else pixels

    def imu(self) -> Imu | None:
        if not self._side_data["imus"]:
            return None
        samples = np.concatenate(self._side_data["imus"])
        g, degrees = (
            np.stack([samples[f"{sensor}_{axis}"] for axis in "xyz"], 1).astype(np.float64)
            for sensor in ("accelerometer", "gyroscope")
        )
        return Imu(samples["t"] / 1e6, g * STANDARD_GRAVITY, np.radians(degrees))


def _exposure(frame: dict[str, Any]) -> tuple[float, float]:
    """Its middle and length. A frame's own timestamp is its start, or in old files the middle."""
    start, end = frame["exposure_begin_t"], frame["exposure_end_t"]
    return ((start + end) / 2, end - start) if 0 <= start <= frame["t"] <= end else (frame["t"], 0)


def _origins(header: bytes) -> dict[str, tuple[str, str]]:
    """The camera and the module that each stream comes from, by the header's XML."""
    description = re.search(rb"(?s)<dv\b.*</dv>", header)
    if description is None:
        return {}
    return {
        node.get("name", ""): (
            node.findtext("node/attr[@key='source']", ""),
            node.findtext("attr[@key='originalModuleName']", ""),
        )
        for node in ElementTree.fromstring(description[0]).iterfind("node/node")
    }


def _table_position(header: bytes) -> int:
    """Where the packets end, or -1 if unknown: the second field of a FlatBuffers table."""
    (table,) = struct.unpack_from("<I", header)
    fields = table - struct.unpack_from("<i", header, table)[0]
    length, _, _, field = struct.unpack_from("<4H", header, fields)
    return struct.unpack_from("<q", header, table + field)[0] if length >= 8 and field else -1
