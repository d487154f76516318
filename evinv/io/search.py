"""Find the recordings in a folder tree."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from evinv.errors import InputError
from evinv.io.detect import is_recording_folder, resembles_recording

# Ground truth that datasets keep beside their recordings.
_NOT_INPUT = ("reference", "annotations", "caltech101_annotations", "__macosx")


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
    for entry in entries:
        if entry.name.startswith((".", "log_brightness_")):  # Hidden, or an earlier result.
            continue
        if entry.is_dir():
            if entry.name.lower() not in _NOT_INPUT:
                yield from _walk(entry, visited)
        elif resembles_recording(entry):
            yield entry
