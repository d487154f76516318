"""Text in any common encoding, gzipped or not, on disk or in a zip archive."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from evinv.errors import InputError
from evinv.io.source import blame

# A file on disk, or a member of a zip archive.
Location = Path | zipfile.Path

GZIP_MAGIC = b"\x1f\x8b\x08"
# A spreadsheet's error values and too narrow cells are bad fields, not comments.
COMMENT = re.compile(r"(?<!#)(#(?!N/A|VALUE!|DIV/0!|REF!|NUM!|NAME\?|NULL!|#{2,}[,;\t])|%|//).*")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LARGEST_SIDE_FILE = 1 << 28


@contextlib.contextmanager
def open_bytes(file: Location) -> Iterator[IO[bytes]]:
    """The file's content, decompressed if it is gzipped."""
    with file.open("rb") as stream:
        compressed = stream.read(3) == GZIP_MAGIC
        stream.seek(0)
        yield cast(IO[bytes], gzip.GzipFile(fileobj=stream)) if compressed else stream


def stored_bytes(file: Location) -> int:
    return file.stat().st_size if isinstance(file, Path) else file.root.getinfo(file.at).file_size


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes say so. In all else, digits are ASCII."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, letters, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if head[zeros::2].count(0) > 0.45 * len(head) and 0 not in head[letters::2]:
            return encoding
    return None


def decode(data: bytes) -> str:
    if encoding := wide_encoding(data[:512]):
        return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def looks_like_text(head: bytes) -> bool:
    return not re.search(r"[\x00-\x08\x0e-\x19\x1b-\x1f]", decode(head))


def read_text(file: Location, limit: int = _LARGEST_SIDE_FILE) -> str:
    """All of a side file, which may have up to ``limit`` bytes."""
    with blame(file), open_bytes(file) as stream:
        data = stream.read(limit + 1)
    if len(data) > limit:
        raise InputError(f"{file}: larger than the limit of {limit:,} bytes")
    return decode(data)
