"""A camera's frames that are stored as image files."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from evinv.io.plain_text import Location
from evinv.io.source import blame

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm")


def list_pictures(folder: Path) -> list[Path]:
    """A folder's images in the order of their numbers."""

    def natural(path: Path) -> list[str | int]:
        parts = re.split(r"([0-9]+)", path.name)
        return [int(part) if index % 2 else part for index, part in enumerate(parts)]

    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return sorted((path for path in visible if path.suffix.lower() in IMAGE_SUFFIXES), key=natural)


def read_picture(file: Location) -> np.ndarray:
    from PIL import Image

    with blame(file), file.open("rb") as stream, Image.open(stream) as image:
        return np.array(image.convert("RGB") if image.mode in ("P", "RGBA", "CMYK") else image)
