"""Files known by their content, so that stored results can tell whether their input has changed.

evinv 0.6 and earlier only sampled large inputs. ``sampled`` gives their digests, for their records.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path

from evinv.io.detect import companion_files, recording_files
from evinv.io.formats.parts import spread
from evinv.io.pictures import list_pictures
from evinv.io.source import blame

_SAMPLES = 64
_PIECE_BYTES = 1 << 20
_SAMPLED_FRAME_FOLDERS = ("images", "imgs", "img")


def identify_recording(
    path: Path, with_frames: bool = False, heartbeat: Callable[[], object] | None = None
) -> str:
    """A dataset's folder keeps its frames in files of their own, which count if they are used."""
    files = [*recording_files(path), *companion_files(path, with_frames)]
    return fingerprint(files, heartbeat=heartbeat)


def sample_recording(path: Path, with_frames: bool) -> str:
    """The ``sampled`` form of :func:`identify_recording`."""
    files = recording_files(path)
    parts = [file for file in files if file.suffix == ".npz"]
    left_out = {*parts} - {*spread(parts, _SAMPLES)}
    folders = [path / name for name in _SAMPLED_FRAME_FOLDERS if with_frames]
    pictures = [file for folder in filter(Path.is_dir, folders) for file in list_pictures(folder)]
    return fingerprint([file for file in files if file not in left_out] + pictures, sampled=True)


def fingerprint(
    files: list[Path], sampled: bool = False, heartbeat: Callable[[], object] | None = None
) -> str:
    """A digest of every byte. ``heartbeat`` is called for each piece, and may raise to stop."""
    digest = hashlib.sha256()
    for path in files:
        with blame(path), path.open("rb") as stream:
            length = path.stat().st_size
            digest.update(b"%d;" % length)
            # Spread evenly, the pieces overlap. Up to 64 MB, both kinds of digest are then alike.
            count = -(-length // _PIECE_BYTES)
            count = min(count, _SAMPLES) if sampled else count
            for number in range(count):
                stream.seek(number * max(length - _PIECE_BYTES, 0) // max(count - 1, 1))
                digest.update(stream.read(_PIECE_BYTES))
                if heartbeat:
                    heartbeat()
    return digest.hexdigest()
