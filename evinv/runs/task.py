"""One recording on its way into a folder: which frames it lacks, and how they are put there."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from evinv.errors import InputError
from evinv.io import Recording
from evinv.runs.export import Rig
from evinv.runs.folder import Picture, ResultFolder

if TYPE_CHECKING:
    from evinv.frames.recorded import RecordedFilm
    from evinv.video import Frame, Segment


class Job(NamedTuple):
    name: str
    source: Path
    destination: Path


@dataclass(eq=False)
class Task:
    """This process's share of a recording's frames.

    Attributes:
        times: Of all frames, in the order of their files.
        order: The files' numbers, in order of time.
        parts: Stretches of ``order`` that are to be computed. Each is accounted for when whole.
        segments: For video, one for each part.
        film: The camera's own frames, if they are used.
        rig: The camera, if the frames are to be exported.
        is_over: Set once it is finished or has failed. Frames that still come are dropped.
    """

    job: Job
    folder: ResultFolder
    recording: Recording
    times: list[float]
    order: list[int]
    parts: list[range]
    segments: list[Segment] | None
    film: RecordedFilm | None = None
    rig: Rig | None = None
    resources: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    confidences: dict[int, float] = field(default_factory=dict)
    is_over: bool = False

    def __post_init__(self) -> None:
        self.frame_count = sum(map(len, self.parts))
        self._part_ending = {part[-1]: part for part in self.parts}

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self.recording.notes, *(self.film.notes if self.film else ()))

    @property
    def findings(self) -> dict[str, Any]:
        """What the record says of the input, beside the request."""
        response = {"response": asdict(self.film.response)} if self.film else {}
        return {"notes": list(self.notes), **response}

    def positions(self) -> Iterator[int]:
        return (position for part in self.parts for position in part)

    def picture(self, frame: Frame) -> Picture:
        """A frame's arrays, which must be finite."""
        planes = (frame.image, frame.log_brightness, frame.layers, frame.masks, frame.certainty)
        image, log_brightness, *others = (
            x if x is None else x.float().cpu().numpy() for x in planes
        )
        assert image is not None
        assert log_brightness is not None
        if not np.isfinite(image).all():
            raise InputError(f"the image at {frame.time:.6f} s is not finite; check the settings")
        return Picture(image, log_brightness, float(frame.confidence), *others)

    def begin(self) -> None:
        self.folder.begin(len(self.times), self.findings)

    def add(self, position: int, picture: Picture) -> None:
        self.folder.add(self.order[position], picture)
        self.confidences[position] = picture.confidence
        if part := self._part_ending.get(position):
            self.folder.account_for({self.order[each]: self.confidences[each] for each in part})

    def finish(self) -> None:
        self.folder.finish(self.times, self.findings, self.rig)
