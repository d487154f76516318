"""Recognise a recording's format by its content, and open the reader for it."""

from __future__ import annotations

import re
import zipfile
from importlib import import_module
from pathlib import Path

from evinv.camera import Camera
from evinv.errors import InputError
from evinv.io.decoding import read_calibration
from evinv.io.formats.arrays import EVREAL_FILES, NPY_MAGIC, Evreal, NumpyFile
from evinv.io.formats.columns import Columns
from evinv.io.formats.dataset import EVENT_FILES, Dataset
from evinv.io.formats.ncaltech import NCaltech, looks_like_ncaltech
from evinv.io.formats.text import Text
from evinv.io.limits import check_sensor_size
from evinv.io.plain_text import GZIP_MAGIC, looks_like_text
from evinv.io.source import TICKS_PER_SECOND, ReadOptions, Source, blame

HEAD_BYTES = 1 << 15
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
# A format's first bytes, and its reader's module and class, which are imported only when needed.
SIGNATURES = {
    _HDF5_MAGIC: ("hdf5", "Hdf5"),
    NPY_MAGIC: ("arrays", "NumpyFile"),
    b"#!AER-DAT4": ("aedat4", "Aedat4"),
    b"#!AER-DAT": ("aedat2", "Aedat2"),
    b"#ROSBAG": ("rosbag", "Rosbag"),
    b"Event Stream": ("event_stream", "EventStream"),
}
SIDE_FILES = (
    "calib.txt",
    "confidence.txt",
    "groundtruth.txt",
    "images.txt",
    "imu.txt",
    "license.txt",
    "readme.txt",
    "rectify_map.h5",
    "times.txt",
    "timestamps.txt",
)


def open_source(path: Path, options: ReadOptions) -> Source:
    """The reader for a file or folder, with what the user stated in place of what it states."""
    if options.time_unit not in (None, *TICKS_PER_SECOND):
        raise InputError(f"the time unit must be s, ms, us or ns, not {options.time_unit!r}")
    size = None if options.size is None else check_sensor_size(options.size, "size")
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    source = _open_folder(path, options) if path.is_dir() else _open_file(path, options)
    if size is not None:
        source.size, source.size_may_be_swapped = size, False
    elif source.size is not None:
        source.size = check_sensor_size(source.size, source.name)
    if isinstance(options.calibration, Camera):
        source.camera = options.calibration
    elif options.calibration is not None:
        _calibrate(source, Path(options.calibration))
    if not isinstance(source, Text | Columns) and (options.time_unit or options.columns):
        source.note(f"{source.format} fixes its own columns and time unit; kept those", warn=True)
    return source


def _calibrate(source: Source, path: Path) -> None:
    with blame(path), path.open("rb") as stream:
        is_map = stream.read(len(_HDF5_MAGIC)) == _HDF5_MAGIC
    if not is_map:
        source.camera = read_calibration(path)
        return
    from evinv.io.formats.hdf5 import read_rectification

    source.rectification = table = read_rectification(path)
    height, width = table.shape[:2]
    if source.size not in (None, (height, width)):
        raise source.error(f"its sensor is not of {width}x{height}, as {path} is")
    source.size, source.size_may_be_swapped, source.camera = (height, width), False, None


def is_recording_folder(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (*EVENT_FILES, EVREAL_FILES[0], "events.h5"))


def recording_files(path: Path) -> list[Path]:
    """The files whose content decides what is read from a path."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    if not path.is_dir() and path.name not in (*EVENT_FILES, *EVREAL_FILES):
        return [path] if path.is_file() else []
    folder = path if path.is_dir() else path.parent
    events = [path.name] if path.name in EVENT_FILES else [*EVENT_FILES, *EVREAL_FILES, "events.h5"]
    companions = ("calib.txt", "images.txt", "imu.txt", "images_ts.npy", "metadata.json")
    return [folder / name for name in (*events, *companions) if (folder / name).is_file()]


def _open_folder(folder: Path, options: ReadOptions) -> Source:
    if (folder / EVREAL_FILES[0]).is_file():
        return Evreal(folder, options)
    for name in (*EVENT_FILES, "events.h5"):
        if (folder / name).is_file():
            return _open_file(folder / name, options)
    raise InputError(
        f"{folder}: this folder is not one recording: it has no events.txt, events.h5 or "
        f"{EVREAL_FILES[0]}"
    )


def _open_file(path: Path, options: ReadOptions) -> Source:
    if not path.is_file():
        raise InputError(f"{path}: not a regular file; save the stream to a file first")
    if path.name in EVREAL_FILES and all((path.parent / name).is_file() for name in EVREAL_FILES):
        return Evreal(path.parent, options)
    with path.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
    if not head:
        raise InputError(f"{path}: the file is empty")
    for signature, (module, reader) in SIGNATURES.items():
        if head.startswith(signature) and not (module == "event_stream" and looks_like_text(head)):
            return getattr(import_module(f"evinv.io.formats.{module}"), reader)(path, options)
    if head.startswith(b"PK\x03\x04"):
        return _open_archive(path, options)
    if head.startswith(GZIP_MAGIC) or looks_like_text(head):
        return (Dataset if path.name in EVENT_FILES else Text)(path, options)
    if re.match(rb"% [ -~]{4}", head):
        from evinv.io.formats.prophesee import open_prophesee

        return open_prophesee(path, options)
    if looks_like_ncaltech(head):
        return NCaltech(path, options)
    # Text with a few damaged bytes gets the text reader's message, which names the line.
    if sum(byte in b"0123456789 .,;-\t\r\n" for byte in head) > 0.8 * len(head):
        return Text(path, options)
    raise InputError(
        f"{path}: not an event recording in a known format: it starts with {head[:12]!r}"
    )


def _open_archive(path: Path, options: ReadOptions) -> Source:
    if not zipfile.is_zipfile(path):
        raise InputError(
            f"{path}: truncated at byte {path.stat().st_size}: the zip archive has no directory"
        )
    archive = zipfile.ZipFile(path)
    try:
        source = _open_member(path, zipfile.Path(archive), options)
    except BaseException:
        archive.close()
        raise
    source.resources.push(archive)
    return source


def _open_member(path: Path, root: zipfile.Path, options: ReadOptions) -> Source:
    members = [root / name for name in root.root.namelist() if not name.startswith("__MACOSX")]
    members = [member for member in members if member.is_file()]
    if members and all(member.name.endswith(".npy") for member in members):
        return NumpyFile(path, options, root)
    datasets = [member for member in members if member.name in EVENT_FILES]
    tables = datasets or [
        member
        for member in members
        if len(members) == 1
        or (
            member.name.lower().endswith((".txt", ".csv")) and member.name.lower() not in SIDE_FILES
        )
    ]
    if options.stream is not None:
        tables = [table for table in tables if options.stream in (table.at, *table.at.split("/"))]
    if len(tables) != 1:
        names = ", ".join(member.at for member in (tables or members)[:6])
        raise InputError(
            f"{path}: expected one text file of events in the archive (--stream selects one "
            f"by name; other formats must be extracted), but it holds: {names}"
        )
    return (Dataset if datasets else Text)(tables[0], options)
