"""ROS 1 bags of ``dvs_msgs/EventArray``, with their images, IMU and camera info."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from evinv.camera import Camera
from evinv.io.source import Block, Frames, Imu, ReadOptions, Source, regroup, require

# These packages define the same message.
_EVENT_TYPES = tuple(
    f"{package}/msg/EventArray" for package in ("dvs_msgs", "prophesee_event_msgs", "dv_ros_msgs")
)
_EVENT = np.dtype([("x", "<u2"), ("y", "<u2"), ("s", "<u4"), ("ns", "<u4"), ("p", "u1")])
_ENCODINGS = {"mono8": 1, "8UC1": 1, "rgb8": 3, "bgr8": 3, "rgba8": 4, "bgra8": 4}


class Rosbag(Source):
    format = "ROS 1 bag"
    time_unit = "ns"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        rosbag1 = require("rosbags.rosbag1", "ros", f"{path}: a ROS bag")
        self._check_length(path)
        self._bag = self.resources.enter_context(rosbag1.Reader(path))
        connections = self._bag.connections
        topics = sorted({c.topic for c in connections if c.msgtype in _EVENT_TYPES})
        if not topics:
            held = sorted({f"{c.msgtype.replace('/msg/', '/')} on {c.topic}" for c in connections})
            raise self.error(
                f"it has no dvs_msgs/EventArray messages, only: {', '.join(held) or 'nothing'}"
            )
        self._topics, self._topic = topics, self.choose_stream(topics)
        self._events = [c for c in connections if c.topic == self._topic]
        for _, _, message in self._bag.messages(self._events):
            height, width, _ = self._unpack(message)
            self.size = (height, width) if height and width else None
            break
        self.camera = self._read_camera()

    def _check_length(self, path: Path) -> None:
        with path.open("rb") as stream:
            field = re.search(rb"index_pos=(.{8})", stream.read(4096), re.DOTALL)
        length = path.stat().st_size
        if not field or not 0 < int.from_bytes(field[1], "little") <= length:
            raise self.error(
                f"truncated at byte {length}, before the bag's index; `rosbag reindex` mends it"
            )

    @staticmethod
    def _unpack(message: bytes) -> tuple[int, int, np.ndarray]:
        """Height, width and a view of the events, which is far faster than deserialising."""
        start = 16 + struct.unpack_from("<I", message, 12)[0]
        height, width, count = struct.unpack_from("<III", message, start)
        return height, width, np.frombuffer(message, _EVENT, count, start + 12)

    def blocks(self) -> Iterator[Block]:
        arrays = (self._unpack(message)[2] for _, _, message in self._bag.messages(self._events))
        return regroup(
            Block(a["s"].astype(np.int64) * 10**9 + a["ns"], a["x"], a["y"], a["p"] != 0)
            for a in self.guarded(arrays)
        )

    @cached_property
    def _types(self) -> Any:
        from rosbags.typesys import Stores, get_typestore

        return get_typestore(Stores.ROS1_NOETIC)

    def _companions(self, kind: str) -> list[Any]:
        """The connections of the topic of that type whose name is closest to the events'."""
        found = [c for c in self._bag.connections if c.msgtype == f"sensor_msgs/msg/{kind}"]

        def closeness(topic: str, events: str = self._topic) -> int:
            return len(set(enumerate(topic.split("/"))) & set(enumerate(events.split("/"))))

        ours = [
            c.topic
            for c in found
            if all(closeness(c.topic) >= closeness(c.topic, other) for other in self._topics)
        ]
        topic = max(ours, key=lambda t: (closeness(t), t.endswith("image_raw")), default=None)
        return [c for c in found if c.topic == topic]

    def _decoded(self, connections: list[Any], **span: int) -> Iterator[Any]:
        for connection, _, message in (
            self._bag.messages(connections, **span) if connections else ()
        ):
            yield self._types.deserialize_ros1(message, connection.msgtype)

    def _read_camera(self) -> Camera | None:
        lenses = self._companions("CameraInfo")
        # Another camera of the rig is likely to publish its lens too.
        lenses = [c for c in lenses if c.topic.split("/")[:2] == self._topic.split("/")[:2]]
        info = next(self._decoded(lenses), None)
        if info is None or not info.K[0] > 0 or self.size not in (None, (info.height, info.width)):
            return None
        if info.D.any() and (info.distortion_model != "plumb_bob" or info.D[5:].any()):
            self.note(f"ignored a calibration of model {info.distortion_model}", warn=True)
            return None
        return Camera(*info.K[[0, 4, 2, 5]].tolist(), *info.D[:5].tolist())

    def frames(self) -> Frames | None:
        connections = self._companions("Image")
        if not connections:
            return None
        received, times = [], []
        for _, arrival, message in self._bag.messages(connections):
            received.append(arrival)
            times.append(_seconds(*struct.unpack_from("<II", message, 4)))

        def load(index: int) -> np.ndarray:
            arrival = received[index]
            images = list(self._decoded(connections, start=arrival, stop=arrival + 1))
            return self._pixels(images[index - received.index(arrival)])

        return Frames(np.array(times), load)

    def _pixels(self, image: Any) -> np.ndarray:
        rows = image.data.reshape(image.height, image.step)
        if image.encoding in ("mono16", "16UC1"):
            order = ">u2" if image.is_bigendian else "<u2"
            return rows[:, : 2 * image.width].view(order).astype(np.uint16)
        is_mosaic = re.fullmatch(r"bayer_\w{4}8", image.encoding)
        channels = 1 if is_mosaic else _ENCODINGS.get(image.encoding)
        if channels is None:
            raise self.error(f"images of encoding {image.encoding} are not read")
        pixels = rows[:, : channels * image.width].reshape(image.height, image.width, channels)
        return (pixels[..., 2::-1] if image.encoding.startswith("bgr") else pixels[..., :3]).copy()

    def imu(self) -> Imu | None:
        rows = [
            [_seconds(sample.header.stamp.sec, sample.header.stamp.nanosec)]
            + [
                getattr(vector, axis)
                for vector in (sample.linear_acceleration, sample.angular_velocity)
                for axis in "xyz"
            ]
            for sample in self._decoded(self._companions("Imu"))
        ]
        table = np.array(rows)
        return Imu(table[:, 0], table[:, 1:4], table[:, 4:]) if rows else None


def _seconds(whole: int, nanoseconds: int) -> float:
    return (whole * 10**9 + nanoseconds) / 10**9
