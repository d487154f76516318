"""Recognise a recording's format by its content, and open the reader for it."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path
from typing import Any

from evinv.camera import Camera
from evinv.errors import InputError
from evinv.io import readers
from evinv.io.calibration import calibrate
from evinv.io.formats.aedat2 import Aedat2, looks_like_aedat1
from evinv.io.formats.arrays import NumpyFile
from evinv.io.formats.dataset import EVENT_FILES, Dataset
from evinv.io.formats.ncaltech import NCaltech, looks_like_ncaltech
from evinv.io.formats.prophesee import open_prophesee, trigger_file
from evinv.io.formats.text import Text
from evinv.io.frame_folder import frames_beside, picture_folders
from evinv.io.limits import check_sensor_size
from evinv.io.pictures import list_pictures
from evinv.io.plain_text import GZIP_MAGIC, looks_like_text
from evinv.io.source import TICKS_PER_SECOND, ReadOptions, Source, blame

HEAD_BYTES = 1 << 15
# A folder with one of these is that file's recording.
_LONE_FILES = (*EVENT_FILES, "events.h5")
_COMPANIONS = ("calib.txt", "images.txt", "imu.txt", "images_ts.npy", "metadata.json")
_ARRAY_COMPANIONS = ("images.npy", "timestamps.npy", "dataset_info.npz", "index/index_*.npy")
SIDE_FILES = (
    "calib.txt",
    "cameras.txt",
    "confidence.txt",
    "groundtruth.txt",
    "images.txt",
    "imu.txt",
    "license.txt",
    "readme.txt",
    "rectify_map.h5",
    "times.txt",
    "timestamp.txt",
    "timestamps.txt",
)
_UNHEEDED = {
    "time_unit": "this format fixes its own",
    "columns": "this file has no table whose columns could be in another order",
    "stream": "this file has one stream of events, which is not called so",
}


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
    _report_unheeded(source)
    return source


def _report_unheeded(source: Source) -> None:
    """A warning and no error, since one option may go over a folder of mixed formats."""
    if source.options.stream and source.options.stream.lower() in source.stream.lower():
        source.heeded.add("stream")
    for name, reason in _UNHEEDED.items():
        if getattr(source.options, name) is not None and name not in source.heeded:
            source.note(f"--{name.replace('_', '-')} is not used: {reason}", warn=True)


def _calibrate(source: Source, path: Path) -> None:
    with blame(path), path.open("rb") as stream:
        is_map = stream.read(4) == b"\x89HDF"
    if not is_map:
        calibrate(source, path)
        return
    from evinv.io.formats.dsec import read_rectification

    source.rectification = table = read_rectification(path)
    height, width = table.shape[:2]
    if source.size not in (None, (height, width)):
        raise source.error(f"its sensor is not of {width}x{height}, as {path} is")
    source.size, source.size_may_be_swapped, source.camera = (height, width), False, None


def signed_reader(head: bytes) -> str | None:
    """The reader whose signature a file starts with."""
    return next((name for start, name in readers.FILES.items() if re.match(start, head)), None)


def _layout(path: Path) -> tuple[Any, list[Path]] | None:
    """The reader and files of a folder's layout, given the folder or one of its named files."""
    folder = path if path.is_dir() else path.parent
    for pattern, name in readers.FOLDERS.items():
        if (path == folder or "*" not in pattern) and next(folder.glob(pattern), None):
            reader = readers.load(name)
            files = reader.files(folder)
            if files and (
                path == folder or (path in files and path.suffix == Path(pattern).suffix)
            ):
                return reader, files
    return None


def is_recording_folder(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _LONE_FILES) or _layout(folder) is not None


def recording_files(path: Path) -> list[Path]:
    """The files whose content decides what is read from a path."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    layout = _layout(path)
    if layout is None and not path.is_dir() and path.name not in EVENT_FILES:
        return [path] if path.is_file() else []
    folder = path if path.is_dir() else path.parent
    # Stored results know their input by a digest of these files, in this order.
    files = [folder / name for name in EVENT_FILES] + (layout[1] if layout else [])
    files = [path] if path.name in EVENT_FILES else [*files, folder / "events.h5"]
    return [file for file in (*files, *(folder / name for name in _COMPANIONS)) if file.is_file()]


def companion_files(path: Path, with_pictures: bool) -> list[Path]:
    """What else is read beside :func:`recording_files`: triggers, and frames with their times."""
    layout = _layout(path)
    if layout is None and not path.is_dir() and path.name not in EVENT_FILES:
        return [file for file in (trigger_file(path), Path(f"{path}-wal")) if file and _holds(file)]
    root = path if path.is_dir() else path.parent
    if layout and (images := getattr(layout[0], "picture_folder", lambda _: None)(root)):
        root = images.parent
    files = [file for pattern in _ARRAY_COMPANIONS for file in sorted(root.glob(pattern))]
    folders = picture_folders(root)
    if found := frames_beside(root):
        files, folders = [*files, found[1]], [*folders, found[0]]
    folders = list(dict.fromkeys(folders)) if with_pictures else []
    return [*files, *(picture for folder in folders for picture in list_pictures(folder))]


def _holds(file: Path) -> bool:
    return file.is_file() and file.stat().st_size > 0


def _open_folder(folder: Path, options: ReadOptions) -> Source:
    if layout := _layout(folder):
        return layout[0](folder, options)
    for name in _LONE_FILES:
        if (folder / name).is_file():
            return _open_file(folder / name, options)
    raise InputError(
        f"{folder}: this folder is not one recording: it has no events.txt, events.h5, arrays of "
        "events, numbered .npz or .npy files that follow each other in time, or ROS 2 bag"
    )


def _open_file(path: Path, options: ReadOptions) -> Source:
    if not path.is_file():
        raise InputError(f"{path}: not a regular file; save the stream to a file first")
    if layout := _layout(path):
        return layout[0](path.parent, options)
    with path.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
    if not head:
        raise InputError(f"{path}: the file is empty")
    if reader := signed_reader(head):
        return readers.load(reader)(path, options)
    if head.startswith(b"PK\x03\x04"):
        return _open_archive(path, options)
    if head.startswith(GZIP_MAGIC) or looks_like_text(head):
        return (Dataset if path.name in EVENT_FILES else Text)(path, options)
    if re.match(rb"% [ -~]{4}", head):
        return open_prophesee(path, options)
    if looks_like_aedat1(head):
        return Aedat2(path, options)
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
    source = (Dataset if datasets else Text)(tables[0], options)
    source.heeded.add("stream")
    return source
