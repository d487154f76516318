"""An MP4 from frames that are on disk, so that an interrupted run loses none of it."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from types import ModuleType
from typing import IO

import numpy as np

from evinv.io.source import require

_REAL_TIME_RATES = (5, 60)
_OTHER_RATE = 30


def video_library() -> ModuleType:
    return require("av", "video", "MP4 output")


def playback_rate(times: Sequence[float]) -> float:
    """Real time if a screen can show that, and otherwise 30 frames a second.

    >>> playback_rate([0, 0.125, 0.25]), playback_rate([0, 0.001])
    (8.0, 30)
    """
    span = max(times) - min(times)
    rate = round((len(times) - 1) / span, 3) if span else 0
    return rate if _REAL_TIME_RATES[0] <= rate <= _REAL_TIME_RATES[1] else _OTHER_RATE


def write_mp4(stream: IO[bytes], frames: Sequence[Path], rate: float) -> None:
    av = video_library()
    with av.open(stream, "w", format="mp4") as container:
        codec = "libx264" if "libx264" in av.codecs_available else "mpeg4"
        options = {"crf": "17", "qmax": "3"} if codec == "mpeg4" else {"crf": "17"}
        track = container.add_stream(codec, Fraction(rate).limit_denominator(1000), options)
        track.height, track.width = _load(frames[0]).shape[:2]
        # The encoder's output depends on its number of threads.
        track.pix_fmt, track.thread_count = "yuv420p", 1
        for path in frames:
            container.mux(track.encode(av.VideoFrame.from_ndarray(_load(path), format="rgb24")))
        container.mux(track.encode())


def _load(path: Path) -> np.ndarray:
    """8-bit RGB with even sides, which is what players accept."""
    from PIL import Image

    with Image.open(path) as image:
        pixels = np.atleast_3d(np.asarray(image))
    if pixels.dtype != np.uint8:
        pixels = np.rint(pixels / 257).astype(np.uint8)
    height, width, channels = pixels.shape
    return np.pad(pixels, ((0, height % 2), (0, width % 2), (0, 3 - channels)), mode="edge")
