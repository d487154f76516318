"""Files that appear whole or not at all, and the encodings of images."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import struct
import uuid
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from evinv.errors import EvinvError, InputError

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PNG_COLOUR_TYPES = {1: 0, 3: 2}
_PNG_FILTER_UP = 2


class OutputError(EvinvError):
    """Results cannot be written. This stops a batch, since every recording would meet it."""


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report the system's refusals in the user's terms."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        if error.errno in _FULL:
            cause = f"the disk is full ({cause}). Free some space and run the command again"
        raise OutputError(f"cannot write {path}: {cause}") from error


@contextlib.contextmanager
def atomic_file(path: Path, scratch: Path | None = None) -> Iterator[IO[bytes]]:
    """A stream whose content takes the name ``path`` only when all of it is on the disk."""
    temporary = (scratch or path.parent) / f".{uuid.uuid4().hex}.tmp"
    try:
        with writing(path):
            with temporary.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            temporary.replace(path)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def spare_inputs(doomed: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to replace or remove a file that the run was given, under whatever name."""
    places = {_place(path, follow=False): path for path in doomed}
    places.pop(None, None)
    for given in inputs if places else ():
        for place in {_place(given, follow=False), _place(given, follow=True)} & places.keys():
            raise InputError(
                f"{given} is an input, and the results would replace it as {places[place]}; "
                "move it, or choose another folder"
            )


def _place(path: Path, follow: bool) -> tuple[int, int] | None:
    try:
        status = path.stat(follow_symlinks=follow)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def encode_png(image: np.ndarray, bit_depth: int = 8) -> bytes:
    """An image ``(1 or 3, H, W)`` in [0, 1]. Pillow cannot write 16 bits in colour."""
    channels, height, width = image.shape
    levels = np.rint(np.clip(image, 0, 1).transpose(1, 2, 0) * (2**bit_depth - 1))
    rows = levels.astype(f">u{bit_depth // 8}", order="C").view(np.uint8).reshape(height, -1)
    lines = np.full((height, 1 + rows.shape[1]), _PNG_FILTER_UP, np.uint8)
    lines[:, 1:] = np.diff(rows, axis=0, prepend=np.zeros_like(rows[:1]))
    header = struct.pack(">IIBB3x", width, height, bit_depth, _PNG_COLOUR_TYPES[channels])
    chunks = (b"IHDR" + header, b"IDAT" + zlib.compress(lines.tobytes(), 3), b"IEND")
    return _PNG_SIGNATURE + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )


def encode_npy(image: np.ndarray) -> bytes:
    """An image ``(C, H, W)`` as float32 ``(H, W)``, or ``(H, W, 3)`` in colour."""
    stream = io.BytesIO()
    pixels = image[0] if len(image) == 1 else image.transpose(1, 2, 0)
    np.save(stream, np.ascontiguousarray(pixels, np.float32))
    return stream.getvalue()


def read_frame(path: Path) -> np.ndarray:
    """One of the run's own PNGs in 8 bits, ``(H, W, 1 or 3)``."""
    from PIL import Image

    with Image.open(path) as image:
        pixels = np.atleast_3d(np.asarray(image))
    return pixels if pixels.dtype == np.uint8 else np.rint(pixels / 257).astype(np.uint8)
