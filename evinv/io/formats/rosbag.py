"""ROS 1 and ROS 2 bags of events, with their images, IMU, triggers and camera info."""

from __future__ import annotations

import io
import re
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from evinv.io.calibration import make_camera
from evinv.io.formats import ros_events
from evinv.io.formats.bag_storage import Ros1Storage, Ros2Storage, Storage
from evinv.io.formats.ros_events import ARRAY_TYPES, ENCODINGS, PACKET_TYPES, Cursor, Message
from evinv.io.pictures import decode_picture
from evinv.io.plain_text import read_text
from evinv.io.repair import to_seconds
from evinv.io.source import Block, Frames, Imu, ReadOptions, Source, Triggers, regroup

_CHANNELS = {"mono8": 1, "8UC1": 1, "rgb8": 3, "bgr8": 3, "8UC3": 3, "rgba8": 4, "bgra8": 4}
_IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_RAW_IMAGE = re.compile(r"image_raw(/compressed)?$")
# Topics of images that no camera took.
_DRAWING = re.compile(
    r"(?i)render|visuali[sz]|accumul|time_?surface|depth|reconstruct|events?_?(image|img|frame|view)"
)


def _is_compressed(image: Any) -> bool:
    return image.__msgtype__ == _IMAGE_TYPES[1]


class _Bag(Source):
    time_unit = "ns"
    is_ros2: bool

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._path = path
        self._bag = self._open()
        self._edges: list[Block] | None = None  # Those among the events, after a whole pass.
        firsts = self._event_topics()
        self._topics, first = list(firsts), firsts[self.choose_stream(list(firsts))]
        self._encoding = "" if first is None else first.encoding
        if self._encoding not in ("", *ENCODINGS):
            raise self.error(
                f"packets of encoding {self._encoding!r} are not read; {', '.join(ENCODINGS)} are"
            )
        self.size = first.size if first is not None and all(first.size) else None
        with self.optional("calibration"):
            self._read_camera()

    @abstractmethod
    def _open(self) -> Storage: ...

    def _event_topics(self) -> dict[str, Message | None]:
        """Each with its first message. Those without any come last."""
        types = self._bag.types
        topics = sorted(
            topic for topic, kind in types.items() if kind in ARRAY_TYPES + PACKET_TYPES
        )
        firsts = {topic: next(self._messages(topic), None) for topic in topics}
        topics = [t for t, first in firsts.items() if first is None or first.encoding != "trigger"]
        if not topics:
            held = sorted(
                f"{kind.replace('/msg/', '/')} on {topic}" for topic, kind in types.items()
            )
            raise self.no_events(
                "it has no dvs_msgs/EventArray or event_camera_msgs/EventPacket messages, only: "
                f"{', '.join(held) or 'nothing'}"
            )
        return {topic: firsts[topic] for topic in sorted(topics, key=lambda t: firsts[t] is None)}

    def _messages(self, topic: str) -> Iterator[Message]:
        for _, data in self._bag.messages(topic):
            yield ros_events.unpack(data, self._bag.types[topic], self.is_ros2)

    def _decode(self, messages: Iterator[Message], edges: list[Block]) -> Iterator[Block]:
        files = self._path.iterdir() if self._path.is_dir() else [self._path]
        return ros_events.decode(messages, sum(file.stat().st_size for file in files), edges)

    def blocks(self) -> Iterator[Block]:
        edges: list[Block] = []
        blocks = self.guarded(self._decode(self.guarded(self._messages(self.stream)), edges))
        yield from regroup(block for block in blocks if len(block.t))
        self._edges = edges

    def triggers(self) -> Triggers:
        """EVT 3 has them among its events, and older drivers publish them on a topic."""
        if self._encoding == "evt3" and self._edges is None:
            deque(self.blocks(), maxlen=0)
        found = [*(self._edges or ())]
        for topic in self._companions(*PACKET_TYPES) if not found else ():
            if topic not in self._topics:
                deque(self._decode(self._messages(topic), found), maxlen=0)
                break
        edges = Block.join(found)
        return Triggers(to_seconds(self, edges.t), edges.p, edges.x)

    @cached_property
    def _clock_lead(self) -> int:
        """Nanoseconds by which ROS's clock leads the events', which in EVT 3 is the sensor's."""
        if self._encoding != "evt3":
            return 0
        for message in self._messages(self.stream):
            for block in self._decode(iter([message]), []):
                if len(block.t):
                    self.note(
                        "frames and IMU were moved to the sensor's clock by the first packet's "
                        "stamp, which is as late as its transfer was slow",
                        warn=True,
                    )
                    return message.stamp - int(block.t[0])
        return 0

    def _seconds(self, data: bytes, lead: int) -> float:
        return (Cursor(data, self.is_ros2).header() - lead) / 10**9

    @cached_property
    def _types(self) -> Any:
        from rosbags.typesys import Stores, get_typestore

        return get_typestore(Stores.ROS2_HUMBLE if self.is_ros2 else Stores.ROS1_NOETIC)

    def _deserialised(self, data: bytes, topic: str) -> Any:
        read = self._types.deserialize_cdr if self.is_ros2 else self._types.deserialize_ros1
        return read(data, self._bag.types[topic])

    def _is_beside_events(self, topic: str) -> bool:
        """Whether it is in the outermost namespace of the events, or like them in none."""
        theirs, ours = (name.strip("/").split("/")[:-1] for name in (topic, self.stream))
        return theirs[:1] == ours[:1]

    def _companions(self, *kinds: str) -> list[str]:
        """The topics of these types that are no other camera's, the nearest to the events first."""

        def closeness(topic: str, events: str = self.stream) -> int:
            return len(set(enumerate(topic.split("/"))) & set(enumerate(events.split("/"))))

        ours = (
            topic
            for topic, held in self._bag.types.items()
            if held in kinds
            and all(closeness(topic) >= closeness(topic, other) for other in self._topics)
        )
        return sorted(ours, key=lambda t: (-closeness(t), not _RAW_IMAGE.search(t), t))

    def _first(self, topic: str) -> Any:
        return next(
            (self._deserialised(data, topic) for _, data in self._bag.messages(topic)), None
        )

    def _read_camera(self) -> None:
        # Another camera of the rig is likely to publish its lens too.
        for topic in filter(self._is_beside_events, self._companions("sensor_msgs/msg/CameraInfo")):
            info = self._first(topic)
            if info is not None and self.size in (None, (info.height, info.width)):
                matrix, distortion = (info.k, info.d) if self.is_ros2 else (info.K, info.D)
                if matrix[0] > 0:
                    model = info.distortion_model
                    self.camera = make_camera(matrix.tolist(), distortion.tolist(), model)
                    self.size = self.size or (info.height and (info.height, info.width)) or None
                return

    def _has_frames(self, topic: str) -> bool:
        image = None if _DRAWING.search(topic) else self._first(topic)
        if image is None:
            return False
        if self._is_beside_events(topic):
            # A sensor that speaks EVT 3 takes no frames: these are its renderer's.
            return self._encoding != "evt3"
        size = (
            self._pixels(image).shape[:2] if _is_compressed(image) else (image.height, image.width)
        )
        return self.size in (None, size)

    def frames(self) -> Frames | None:
        topic = next(filter(self._has_frames, self._companions(*_IMAGE_TYPES)), None)
        if topic is None:
            return None
        lead = self._clock_lead
        rows = [(at, self._seconds(data, lead)) for at, data in self._bag.messages(topic)]
        received = [arrival for arrival, _ in rows]

        def load(index: int) -> np.ndarray:
            arrival = received[index]
            images = list(self._bag.messages(topic, arrival))
            data = images[index - received.index(arrival)][1]
            return self._pixels(self._deserialised(data, topic))

        return Frames(np.array([time for _, time in rows]), load)

    def _pixels(self, image: Any) -> np.ndarray:
        if _is_compressed(image):
            return decode_picture(io.BytesIO(image.data.tobytes()))
        rows = image.data.reshape(image.height, image.step)
        if image.encoding in ("mono16", "16UC1"):
            order = ">u2" if image.is_bigendian else "<u2"
            return rows[:, : 2 * image.width].view(order).astype(np.uint16)
        is_mosaic = re.fullmatch(r"bayer_\w{4}8", image.encoding)
        channels = 1 if is_mosaic else _CHANNELS.get(image.encoding)
        if channels is None:
            raise self.error(f"images of encoding {image.encoding} are not read")
        pixels = rows[:, : channels * image.width].reshape(image.height, image.width, channels)
        is_bgr = image.encoding.startswith(("bgr", "8UC3"))
        return (pixels[..., 2::-1] if is_bgr else pixels[..., :3]).copy()

    def imu(self) -> Imu | None:
        topic = next(iter(self._companions("sensor_msgs/msg/Imu")), None)
        if topic is None:
            return None
        if not self._is_beside_events(topic):
            self.note(f"the IMU is {topic}, which may not be the event camera's own")
        lead, rows = self._clock_lead, []
        for _, data in self._bag.messages(topic):
            sample = self._deserialised(data, topic)
            vectors = (sample.linear_acceleration, sample.angular_velocity)
            rows.append(
                [self._seconds(data, lead), *(getattr(v, a) for v in vectors for a in "xyz")]
            )
        table = np.array(rows)
        return Imu(table[:, 0], table[:, 1:4], table[:, 4:]) if rows else None


