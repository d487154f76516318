"""AEDAT 1 and 2, as jAER writes them for DVS128 and DAVIS cameras, and as v2e does."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evinv.io.formats.records import Records
from evinv.io.repair import unwrapped_seconds
from evinv.io.source import (
    BLOCK_EVENTS,
    STANDARD_GRAVITY,
    Block,
    Frames,
    Imu,
    ReadOptions,
    Source,
    Triggers,
)

_HEADER_LINE = re.compile(rb"#[^\x00-\x08\n]*\n")
_LONGEST_HEADER = 1 << 23
_CHIPS = (
    (r"dvs128|tmpdiff128", (128, 128)),
    (r"davis240|sbret[12]", (180, 240)),
    (r"davis346", (260, 346)),
    (r"davis640|dvs640", (480, 640)),
    (r"davis208", (192, 208)),
    (r"davis128", (128, 128)),
)
# Bits 31, 11 and 10 of a DAVIS address say what the record is.
_KIND = 0x80000C00
_RESET_READ, _SIGNAL_READ, _IMU_SAMPLE = 0x80000000, 0x80000400, 0x80000C00
_IMU_CHANNELS = 7
# A DAVIS's external input: in old files, and then as a falling edge, a rising one and a pulse.
_INPUTS = (0x400, 0x402, 0x403, 0x404)
_FALLING = _INPUTS[1]
_DVS128_SYNC = 0x8000
_RECORDS = {
    "1.0": np.dtype([("address", ">u2"), ("t", ">i4")]),
    "2.0": np.dtype([("address", ">u4"), ("t", ">i4")]),
}
# For each family of chips: the lowest bit and the mask of x, and those of y.
_FIELDS = {
    "DVS128": (1, 0x7F, 8, 0x7F),
    "DAVIS": (12, 0x3FF, 22, 0x1FF),
    "DVS640": (1, 0x3FF, 11, 0x3FF),
}


def chip_size(name: str) -> tuple[int, int] | None:
    return next((size for chip, size in _CHIPS if re.search(chip, name.lower())), None)


def _header_end(head: bytes) -> int:
    end = 0
    while line := _HEADER_LINE.match(head, end):
        end = line.end()
        if line[0].lower().startswith(b"#end of ascii header"):
            break
    return end


def looks_like_aedat1(head: bytes) -> bool:
    """Version 1 needs no header. In other data, these bytes would not be times that rise."""
    body = head[_header_end(head) :] if re.match(rb"#[ -~]{8}", head) else head
    steps = np.diff(np.frombuffer(body, _RECORDS["1.0"], len(body) // 6)["t"].astype(np.int64))
    is_small = (steps > -1000) & (steps < 200_000)
    return bool(len(steps) >= 8 and steps.any() and is_small.mean() > 0.95)


class Aedat2(Source):
    can_seek = True

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        with path.open("rb") as stream:
            head = stream.read(_LONGEST_HEADER)
        is_signed = head.startswith(b"#!AER-DAT")
        version = head[9:12].decode("latin-1") if is_signed else "1.0"
        if version not in _RECORDS:
            raise self.error(f"AEDAT {version} is not read; versions 1, 2, 3.1 and 4 are")
        self.format = f"AEDAT {version[0]}"
        end = _header_end(head) if re.match(rb"#[ -~]{8}", head) else 0
        self._header = head[:end].decode("latin-1")
        self._records = Records(self, path, end, _RECORDS[version])
        self._identify_chip()

    def _identify_chip(self) -> None:
        is_v2e = "v2e" in self._header
        if named := re.search(r"# ?AEChip: *(\S+)", self._header):
            chip, size = named[1].lower(), chip_size(named[1])
            if size is None and "davis" not in chip:
                raise self.error(f"the addresses of chip {named[1]} are not known")
            is_dvs128 = re.search(_CHIPS[0][0], chip)
            self._family = "DVS128" if is_dvs128 else "DVS640" if "dvs640" in chip else "DAVIS"
        else:
            self._family = self._family_of_addresses(is_v2e)
            size = chip_size(self._family)
            message = f"the header names no chip; the addresses are those of a {self._family}"
            self.note(message, warn=not is_v2e)
        size = size or self.options.size or (self._size_of_v2e() if is_v2e else None)
        if size is None:
            raise self.error("the header does not tell the sensor's size; give --size WxH")
        self.size = self._chip_size = size

    def _family_of_addresses(self, is_v2e: bool) -> str:
        address = self._addresses(0)[0]
        if not is_v2e and not (address > 0xFFFF).any():
            return "DVS128"
        # A DAVIS leaves the ten lowest bits of an event empty.
        return "DVS640" if (address < 1 << 21).all() and (address & 0x3FF).any() else "DAVIS"

    def _size_of_v2e(self) -> tuple[int, int]:
        """v2e writes a DAVIS346 or a DAVIS240, and does not say which."""
        for number in self._numbers():
            address = self._addresses(number)[0]
            if (address >> 12 & 0x3FF).max() >= 240 or (address >> 22).max() >= 180:
                return 260, 346
        self.note("sensor size inferred to be 240x180 from the events; --size WxH overrides", True)
        return 180, 240

    def _addresses(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        records = self._records.read(number * BLOCK_EVENTS, (number + 1) * BLOCK_EVENTS)
        return records["address"].astype(np.int64), records["t"].astype(np.int64)

    def _numbers(self) -> range:
        return range(-(-self._records.count // BLOCK_EVENTS))

    def _pixels(self, address: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Addresses count from the corner opposite to an image's origin."""
        height, width = self._chip_size
        x_shift, x_mask, y_shift, y_mask = _FIELDS[self._family]
        return width - 1 - (address >> x_shift & x_mask), height - 1 - (address >> y_shift & y_mask)

    def block(self, number: int) -> Block:
        address, t = self._addresses(number)
        if self._family == "DAVIS":
            is_event, on = address & 0x80000400 == 0, address & 0x800 != 0
        elif self._family == "DVS640":
            is_event, on = address < 1 << 21, address & 1 == 1
        else:
            is_event, on = address & _DVS128_SYNC == 0, address & 1 == 0
        return Block(t, *self._pixels(address), on).take(is_event)

    def blocks(self) -> Iterator[Block]:
        return map(self.block, self._numbers())

    def triggers(self) -> Triggers | None:
        # v2e has no inputs, and marks noise with the same bit.
        if "v2e" in self._header or self._family == "DVS640":
            return None
        found = [np.empty((2, 0), np.int64)]
        for number in self._numbers():
            address, t = self._addresses(number)
            is_davis = self._family == "DAVIS"
            rows = np.isin(address, _INPUTS) if is_davis else address & _DVS128_SYNC != 0
            found.append(np.stack([address[rows], t[rows]]))
        address, t = np.concatenate(found, 1)
        if not len(t):
            return None
        return Triggers(unwrapped_seconds(self, t), address != _FALLING, np.zeros_like(t))

    def _samples(self, kind: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Row, address and timestamp of the records of one kind, block by block."""
        for number in self._numbers() if self._family == "DAVIS" else ():
            address, t = self._addresses(number)
            rows = np.flatnonzero(address & _KIND == kind)
            yield rows + number * BLOCK_EVENTS, address[rows], t[rows]

    def frames(self) -> Frames | None:
        """A frame is each pixel's reset level minus its level after the exposure."""
        height, width = self._chip_size
        marks: dict[int, list[tuple[int, int]]] = {_RESET_READ: [], _SIGNAL_READ: []}
        first_pixel = None
        for kind, found in marks.items():
            for rows, address, t in self._samples(kind):
                pixel = address >> 12 & 0x7FFFF
                if first_pixel is None and len(pixel):
                    # Read-out starts in a corner, even if the recording starts mid-frame.
                    x, y = self._pixels(address)
                    corners = np.flatnonzero(
                        np.isin(x, (0, width - 1)) & np.isin(y, (0, height - 1))
                    )
                    first_pixel = pixel[corners[0]] if len(corners) else None
                hit = pixel == first_pixel
                found += zip(rows[hit].tolist(), t[hit].tolist(), strict=True)
            if not found:
                return None
        signals = marks[_SIGNAL_READ]
        resets = marks[_RESET_READ]
        later = np.searchsorted([row for row, _ in signals], [row for row, _ in resets])
        pairs = [
            (reset, signals[k]) for reset, k in zip(resets, later, strict=True) if k < len(signals)
        ]
        if not pairs:
            return None
        starts, ends = (
            unwrapped_seconds(self, np.array([pair[k][1] for pair in pairs])) for k in (0, 1)
        )

        def load(index: int) -> np.ndarray:
            (reset, _), (signal, _) = pairs[index]
            levels = self._read_out(_RESET_READ, reset) - self._read_out(_SIGNAL_READ, signal)
            return (levels.clip(0, 1023) << 6).astype(np.uint16)

        return Frames((starts + ends) / 2, load, ends - starts)

    def _read_out(self, kind: int, row: int) -> np.ndarray:
        """One pass of the converter over the pixels, which starts at a row of the file."""
        height, width = self._chip_size
        levels, missing = np.zeros((height, width), np.int64), height * width
        while missing and row < self._records.count:
            address = self._records.read(row, row + BLOCK_EVENTS)["address"].astype(np.int64)
            address = address[address & _KIND == kind][:missing]
            x, y = self._pixels(address)
            inside = (x >= 0) & (y >= 0)
            # Unlike events, frame samples count columns from the left.
            levels[y[inside], width - 1 - x[inside]] = address[inside] & 0x3FF
            row, missing = row + BLOCK_EVENTS, missing - len(address)
        return levels

    def imu(self) -> Imu | None:
        samples = list(self._samples(_IMU_SAMPLE))
        if not samples:
            return None
        _, address, t = map(np.concatenate, zip(*samples, strict=True))
        channel = address >> 28 & 7
        rows = np.flatnonzero(channel[: max(len(channel) - _IMU_CHANNELS + 1, 0)] == 0)
        rows = rows[:, None] + np.arange(_IMU_CHANNELS)
        rows = rows[(channel[rows] == np.arange(_IMU_CHANNELS)).all(1)]
        if not len(rows):
            return None
        values = (address[rows] >> 12 & 0xFFFF).astype(np.uint16).view(np.int16) / 32768
        g = self._full_scale("Accel", unit=2, default=8)
        degrees = self._full_scale("Gyro", unit=250, default=1000)
        return Imu(
            unwrapped_seconds(self, t[rows[:, 0]]),
            values[:, :3] * g * STANDARD_GRAVITY,
            values[:, 4:] * math.radians(degrees),
        )

    def _full_scale(self, sensor: str, unit: int, default: int) -> int:
        """The range of the accelerometer in g, or of the gyroscope in degrees a second."""
        setting = re.search(rf'(?i)imu\.?{sensor}\w*Scale" value="(\w+)"', self._header)
        digits = re.search(r"\d+", setting[1]) if setting else None
        if setting and digits:
            # Older headers give the register's value, and newer ones spell the range out.
            return unit << min(int(digits[0]), 3) if setting[1].isdigit() else int(digits[0])
        self.note(f"the header gives no IMU range ({sensor}); assumed jAER's {default}", warn=True)
        return default
