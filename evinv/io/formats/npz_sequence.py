"""One recording as numbered ``.npz`` or ``.npy``: vid2e, TimeLens, BS-ERGB, EVRB, RGBE-SEG."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evinv.errors import InputError
from evinv.io.formats.arrays import is_of_vid2e, steps_per_pixel
from evinv.io.formats.parts import Part, load_part, probe_parts
from evinv.io.frame_folder import PICTURE_FOLDERS, frames_beside, holds_results, read_frames_beside
from evinv.io.infer import infer_columns, settle_time_unit, stated_columns, unit_in_name
from evinv.io.pictures import list_pictures, one_for_each_time, read_picture
from evinv.io.source import Block, Frames, ReadOptions, Source
from evinv.io.times import timed_rows

# The folders of a sequence's events, and of the frames that are aligned with them.
_FOLDERS = {"events": "images", "events_aligned": "images_corrected", "event": "images"}
# The share of its span by which jitter may make a file reach into the next.
_OVERLAP = 0.1


def _numbered(folder: Path, suffixes: str) -> list[Path]:
    pattern = rf"(?:[a-z]+_|events?|frame)?(\d+)\.(?:{suffixes})"
    matches = (re.fullmatch(pattern, file.name) for file in folder.iterdir())
    return [folder / m[0] for m in sorted(filter(None, matches), key=lambda m: int(m[1]))]


def _parts(folder: Path) -> list[Path]:
    return _numbered(folder, "npz") or _numbered(folder, "npy")


def _folders(folder: Path) -> tuple[Path, Path | None]:
    """Where the events and the frames are, given the sequence's folder or that of its events."""
    for events, images in _FOLDERS.items():
        for root in (folder, folder.resolve().parent):
            here = root / events
            if here.is_dir() and (root == folder or here == folder.resolve()):
                if (root / images).is_dir() and not holds_results(root / images):
                    return here, root / images
                if (pictures := _picture_folders(here)) is not None:
                    return here, next(iter(pictures), None)
    return folder, None


def _is_for_results(entry: Path) -> bool:
    """A run makes its folder, to lock it, before it opens the recording."""
    if not entry.is_dir():
        return False
    visible = (each for each in entry.iterdir() if not each.name.startswith("."))
    return holds_results(entry) or all(each.is_dir() and _is_for_results(each) for each in visible)


def _picture_folders(events: Path) -> list[Path] | None:
    """Those beside the events, the likeliest first; None if anything else could be a recording."""
    others = [e for e in events.parent.iterdir() if e != events and not e.name.startswith(".")]
    others = [entry for entry in others if not _is_for_results(entry)]
    folders = sorted(entry for entry in others if entry.is_dir())
    tables = frames_beside(events.parent) or ()
    notes = (e in tables or e.suffix in (".json", ".md") for e in others if e not in folders)
    if not all(notes) or not all(map(list_pictures, folders)):
        return None
    return sorted(folders, key=lambda f: (*PICTURE_FOLDERS, f.name).index(f.name))


class NpzSequence(Source):
    format = "numbered .npz files"
    can_seek = True

    @staticmethod
    def files(folder: Path) -> list[Path]:
        """Numbered files whose clocks start anew are a dataset's samples, and no sequence."""
        events, images = _folders(folder)
        files = _parts(events)
        probes = probe_parts(files)
        times = [part.times() for part in probes if len(part)]
        if not probes or (len(files) < 2 and images is None):
            return []
        for earlier, later in itertools.pairwise(times):
            if float(earlier[-1]) - float(later[0]) > _OVERLAP * float(np.ptp(earlier)):
                return []
        return files + sorted(images.glob("*.txt") if images else ())

    @staticmethod
    def picture_folder(folder: Path) -> Path | None:
        return _folders(folder)[1]

    def __init__(self, folder: Path, options: ReadOptions) -> None:
        super().__init__(folder, options)
        events, self._images = _folders(folder)
        self._files = _parts(events)
        self.format = f"numbered {self._files[0].suffix} files"
        self._settle_encoding(probe_parts(self._files))
        numbers = [int(re.findall(r"\d+", file.stem)[-1]) for file in self._files]
        if missing := numbers[-1] - numbers[0] + 1 - len(numbers):
            self.note(f"{missing} number(s) are missing among its files", warn=True)
        with self.optional("frames"):
            if self._images and (pictures := self._pictures() or list_pictures(self._images)):
                height, width = read_picture(pictures[0]).shape[:2]
                self.frame_size = (height, width)
                if self._images.name == _FOLDERS[events.name] and self._has_aligned_frames:
                    self.size = self.frame_size

    def _settle_encoding(self, probes: list[Part]) -> None:
        """The columns, the unit and the coordinates' scale are found once, for all files."""
        largest = max(probes, key=len)
        self._has_aligned_frames = largest.table is None and self._files[0].suffix == ".npz"
        self._columns: tuple[int, ...] | None = None
        if largest.table is not None:
            table = largest.table
            self._columns = stated_columns(self, table.shape[1]) or infer_columns(
                self, table.astype(np.float64)
            )
        sample = largest.events(self._columns)
        self._steps = max(steps_per_pixel(part.events(self._columns)) for part in probes)
        if self._steps > 1:
            self.note(f"coordinates read in 1/{self._steps} pixel, as BS-ERGB's are")
        stated = unit_in_name(largest.time_name)
        is_vid2e = not stated and largest.table is None and is_of_vid2e(self._files[0], sample)
        # Bare tables come from many tools, so only their values can tell the unit.
        usual = None if largest.table is not None else "ns" if is_vid2e else "us"
        self.time_unit = settle_time_unit(self, sample, stated, usual)
        if is_vid2e and self.time_unit == "ns" and self.options.time_unit is None:
            self.note("time unit taken to be ns, as vid2e's is; --time-unit overrides")

    def block(self, number: int) -> Block:
        try:
            block = load_part(self._files[number]).events(self._columns)
        except InputError as error:
            self.damaged(str(error))
            return Block.join([])
        return block._replace(x=block.x / self._steps, y=block.y / self._steps)

    def blocks(self) -> Iterator[Block]:
        return map(self.block, range(len(self._files)))

    def _pictures(self) -> list[Path]:
        return [] if self._images is None else _numbered(self._images, "png|jpg|jpeg")

    def frames(self) -> Frames | None:
        if self._images is None:
            return None
        if listing := min(self._images.glob("timestamp*.txt"), default=None):
            times = timed_rows(listing, self.time_unit)[0]
            pictures = one_for_each_time(self._pictures(), len(times), listing)
            return Frames(times, lambda index: read_picture(pictures[index]))
        if frames := read_frames_beside(self._images.parent):
            return frames
        self.note(f"the images in {self._images.name} have no table of times, and are no frames")
        return None
