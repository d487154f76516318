"""Text in any common encoding and line ending, and the small tables that accompany events."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import math
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

import numpy as np

from evinv.camera import Camera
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


def side_rows(file: Location) -> Iterator[tuple[int, list[str]]]:
    """The line number and fields of each row, below any title or header."""
    with blame(file), open_bytes(file) as stream:
        data = stream.read(_LARGEST_SIDE_FILE + 1)
    if len(data) > _LARGEST_SIDE_FILE:
        raise InputError(f"{file}: larger than the limit of {_LARGEST_SIDE_FILE:,} bytes")
    started = False
    for number, line in enumerate(decode(data).splitlines(), 1):
        line = COMMENT.sub("", line).replace('"', "").strip(" \t,;\x1a")
        # A comma is a decimal mark unless it is what separates the fields.
        separates = re.search(r",\s|\.\d*,|,\d*\.|,\d+,", line)
        fields = re.split(r"[\s;]+", line.replace(",", " " if separates else "."))
        started = started or bool(re.match(r"(?i)[-+]?(\.?\d|nan$|inf$|#)", line))
        if started and line:
            yield number, fields


def side_numbers(file: Location, number: int, fields: list[str], count: int) -> list[float]:
    with contextlib.suppress(ValueError):
        values = [float(field) for field in fields[:count]]
        if len(values) == count and all(map(math.isfinite, values)):
            return values
    wanted = "a number" if count == 1 else f"{count} numbers"
    raise InputError(f"{file}, line {number}: expected {wanted}, not {' '.join(fields)[:80]!r}")


def read_table(file: Location, count: int) -> np.ndarray:
    """The first ``count`` numbers of each row, ``(N, count)``."""
    rows = [side_numbers(file, number, fields, count) for number, fields in side_rows(file)]
    return np.array(rows, np.float64).reshape(-1, count)


def read_times(file: Path) -> tuple[float, ...]:
    """The first number of each row, which makes a dataset's ``images.txt`` a list of times."""
    times: list[float] = []
    for number, fields in side_rows(file):
        if len(fields) > 1 and re.fullmatch(r"[-+\d.e]+", fields[1]):
            raise InputError(f"{file}, line {number}: expected one time a line, but found more")
        times += side_numbers(file, number, fields, 1)
    if not times:
        raise InputError(f"{file}: it holds no times")
    return tuple(times)


def read_calibration(file: Location) -> Camera:
    """A lens from ``fx fy cx cy``, followed by none, four or five of ``k1 k2 p1 p2 k3``."""
    values = [v for n, row in side_rows(file) for v in side_numbers(file, n, row, len(row))]
    if len(values) not in (4, 8, 9):
        raise InputError(
            f"{file}: expected fx fy cx cy k1 k2 p1 p2 k3, but found {len(values)} numbers"
        )
    try:
        return Camera(*values)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
