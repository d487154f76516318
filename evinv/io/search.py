"""Find the recordings in a folder tree."""

from __future__ import annotations

import contextlib
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from evinv.errors import EvinvError, EvinvWarning, InputError
from evinv.io.detect import HEAD_BYTES, SIDE_FILES, is_recording_folder, open_source, signed_reader
from evinv.io.plain_text import decode, looks_like_text
from evinv.io.source import NoEventsError, ReadOptions, blame

# Ground truth that datasets keep beside their recordings.
_NOT_INPUT = ("reference", "annotations", "caltech101_annotations", "__macosx")
_BINARY_SUFFIXES = (
    ".aedat",
    ".aedat4",
    ".bag",
    ".bin",
    ".dat",
    ".db3",
    ".es",
    ".h5",
    ".hdf5",
    ".mat",
    ".mcap",
    ".npy",
    ".npz",
    ".raw",
    ".zip",
)
_TEXT_SUFFIXES = (".csv", ".gz", ".tsv", ".txt")
_OTHER_SUFFIXES = (".jpg", ".json", ".md", ".png", ".py")
# Words in the names of labels and other companions, or of their folders.
_LABEL = re.compile(
    r"(?i)(?<![a-z])(bbox(es)?|labels?|annotations?|gt|ground_?truth|odom|poses?|tracks|triggers?"
    r"|flow|depth|masks?|imu|calib|info|meta|extrinsics|classical|images|frames|timestamps)(?![a-z])"
)
_ROW_OF_NUMBERS = re.compile(r'(?i)[\de](?:[ \t,;|"]+[-+]?(?:\d[\d.e+-]*|true|false)){3}')


def find_recordings(paths: Iterable[str | Path]) -> dict[str, Path]:
    """The recordings at or under some paths, by unique relative names such as ``airplanes/0001``.

    A file that is named is always taken. In a tree, a file is taken if its first bytes or its
    extension say that it is a recording, so that a damaged one is reported and not passed over.
    """
    roots = list(dict.fromkeys(Path(os.path.abspath(path)) for path in paths))  # noqa: PTH100
    found: dict[Path, None] = {}
    for root in roots:
        here = dict.fromkeys(_walk(root, set()) if root.is_dir() else [root])
        if not here:
            raise InputError(f"{root}: no recordings were found in this folder")
        found |= here
    if not roots:
        return {}
    base = Path(os.path.commonpath([root.parent if root in found else root for root in roots]))
    full = {path: path.relative_to(base) for path in found}
    short = {path: name if path.is_dir() else name.with_suffix("") for path, name in full.items()}
    # Files that differ only in their extension keep it, and so does a namesake of a folder.
    uses = Counter(
        [*short.values(), *{parent for name in full.values() for parent in name.parents}]
    )
    return {
        (name if uses[name] == 1 else full[path]).as_posix(): path for path, name in short.items()
    }


def _walk(folder: Path, visited: set[Path]) -> Iterator[Path]:
    if folder.resolve() in visited:
        return
    visited.add(folder.resolve())
    try:
        is_recording = is_recording_folder(folder)
        entries = [] if is_recording else sorted(folder.iterdir())
    except OSError:
        is_recording, entries = True, []  # Opening it reports the cause.
    if is_recording:
        yield folder
    # Leave out what is hidden, and earlier results.
    entries = [entry for entry in entries if not entry.name.startswith((".", "log_brightness_"))]
    verdicts = {entry: _is_recording(entry) for entry in entries if not entry.is_dir()}
    kinds = {entry.suffix for entry, verdict in verdicts.items() if verdict}
    for entry in entries:
        if entry not in verdicts:
            if entry.name.lower() not in _NOT_INPUT:
                yield from _walk(entry, visited)
        elif verdicts[entry] or (verdicts[entry] is None and entry.suffix in kinds):
            yield entry
        elif verdicts[entry] is None:
            message = f"{entry}: passed over, since it has no rows of events"
            warnings.warn(message, EvinvWarning, stacklevel=2)


def _holds_events(path: Path) -> bool:
    """Whether a file with the name of a label is a recording all the same, sound or damaged."""
    try:
        with blame(path), warnings.catch_warnings(action="ignore"):
            open_source(path, ReadOptions(time_unit="us")).close()
    except NoEventsError:
        return False
    except EvinvError:
        return path.suffix.lower() in _BINARY_SUFFIXES or not _LABEL.search(path.name)
    return True


def _is_recording(path: Path) -> bool | None:
    """Whether a file is meant to be a recording, sound or not. None for text without events."""
    suffix = path.suffix.lower()
    if (
        path.name.lower() in SIDE_FILES
        or path.name.endswith("_timestamps.txt")
        or suffix in _OTHER_SUFFIXES
    ):
        return False
    if _LABEL.search(f"{path.parent.name}/{path.name}") and not _holds_events(path):
        return False
    if suffix in _BINARY_SUFFIXES:
        return True
    head = b""
    with contextlib.suppress(OSError):
        if path.is_file():  # Opening a pipe would wait for ever.
            with path.open("rb") as stream:
                head = stream.read(HEAD_BYTES)
    if suffix not in _TEXT_SUFFIXES:
        return signed_reader(head) is not None
    return True if not looks_like_text(head) or _ROW_OF_NUMBERS.search(decode(head)) else None
