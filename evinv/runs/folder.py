"""The folder of one recording's results: what it holds, and what may be done to it."""

from __future__ import annotations

import contextlib
import json
import re
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evinv import __version__
from evinv.errors import InputError
from evinv.runs.export import Rig, export, exported
from evinv.runs.files import atomic_file, encode_npy, encode_png, spare_inputs, writing
from evinv.runs.movie import schedule, write_mp4
from evinv.runs.request import Outputs, with_defaults

RECORD = "evinv.json"
RECORD_VERSION = 1
_SCRATCH = ".evinv-partial"
_UNREADABLE = (OSError, ValueError, LookupError, TypeError, AttributeError)
_RESULT = re.compile(
    r"(frame|layer\d+|mask\d+|certainty)_\d{6,}\.png|log_brightness_\d{6,}\.npy"
    r"|timestamps\.txt|confidence\.txt|video\.mp4"
)


class Picture(NamedTuple):
    """One frame's arrays, on the host."""

    image: np.ndarray  # (C, H, W)
    log_brightness: np.ndarray  # (C, H, W)
    confidence: float
    layers: np.ndarray | None = None  # (L, 1, H, W)
    masks: np.ndarray | None = None  # (L, 1, H, W)
    certainty: np.ndarray | None = None  # (1, H, W)


