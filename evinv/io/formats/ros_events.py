"""Events from serialised ROS 1 and ROS 2 messages.

They are read from the bytes, which is far faster than deserialising, and needs no definitions.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from evinv.io.formats import evt
from evinv.io.formats.caer import POLARITY_EVENT, polarity_events
from evinv.io.source import BLOCK_EVENTS, Block

# Lists of events. These packages define the same message.
ARRAY_TYPES = tuple(
    f"{package}/msg/EventArray"
    for package in ("dvs_msgs", "prophesee_event_msgs", "dv_ros_msgs", "dv_ros2_msgs")
)
# Encoded bytes, under the message's present and former name.
PACKET_TYPES = ("event_camera_msgs/msg/EventPacket", "event_array_msgs/msg/EventArray")
_ROS1_EVENT = np.dtype([("x", "<u2"), ("y", "<u2"), ("s", "<u4"), ("ns", "<u4"), ("p", "u1")])
_ROS2_EVENT = np.dtype(
    [("x", "u2"), ("y", "u2"), ("gap", "V2"), ("s", "u4"), ("ns", "u4"), ("p", "u1"), ("end", "V1")]
)
# libcaer_cmp is EVT 3 with columns for rows, and with other numbers for the types of word.
_AS_EVT3 = np.array(
    [evt.TIME_HIGH, evt.TIME_LOW, evt.ADDR_Y, evt.ADDR_X, evt.VECT_BASE_X, evt.VECT_8, *[15] * 10],
    np.uint16,
)


class Message(NamedTuple):
    stamp: int  # Nanoseconds on ROS's clock.
    size: tuple[int, int]
    encoding: str  # Empty for a list of events.
    time_base: int
    data: Block | bytes


class Cursor:
    """Reads a message's fields. ROS 1 packs them, and ROS 2 aligns each to its size."""

    def __init__(self, message: bytes, is_ros2: bool) -> None:
        self.is_ros2 = is_ros2
        self.order: Literal["<", ">"] = ">" if is_ros2 and message[1] == 0 else "<"
        # The first four bytes are a number in ROS 1, and name the byte order in ROS 2.
        self.body, self.position = memoryview(message)[4:], 0

    def number(self, kind: str) -> int:
        size = struct.calcsize("<" + kind)
        start = self.position + (-self.position % size if self.is_ros2 else 0)
        self.position = start + size
        return struct.unpack_from(self.order + kind, self.body, start)[0]

    def sized(self) -> bytes:
        length = self.number("I")
        self.position += length
        if self.position > len(self.body):
            raise ValueError(f"a field of {length} bytes runs past the end of its message")
        return bytes(self.body[self.position - length : self.position])

    def header(self) -> int:
        """Pass a standard header, and return its stamp in nanoseconds."""
        stamp = self.number("I") * 10**9 + self.number("I")
        self.sized()
        return stamp


def unpack(message: bytes, kind: str, is_ros2: bool) -> Message:
    cursor = Cursor(message, is_ros2)
    stamp, size = cursor.header(), (cursor.number("I"), cursor.number("I"))
    if kind in ARRAY_TYPES:
        return Message(stamp, size, "", 0, _listed_events(cursor))
    _, time_base = cursor.number("Q"), cursor.number("Q")
    encoding = cursor.sized().rstrip(b"\0").decode("latin-1")
    if cursor.number("B"):
        raise ValueError("big-endian packets are not read")
    return Message(stamp, size, encoding, time_base, cursor.sized())


def _listed_events(cursor: Cursor) -> Block:
    count = cursor.number("I")
    if not cursor.is_ros2:
        events = np.frombuffer(cursor.body, _ROS1_EVENT, count, cursor.position)
    else:
        # After the first event, x and y move up into the padding that follows the polarity before.
        # Moving the first's likewise gives all one stride.
        data = bytearray(2) + cursor.body[cursor.position :] + bytes(1)
        data[:4] = data[2:6]
        events = np.frombuffer(data, _ROS2_EVENT.newbyteorder(cursor.order), count)
    t = events["s"].astype(np.int64) * 10**9 + events["ns"]
    return Block(t, events["x"], events["y"], events["p"] != 0)


def _mono(message: Message, data: bytes) -> Block:
    """From the top: polarity, y 15 bits, x 16, and 32 of nanoseconds."""
    t, bits = np.frombuffer(data, "<u4").reshape(-1, 2).T
    t = t.astype(np.int64) + message.time_base
    return Block(t, bits & 0xFFFF, bits >> 16 & 0x7FFF, bits >> 31 != 0)


def _libcaer(message: Message, data: bytes) -> Block:
    block = polarity_events(np.frombuffer(data, POLARITY_EVENT))
    wraps = np.cumsum(np.diff(block.t, prepend=0) < -(1 << 30))
    return block._replace(t=(block.t + (wraps << 31)) * 1000 + message.time_base)


def _libcaer_cmp(
    message: Message, data: bytes, decoder: evt.Decoder, state: evt.State
) -> tuple[Block, evt.State]:
    words = np.frombuffer(data, "<u2")
    words = _AS_EVT3[words >> 12] << 12 | words & 0xFFF
    # Its TIME_HIGH leaves the low bits as they are, so each is followed by the last TIME_LOW.
    highs, lows = (np.flatnonzero(words >> 12 == kind) for kind in (evt.TIME_HIGH, evt.TIME_LOW))
    last_lows = np.append(evt.TIME_LOW << 12, words[lows])[np.searchsorted(lows, highs)]
    words = np.insert(words, highs + 1, last_lows).astype("<u2")
    blocks, state = decoder.decode(words.view(np.uint8), state._replace(high=0, low=0))
    t, y, x, p = Block.join(blocks)
    return Block(t.astype(np.int64) * 1000 + message.time_base, x, y, p), state


def decode(messages: Iterable[Message], stored_bytes: int, edges: list[Block]) -> Iterator[Block]:
    """A topic's events, with times in nanoseconds. Those of EVT 3 are on the sensor's clock.

    Triggers are added to ``edges``, with their channels as ``x``.
    """
    decoder, state, pending = evt.Decoder("3", stored_bytes), evt.State(), bytearray()

    def flush() -> Iterator[Block]:
        nonlocal state
        whole = len(pending) // 2 * 2
        found: list[Block] = []
        blocks, state = decoder.decode(np.frombuffer(pending[:whole], np.uint8), state, found)
        edges.extend(block._replace(t=block.t * 1000) for block in found)
        del pending[:whole]
        return (block._replace(t=block.t * 1000) for block in blocks)

    for message in messages:
        if isinstance(data := message.data, Block):
            yield data
        elif message.encoding == "evt3":
            # A packet may hold only a few words, too few to be worth a call.
            pending += data
            if len(pending) >= 2 * BLOCK_EVENTS:
                yield from flush()
        elif message.encoding == "libcaer_cmp":
            block, state = _libcaer_cmp(message, data, decoder, state)
            yield block
        elif message.encoding == "trigger":
            block = _mono(message, data)
            edges.append(block._replace(x=np.zeros_like(block.x)))
        else:
            yield _STATELESS[message.encoding](message, data)
    yield from flush()


_STATELESS = {"mono": _mono, "libcaer": _libcaer}
ENCODINGS = ("evt3", "libcaer_cmp", *_STATELESS)
