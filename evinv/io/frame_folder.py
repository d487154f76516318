"""Frames as a folder of images with their times: one that a user names, or one beside events."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from evinv.errors import InputError
from evinv.io.infer import is_time_name, unit_in_name
from evinv.io.pictures import list_pictures, one_for_each_time, read_picture
from evinv.io.side_tables import read_side_table, side_numbers
from evinv.io.source import TICKS_PER_SECOND, Frames
from evinv.io.times import counts_rows, timed_rows

_LISTINGS = tuple(
    f"{stem}.{suffix}"
    for stem in (
        "timestamps",
        "times",
        "timestamp",
        "images",
        "image_timestamps",
        "exposure_timestamps",
        "frames",
        "frame_times",
        "frame_timestamps",
    )
    for suffix in ("txt", "csv")
)
# Where datasets keep their frames, the likeliest first.
PICTURE_FOLDERS = (
    *("images", "images_corrected", "imgs", "img", "image", "frames", "frame", "aps"),
    *("rgb_image", "rgb", "blur"),
)


def holds_results(folder: Path) -> bool:
    """Whether a run of evinv has written here. Its frames are not the camera's."""
    return (folder / "evinv.json").is_file()


def picture_folders(root: Path) -> list[Path]:
    folders = (root / name for name in PICTURE_FOLDERS)
    return [folder for folder in folders if folder.is_dir() and not holds_results(folder)]


def frames_beside(root: Path) -> tuple[Path, Path] | None:
    """The folder of a recording's pictures, and the table of their times, if it has both."""
    result = root / "timestamps.txt" if holds_results(root) else None
    for folder in (*picture_folders(root), root):
        places = (place / name for place in (folder, root) for name in _LISTINGS)
        listing = next((place for place in places if place != result and place.is_file()), None)
        if listing is not None and list_pictures(folder):
            return folder, listing
    return None


def read_frames_beside(root: Path) -> Frames | None:
    """Nobody has vouched for this table, so one that only numbers the images is refused."""
    if (found := frames_beside(root)) is None:
        return None
    frames = read_frame_folder(*found)
    if frames.times[0] in (0, 1) and counts_rows(frames.times, step=1):
        raise InputError(f"{found[1]} numbers the images, and has no times for them")
    return frames


def frame_files(folder: Path) -> list[Path]:
    """The files whose content decides what :func:`read_frame_folder` gives."""
    listing = _listing(folder)
    return [*filter(None, [listing]), *_timed_pictures(folder, listing)[1]]


def read_frame_folder(folder: Path, listing: Path | None = None) -> Frames:
    """Its times are in seconds if the listing names a unit, and otherwise as they are stored."""
    listing = listing or _listing(folder)
    times, pictures = _timed_pictures(folder, listing)
    exposures = None if listing is None else _exposures(listing)[1]
    return Frames(times, lambda index: read_picture(pictures[index]), exposures, needs_unit=True)


def _listing(folder: Path) -> Path | None:
    """A table inside the folder, or beside it as the Event Camera Dataset has ``images.txt``."""
    if not folder.is_dir():
        raise InputError(f"{folder}: frames must be a folder of images, and this is none")
    places = [*(folder / name for name in _LISTINGS), Path(f"{folder.resolve()}.txt")]
    return next(filter(Path.is_file, places), None)


def _timed_pictures(folder: Path, listing: Path | None) -> tuple[np.ndarray, list[Path]]:
    pictures = list_pictures(folder)
    if listing is None:
        return _times_in_names(folder, pictures), pictures
    times = _exposures(listing)[0]
    times = timed_rows(listing, "s")[0] if times is None else times
    if not len(times):
        raise InputError(f"{listing}: it holds no times")
    named = _named_pictures(folder, listing)
    return times, named or one_for_each_time(pictures, len(times), listing)


def _named_pictures(folder: Path, listing: Path) -> list[Path]:
    """The file that each row names, or none if not all rows do."""
    found = []
    for line, fields in read_side_table(listing).rows:
        name = next((f for f in fields if re.search(r"\.[A-Za-z]{3,4}$", f)), "").replace("\\", "/")
        if not name:
            return []
        places = (listing.parent / name, folder / Path(name).name)
        if (path := next(filter(Path.is_file, places), None)) is None:
            raise InputError(f"{listing}, line {line}: there is no image {name}")
        found.append(path)
    return found


def _times_in_names(folder: Path, pictures: list[Path]) -> np.ndarray:
    if not pictures:
        raise InputError(f"{folder} holds no images")
    matches = [re.search(r"\d+(\.\d+)?$", path.stem) for path in pictures]
    times = np.array([float(match[0]) for match in matches if match])
    # Small whole steps are the numbers of frames.
    is_counting = not (times % 1).any() and (len(times) < 2 or np.diff(np.sort(times)).min() < 100)
    if len(times) != len(pictures) or is_counting:
        raise InputError(f"{folder} needs a timestamps.txt with the time of each image")
    return times


def _exposures(listing: Path) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The middles and the lengths of the exposures, as far as a header names columns for them."""
    names, rows = read_side_table(listing)

    def column(pattern: str) -> np.ndarray | None:
        place = next((k for k, name in enumerate(names) if re.search(pattern, name.lower())), None)
        if place is None:
            return None
        values = np.array([side_numbers(listing, line, row[place:], 1)[0] for line, row in rows])
        return values / TICKS_PER_SECOND[unit_in_name(names[place]) or "s"]

    start, end = column("start|begin"), column(r"(\b|_)(end|stop)")
    if start is not None and end is not None:
        return (start + end) / 2, end - start
    lengths = column(r"^exposure[ _]?(time)?[ _]*[(\[]?[mun]?s?[)\]]?$")
    others = [name for name in names if is_time_name(name) and "exposure" not in name.lower()]
    if lengths is None or not others:
        return None, None
    return column(f"^{re.escape(others[0].lower())}$"), lengths
