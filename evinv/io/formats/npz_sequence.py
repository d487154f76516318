"""One recording as numbered ``.npz`` files: vid2e, TimeLens, HS-ERGB and BS-ERGB."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evinv.errors import InputError
from evinv.io.formats.arrays import is_of_vid2e, steps_per_pixel
from evinv.io.infer import named_arrays, settle_time_unit
from evinv.io.pictures import one_for_each_time, read_picture
from evinv.io.source import Block, Frames, ReadOptions, Source, blame
from evinv.io.times import timed_rows

# The folders of a sequence's events, and of the frames that are aligned with them.
_FOLDERS = {"events": "images", "events_aligned": "images_corrected"}
_PROBES = 6
# The share of its span by which jitter may make a file reach into the next.
_OVERLAP = 0.1
_FILES_IN_DIGEST = 64


def _numbered(folder: Path, suffixes: str) -> list[Path]:
    matches = (
        re.fullmatch(rf"(?:[a-z]+_)?(\d+)\.(?:{suffixes})", f.name) for f in folder.iterdir()
    )
    return [folder / m[0] for m in sorted(filter(None, matches), key=lambda m: int(m[1]))]


def _spread(files: list[Path], count: int) -> list[Path]:
    return [files[k] for k in np.unique(np.linspace(0, len(files) - 1, count).astype(int))]


def _load(file: Path) -> Block:
    with blame(file), file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
        names = named_arrays(dict.fromkeys(stored, 0))
        if names is None or "xy" in names:
            raise InputError(f"{file}: expected arrays t, x, y and p, but found {list(stored)[:8]}")
        block = Block(*(stored[names[role]].ravel() for role in "txyp"))
    if len({len(column) for column in block}) > 1 or any(c.dtype.kind not in "biuf" for c in block):
        raise InputError(f"{file}: its arrays do not have one number for each event")
    return block


def _probes(files: list[Path]) -> list[Block]:
    """The events of a few files across the sequence. One that is damaged is reported later."""
    blocks = []
    for file in _spread(files, _PROBES) if files else ():
        with contextlib.suppress(InputError):
            blocks.append(_load(file))
    return blocks


def _folders(folder: Path) -> tuple[Path, Path | None]:
    """Where the events and the frames are, given the sequence's folder or that of its events."""
    for events, images in _FOLDERS.items():
        for root in (folder, folder.resolve().parent):
            here = root / events
            if here.is_dir() and (root == folder or here == folder.resolve()):
                if (root / images).is_dir():
                    return here, root / images
                if [*root.iterdir()] == [here]:
                    return here, None
    return folder, None


class NpzSequence(Source):
    format = "numbered .npz files"
    can_seek = True

    @staticmethod
    def files(folder: Path) -> list[Path]:
        """Numbered files whose clocks start anew are a dataset's samples, and no sequence."""
        events, images = _folders(folder)
        files = _numbered(events, "npz")
        probes = _probes(files)
        times = [block.t for block in probes if len(block.t)]
        if not probes or (len(files) < 2 and images is None):
            return []
        for earlier, later in itertools.pairwise(times):
            if float(earlier[-1]) - float(later[0]) > _OVERLAP * float(np.ptp(earlier)):
                return []
        return _spread(files, _FILES_IN_DIGEST) + sorted(images.glob("*.txt") if images else ())

    def __init__(self, folder: Path, options: ReadOptions) -> None:
        super().__init__(folder, options)
        events, self._images = _folders(folder)
        self._files = _numbered(events, "npz")
        probes = [block for block in _probes(self._files) if len(block.t)]
        sample = max(probes, key=lambda block: len(block.t), default=Block.join([]))
        self._steps = max(map(steps_per_pixel, probes), default=1)
        if self._steps > 1:
            self.note(f"coordinates read in 1/{self._steps} pixel, as BS-ERGB's are")
        usual = "ns" if is_of_vid2e(self._files[0], sample) else "us"
        self.time_unit = settle_time_unit(self, sample, usual=usual)
        if self.time_unit == "ns" and options.time_unit is None:
            self.note("time unit taken to be ns, as vid2e's is; --time-unit overrides")
        numbers = [int(re.findall(r"\d+", file.stem)[-1]) for file in self._files]
        if missing := numbers[-1] - numbers[0] + 1 - len(numbers):
            self.note(f"{missing} number(s) are missing among its files", warn=True)
        with self.optional("frames"):
            if pictures := self._pictures():
                height, width = read_picture(pictures[0]).shape[:2]
                self.size = (height, width)

    def block(self, number: int) -> Block:
        try:
            block = _load(self._files[number])
        except InputError as error:
            self.damaged(str(error))
            return Block.join([])
        return block._replace(x=block.x / self._steps, y=block.y / self._steps)

    def blocks(self) -> Iterator[Block]:
        return map(self.block, range(len(self._files)))

    def _pictures(self) -> list[Path]:
        return [] if self._images is None else _numbered(self._images, "png|jpg|jpeg")

    def frames(self) -> Frames | None:
        listing = self._images and min(self._images.glob("timestamp*.txt"), default=None)
        if not listing:
            return None
        times = timed_rows(listing, self.time_unit)[0]
        pictures = one_for_each_time(self._pictures(), len(times), listing)
        return Frames(times, lambda index: read_picture(pictures[index]))
