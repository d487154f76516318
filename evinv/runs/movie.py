"""An MP4 from frames that are on disk, so that an interrupted run loses none of it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from types import ModuleType
from typing import IO

import numpy as np

from evinv.errors import EvinvWarning
from evinv.io.source import require
from evinv.runs.files import read_frame

# The finest clock that each encoder takes, in ticks a second.
_TICKS = {"libx264": 10**6, "mpeg4": 60_000}
_LONGEST_FRAME_TICKS = 1 << 30
_LONE_FRAME_SECONDS = 1 / 30
_FASTEST_SCREEN = 240


def video_library() -> ModuleType:
    return require("av", "video", "MP4 output")


def schedule(times: Sequence[float], rate: float | None, slow_motion: float | None) -> np.ndarray:
    """The second of the video at which each frame appears, and then the end. ``times`` ascend.

    >>> schedule([5, 5.5, 7], None, 2).tolist(), schedule([5, 5.5, 7], 4, None).tolist()
    ([0.0, 1.0, 4.0, 6.0], [0.0, 0.25, 0.5, 0.75])
    """
    if rate:
        return np.arange(len(times) + 1) / rate
    starts = (np.array(times, np.float64) - times[0]) * (slow_motion or 1)
    period = starts[-1] / max(len(times) - 1, 1) or _LONE_FRAME_SECONDS
    if period * _FASTEST_SCREEN < 1:
        message = f"the video has {1 / period:,.0f} frames a second; --slow-motion shows them all"
        warnings.warn(message, EvinvWarning, stacklevel=2)
    return np.append(starts, starts[-1] + period)


def write_mp4(stream: IO[bytes], frames: Sequence[Path], seconds: np.ndarray) -> None:
    """``seconds`` is the frames' :func:`schedule`."""
    av = video_library()
    codec = "libx264" if "libx264" in av.codecs_available else "mpeg4"
    per_second = int(max(min(_TICKS[codec], _LONGEST_FRAME_TICKS / np.diff(seconds).max()), 1))
    # Frames that share a tick follow each other, since a container takes none of no duration.
    count = np.arange(len(seconds))
    ticks = np.maximum.accumulate(np.rint(seconds * per_second).astype(np.int64) - count) + count
    durations = dict(zip(ticks.tolist(), np.diff(ticks).tolist(), strict=False))
    # With reordered frames, the container would take their durations in the wrong order.
    options = {"crf": "17", "bf": "0"} | ({"qmax": "3"} if codec == "mpeg4" else {})
    rate = Fraction(len(frames) * per_second, int(ticks[-1]))
    with av.open(stream, "w", format="mp4") as container:
        track = container.add_stream(codec, rate.limit_denominator(1000) or 1, options)
        track.time_base = track.codec_context.time_base = tick = Fraction(1, per_second)
        track.height, track.width = _load(frames[0]).shape[:2]
        # The encoder's output depends on its number of threads.
        track.pix_fmt, track.thread_count = "yuv420p", 1

        def put(frame: object) -> None:
            for packet in track.encode(frame):
                packet.duration = durations[packet.pts]
                container.mux(packet)

        for path, start in zip(frames, durations, strict=True):
            frame = av.VideoFrame.from_ndarray(_load(path), format="rgb24")
            frame.pts, frame.time_base = start, tick
            put(frame)
        put(None)


def _load(path: Path) -> np.ndarray:
    """8-bit RGB with even sides, which is what players accept."""
    pixels = read_frame(path)
    height, width, channels = pixels.shape
    return np.pad(pixels, ((0, height % 2), (0, width % 2), (0, 3 - channels)), mode="edge")
