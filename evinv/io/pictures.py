"""A camera's frames that are stored as image files."""

from __future__ import annotations

import numpy as np

from evinv.io.plain_text import Location
from evinv.io.source import blame


def read_picture(file: Location) -> np.ndarray:
    from PIL import Image

    with blame(file), file.open("rb") as stream, Image.open(stream) as image:
        return np.array(image.convert("RGB") if image.mode in ("P", "RGBA") else image)