class Ros1Bag(_Bag):
    format = "ROS 1 bag"
    is_ros2 = False

    def _open(self) -> Storage:
        return Ros1Storage(self, self._path)


class Ros2Bag(_Bag):
    """A folder with ``metadata.yaml``, or one sqlite3 or MCAP file."""

    format = "ROS 2 bag"
    is_ros2 = True

    @staticmethod
    def files(folder: Path) -> list[Path]:
        stored = (f for f in folder.iterdir() if re.search(r"\.(db3|mcap)(\.zstd)?$", f.name))
        ordered = sorted(stored, key=lambda file: (len(file.name), file.name))  # 9 before 10.
        # A compressed file may lie beside the copy that a player unpacked.
        files = [file for file in ordered if file.with_suffix("") not in ordered]
        return [folder / "metadata.yaml", *files] if files else []

    def _open(self) -> Storage:
        if not self._path.is_dir():
            return Ros2Storage(self, [self._path])
        metadata, *files = self.files(self._path)
        listed: set[str] = set()
        with self.optional(metadata.name):
            listed = set(re.findall(r"([^/\s'\"]+)\.(?:db3|mcap)\b", read_text(metadata)))
        # Files that were renamed are still the bag's, so only their number is compared.
        if len(listed) > len(files):
            self.damaged(f"{metadata.name} lists {len(listed)} files, and it has {len(files)}")
        return Ros2Storage(self, files)
