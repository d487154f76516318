"""A camera's frames that are stored as image files."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import Path
from typing import IO

import numpy as np

from evinv.errors import InputError
from evinv.io.plain_text import Location
from evinv.io.source import blame

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm")


def list_pictures(folder: Path, suffixes: Collection[str] = IMAGE_SUFFIXES) -> list[Path]:
    """A folder's images in the order of their numbers, which need no leading zeros."""

    def natural(path: Path) -> list[str | int]:
        parts = re.split(r"([0-9]+)", path.name)
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    with blame(folder):
        visible = [path for path in folder.iterdir() if not path.name.startswith(".")]
    return sorted((path for path in visible if path.suffix.lower() in suffixes), key=natural)


def one_for_each_time(pictures: list[Path], count: int, listing: Path) -> list[Path]:
    """The pictures that the ``count`` times in a listing belong to."""
    frames = [path for path in pictures if path.name.startswith("frame")]
    pictures = frames if len(frames) == count > 0 else pictures  # Masks may lie beside them.
    if len(pictures) != count:
        raise InputError(f"{listing} has {count} times for {len(pictures)} images")
    return pictures


def read_picture(file: Location) -> np.ndarray:
    with blame(file), file.open("rb") as stream:
        return decode_picture(stream)


def decode_picture(stream: IO[bytes]) -> np.ndarray:
    from PIL import Image

    with Image.open(stream) as image:
        return np.array(image.convert("RGB") if image.mode in ("P", "RGBA", "CMYK") else image)