class ResultFolder:
    """Frames are added one whole file at a time, and the record says when all are there.

    Args:
        identity: What the results depend on. Only a folder with the same can be continued.
        sampled: Gives the identity as evinv 0.6 and earlier would have recorded it.
        inputs: Lists the files that no result may replace.
    """

    def __init__(
        self,
        path: Path,
        identity: dict[str, Any],
        outputs: Outputs,
        overwrite: bool,
        sampled: Callable[[], dict[str, Any]] | None = None,
        inputs: Callable[[], Iterable[Path]] = list,
    ) -> None:
        self.path = path
        self._identity, self._outputs, self._overwrite = identity, outputs, overwrite
        self._sampled = sampled
        self._scratch = path / _SCRATCH
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, and results need a folder")
        with writing(path):
            # Another tool's folder of the same name is ours only if a run has exported to it.
            self._tools = {*outputs.export}
            with contextlib.suppress(*_UNREADABLE):
                self._tools |= {*json.loads((path / RECORD).read_bytes())["outputs"]["export"]}
            results = self._results()
        self._present = {entry.relative_to(path).as_posix() for entry in results}
        self._record = None if overwrite else self._continued_record()
        if not self.is_complete and (results or (path / RECORD).exists()):
            spare_inputs([*results, path / RECORD], inputs())

    def _results(self) -> list[Path]:
        entries = self.path.iterdir() if self.path.is_dir() else ()
        own = [entry for entry in entries if _RESULT.fullmatch(entry.name)]
        return own + exported(self.path, self._tools)

    def _continued_record(self) -> dict[str, Any] | None:
        """The record of earlier work on the same results. Raises if they are other results."""
        if not self._present:
            return None
        try:
            record = json.loads((self.path / RECORD).read_bytes())
            obstacle = self._obstacle(record)
        except _UNREADABLE:
            obstacle = f"such as {min(self._present)}, without a readable {RECORD}"
        if obstacle:
            raise InputError(
                f"{self.path} already holds results, {obstacle}; choose another folder, "
                "or replace them with --overwrite"
            )
        return record

    def _obstacle(self, record: dict[str, Any]) -> str | None:
        if record["version"] != RECORD_VERSION:
            return f"with a record of version {record['version']}"
        difference = _difference(record, self._identity)
        if difference and self._sampled and record.get("sampled", True):
            if difference := _difference(record, self._sampled()):
                return difference
            # Frames are never added to results whose input may have changed between the samples.
            return None if self._is_whole(record) else f"begun by evinv {record['evinv']}"
        if not difference and not self._is_whole(record) and record["evinv"] != __version__:
            return f"begun by evinv {record['evinv']}"
        return difference

    def _is_whole(self, record: dict[str, Any]) -> bool:
        return (
            record["complete"]
            and self._present >= {"timestamps.txt", "confidence.txt"}
            and (not self._outputs.mp4 or "video.mp4" in self._present)
            and sum("/" in name for name in self._present) >= record.get("exported", 0)
            and all(map(self._has_frame, range(record["frames"])))
        )

    @property
    def is_complete(self) -> bool:
        return self._record is not None and self._is_whole(self._record)

    def _has_frame(self, index: int) -> bool:
        return (
            _frame_name(index) in self._present
            and (not self._outputs.hdr or _hdr_name(index) in self._present)
            and (not self._outputs.certainty or _certainty_name(index) in self._present)
        )

    def finished_frames(self) -> set[int]:
        """The frames that an earlier run has written and accounted for."""
        return set() if self._record is None else set(filter(self._has_frame, self._confidences()))

    def _confidences(self) -> dict[int, float]:
        parts = sorted(self._scratch.glob("part_*.json"))
        return {index: value for part in parts for index, value in json.loads(part.read_bytes())}

    def begin(self, frames: int, findings: Mapping[str, Any]) -> None:
        """Claim the folder. Results that are being replaced go now, and other files stay."""
        with writing(self.path):
            if self._record is None:
                if self._results() and not self._overwrite:
                    raise InputError(f"another run has begun to write to {self.path}")
                # The record goes first, so that it never vouches for half of the old results.
                for stale in (self.path / RECORD, *self._results()):
                    stale.unlink(missing_ok=True)
                shutil.rmtree(self._scratch, ignore_errors=True)
            self._scratch.mkdir(parents=True, exist_ok=True)
        self._write_record(frames, findings, complete=False)

    def add(self, index: int, picture: Picture) -> None:
        if self._record is not None and self._has_frame(index):
            return
        depth = self._outputs.bit_depth
        for kind, stack in (("layer", picture.layers), ("mask", picture.masks)):
            for number, image in enumerate(() if stack is None else stack):
                self._write(f"{kind}{number}_{index:06}.png", encode_png(image, depth))
        if self._outputs.certainty and picture.certainty is not None:
            self._write(_certainty_name(index), encode_png(picture.certainty, depth))
        if self._outputs.hdr:
            self._write(_hdr_name(index), encode_npy(picture.log_brightness))
        self._write(_frame_name(index), encode_png(picture.image, depth))

    def account_for(self, confidences: Mapping[int, float]) -> None:
        """Note that these frames need not be computed again."""
        name = f"{_SCRATCH}/part_{min(confidences):06}.json"
        self._write(name, json.dumps(list(confidences.items())).encode())

    def finish(
        self, times: Sequence[float], findings: Mapping[str, Any], rig: Rig | None = None
    ) -> None:
        confidences = self._confidences()
        if missing := set(range(len(times))) - confidences.keys():
            raise InputError(
                f"{self.path} lacks frame {min(missing)}; processes that share one recording "
                "must write to one shared file system"
            )
        spelled = (np.format_float_positional(time, trim="0") for time in times)
        self._write("timestamps.txt", "".join(f"{time}\n" for time in spelled).encode())
        lines = (f"{confidences[index]:.4f}\n" for index in range(len(times)))
        self._write("confidence.txt", "".join(lines).encode())
        outputs, ascending = self._outputs, sorted(times)
        frames = [self.path / _frame_name(i) for i in np.argsort(times, kind="stable")]
        if outputs.mp4:
            with atomic_file(self.path / "video.mp4", self._scratch) as stream:
                write_mp4(stream, frames, schedule(ascending, outputs.mp4_fps, outputs.slow_motion))
        if rig is not None:
            findings = {**findings, "exported": self._export(frames, ascending, rig)}
        self._write_record(len(times), findings, complete=True)
        self.tidy()

    def _export(self, frames: list[Path], times: list[float], rig: Rig) -> int:
        """Returns the number of files."""
        for tool in self._outputs.export:
            for name, content in export(tool, frames, times, rig, self._outputs.bit_depth):
                with writing(self.path / name):
                    (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                self._write(name, content)
        return len(exported(self.path, self._outputs.export))

    def tidy(self) -> None:
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _write_record(self, frames: int, findings: Mapping[str, Any], complete: bool) -> None:
        head = {"version": RECORD_VERSION, "evinv": __version__, "complete": complete}
        identity = {"sampled": False, **self._identity}
        record = {**head, "frames": frames, **identity, "notes": [], **findings}
        self._write(RECORD, json.dumps(record, indent=2).encode() + b"\n")

    def _write(self, name: str, content: bytes) -> None:
        with atomic_file(self.path / name, self._scratch) as stream:
            stream.write(content)


def _difference(record: dict[str, Any], identity: dict[str, Any]) -> str | None:
    if record["input"] != identity["input"]:
        return "made from other input"
    record = with_defaults(record)
    for section, wanted in identity.items():
        if (stored := record[section]) == wanted:
            continue
        if not stored or not wanted:
            return f"made with other {section}"
        name = next(name for name in (*wanted, *stored) if wanted.get(name) != stored.get(name))
        return f"made with {name}={stored.get(name)} instead of {wanted.get(name)}"
    return None


def _frame_name(index: int) -> str:
    return f"frame_{index:06}.png"


def _certainty_name(index: int) -> str:
    return f"certainty_{index:06}.png"


def _hdr_name(index: int) -> str:
    return f"log_brightness_{index:06}.npy"
