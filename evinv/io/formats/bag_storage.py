"""The serialised messages in a ROS 1 bag, and in ROS 2's sqlite3 and MCAP files.

Definitions of messages are never looked at: real bags have some that are empty or do not parse.
"""

from __future__ import annotations

import contextlib
import re
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

from evinv.io.source import OpenFile, require

_MCAP_MAGIC = b"\x89MCAP0\r\n"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class Storage(Protocol):
    types: dict[str, str]  # Of each topic, as ``package/msg/Name``.

    def messages(self, topic: str, arrival: int | None = None) -> Iterator[tuple[int, bytes]]:
        """A topic's messages in order, each with its arrival; or only those of one arrival."""


class Ros1Storage:
    def __init__(self, owner: OpenFile, path: Path) -> None:
        rosbag1 = require("rosbags.rosbag1", "ros", f"{path}: a ROS bag")
        with path.open("rb") as stream:
            field = re.search(rb"index_pos=(.{8})", stream.read(4096), re.DOTALL)
        length = path.stat().st_size
        if not field or not 0 < int.from_bytes(field[1], "little") <= length:
            raise owner.error(
                f"truncated at byte {length}, before the bag's index; `rosbag reindex` mends it"
            )
        self._bag = owner.resources.enter_context(rosbag1.Reader(path))
        self.types = {c.topic: c.msgtype for c in self._bag.connections}

    def messages(self, topic: str, arrival: int | None = None) -> Iterator[tuple[int, bytes]]:
        connections = [c for c in self._bag.connections if c.topic == topic]
        span = () if arrival is None else (arrival, arrival + 1)
        return ((at, data) for _, at, data in self._bag.messages(connections, *span))


class _Sqlite:
    def __init__(self, owner: OpenFile, path: Path) -> None:
        with path.open("rb") as stream:
            head, length = stream.read(32), path.stat().st_size
        if length < int.from_bytes(head[16:18]) * int.from_bytes(head[28:32]):
            raise owner.error(f"truncated at byte {length}; sqlite3's `.recover` may mend it")
        # A recorder that was killed leaves its last messages in a log beside the file.
        log = path.with_name(f"{path.name}-wal")
        mode = "mode=ro" if log.is_file() and log.stat().st_size else "immutable=1"
        uri = f"{path.resolve().as_uri()}?{mode}"
        self._database = sqlite3.connect(uri, uri=True, check_same_thread=False)
        owner.resources.callback(self._database.close)
        self.types = dict(self._database.execute("SELECT name, type FROM topics"))

    def messages(self, topic: str, arrival: int | None = None) -> Iterator[tuple[int, bytes]]:
        span = (-(2**63), 2**63 - 1) if arrival is None else (arrival, arrival)
        return self._database.execute(
            "SELECT timestamp, data FROM messages WHERE timestamp BETWEEN ? AND ? AND topic_id IN "
            "(SELECT id FROM topics WHERE name = ?) ORDER BY timestamp, id",
            (*span, topic),
        )


class _Mcap:
    def __init__(self, owner: OpenFile, path: Path) -> None:
        self._library = require("mcap.reader", "ros", f"{path}: MCAP")
        self._path, length = path, path.stat().st_size
        with path.open("rb") as stream:
            header = self._library.SeekingReader(stream).get_header()
            if header.profile == "ros1":
                raise owner.error(
                    "it holds ROS 1 messages, and only those of ROS 2 are read in MCAP"
                )
            stream.seek(length - len(_MCAP_MAGIC))
            self._is_whole = stream.read() == _MCAP_MAGIC
            stream.seek(0)
            summary = self._library.SeekingReader(stream).get_summary() if self._is_whole else None
        if not self._is_whole:
            owner.damaged(f"truncated at byte {length}")
        self._is_indexed = bool(summary and summary.chunk_indexes and summary.schemas)
        if summary and self._is_indexed:
            channels = [(summary.schemas.get(c.schema_id), c) for c in summary.channels.values()]
            self.types = {channel.topic: schema.name for schema, channel in channels if schema}
        else:
            self.types = {channel.topic: s.name for s, channel, _ in self._records() if s}

    def _records(self, topic: str | None = None, arrival: int | None = None) -> Iterator[Any]:
        """Each pass has the file to itself, since passes over several topics interleave."""
        reader = self._library.SeekingReader if self._is_indexed else self._library.NonSeekingReader
        expected = () if self._is_whole else (Exception,)  # However the cut shows, it is known.
        with self._path.open("rb") as stream, contextlib.suppress(*expected):
            # Without an index, sorting would hold every message in memory.
            yield from reader(stream, validate_crcs=True).iter_messages(
                topic, starting_at=arrival, ending_at=arrival, log_time_order=self._is_indexed
            )

    def messages(self, topic: str, arrival: int | None = None) -> Iterator[tuple[int, bytes]]:
        return ((message.log_time, message.data) for *_, message in self._records(topic, arrival))


class Ros2Storage:
    """Files that follow each other. Each, or each of its messages, may be compressed."""

    def __init__(self, owner: OpenFile, files: list[Path]) -> None:
        self._parts = [self._open(owner, file) for file in files]
        self.types = {topic: kind for part in self._parts for topic, kind in part.types.items()}

    def _open(self, owner: OpenFile, file: Path) -> Storage:
        with file.open("rb") as stream:
            head = stream.read(4)
            if head != _ZSTD_MAGIC:
                return (_Mcap if head == _MCAP_MAGIC[:4] else _Sqlite)(owner, file)
            plain = Path(owner.resources.enter_context(tempfile.TemporaryDirectory()), file.stem)
            stream.seek(0)
            with plain.open("wb") as target:
                _zstd().copy_stream(stream, target)
        return self._open(owner, plain)

    def messages(self, topic: str, arrival: int | None = None) -> Iterator[tuple[int, bytes]]:
        for part in self._parts:
            for at, data in part.messages(topic, arrival):
                is_compressed = data.startswith(_ZSTD_MAGIC)
                yield at, _zstd().decompressobj().decompress(data) if is_compressed else data


def _zstd() -> Any:
    return require("zstandard", "ros", "a compressed ROS 2 bag").ZstdDecompressor()
