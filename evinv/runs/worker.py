"""Take one recording from its file to a finished folder, alone or with other processes."""

from __future__ import annotations

import contextlib
import itertools
import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from evinv.errors import InputError
from evinv.io import Recording
from evinv.io.background import ahead
from evinv.io.limits import check_output_size
from evinv.runs.folder import Picture, ResultFolder
from evinv.runs.group import Group, choose_device, cpu_threads
from evinv.runs.request import Request, identify_recording

if TYPE_CHECKING:
    import torch

    from evinv.pipelines import Frame

# Plain torch is done with this many events before the fused kernels would have loaded. The choice
# rests on the recording alone, so that its files are the same alone and in a batch.
_SHORT_RECORDING = 50_000
# Work is shared out and accounted for in parts of at least this many frames.
_PART_FRAMES = 8
_WRITES_AHEAD = 8


class Progress:
    """Hears how a run is going. These methods do nothing: override those of interest."""

    def found(self, recordings: int) -> None:
        """This process will work on so many recordings."""

    def indexed(self, events: int) -> None:
        """So many more events were passed over. It is called from the reading thread."""

    def started(self, name: str, frames: int, notes: Sequence[str]) -> None:
        """So many frames of a recording are to be computed."""

    def advanced(self) -> None:
        """One more frame is on disk."""

    def finished(self, name: str, failure: str | None) -> None:
        """A recording is done, or has failed with this message."""


class Job(NamedTuple):
    name: str
    source: Path
    destination: Path


class Execution(NamedTuple):
    """How the work is done, as opposed to what it gives."""

    device: str | torch.device
    batch_size: int
    threads: int | None
    overwrite: bool


class Opened(NamedTuple):
    folder: ResultFolder
    recording: Recording | None  # None if there is nothing left to do.

    def close(self) -> None:
        if self.recording is not None:
            self.recording.close()


class _Plan(NamedTuple):
    times: list[float]  # Of all frames.
    notes: Sequence[str]
    parts: list[list[int]]  # The indices of this process's frames.
    pictures: Iterator[tuple[int, Picture]]  # Those frames, computed as they are taken.


class Worker:
    """Holds the model, which is built once for all recordings."""

    def __init__(self, request: Request, execution: Execution, progress: Progress) -> None:
        if request.flow is not None and request.settings.mode is None:
            request = replace(request, settings=replace(request.settings, mode="independent"))
        self._request, self._execution, self._progress = request, execution, progress
        self._description = request.describe()
        self._is_loaded = False
        self.stopping = threading.Event()

    def load(self) -> None:
        """Build the model. It waits for a sound recording, so that a bad one is refused at once."""
        if self._is_loaded:
            return
        from evinv.io.flow import FlowFiles
        from evinv.pipelines import RecordingReconstructor

        flow = self._request.flow
        self._flow = None if flow is None else FlowFiles(flow.path, flow.kind, flow.timestamps)
        self._device = choose_device(self._execution.device)
        self._model = RecordingReconstructor(self._request.settings).to(self._device)
        self._is_loaded = True

    def _indexed(self, events: int) -> None:
        if self.stopping.is_set():
            raise InputError("the run has stopped")
        self._progress.indexed(events)

    @property
    def can_share_recording(self) -> bool:
        """Fused frames depend on those before them, so one process has to compute them all."""
        return self._request.settings.effective_mode == "independent"

    def open(self, job: Job) -> Opened:
        """All that needs no device. It runs ahead in a thread."""
        identity = {"input": identify_recording(job.source), **self._description}
        folder = ResultFolder(
            job.destination, identity, self._request.outputs, self._execution.overwrite
        )
        if folder.is_complete:
            return Opened(folder, None)
        recording = Recording(job.source, self._request.reading)
        try:
            recording.prepare(self._indexed)
            if not len(recording):
                raise InputError(f"{job.source}: it holds no events")
            check_output_size(recording.size, self._request.settings.scale)
        except BaseException:
            recording.close()
            raise
        return Opened(folder, recording)

    def run(self, name: str, opened: Opened, group: Group) -> int:
        """Compute and write what the folder lacks. Returns the number of its frames."""
        folder = opened.folder
        with contextlib.ExitStack() as stack:
            plan = group.together(lambda: self._plan(name, opened, group, stack))
            group.by_leader(lambda: folder.begin(len(plan.times), plan.notes))
            group.together(lambda: self._write(folder, plan))
        group.by_leader(lambda: folder.finish(plan.times, plan.notes))
        return len(plan.times)

    def _plan(self, name: str, opened: Opened, group: Group, stack: contextlib.ExitStack) -> _Plan:
        folder, recording = opened
        if recording is None:
            raise InputError(f"{folder.path} is not on a file system that all processes share")
        notes = recording.notes
        times = self._request.timing.resolve(recording, self._model)
        parts = self._parts(times, folder.finished_frames(), group)
        indices = list(itertools.chain(*parts))
        self._progress.started(name, len(indices), notes)
        pixels = math.prod(recording.size) * self._request.settings.scale**2
        stack.enter_context(cpu_threads(self._execution.threads, pixels))
        if len(recording) <= _SHORT_RECORDING:
            from evinv import kernels

            stack.enter_context(kernels.disabled())
        stack.enter_context(recording.reading_ahead())
        pictures = zip(indices, self._pictures(recording, [times[i] for i in indices]), strict=True)
        # Whatever is wrong with the request shows in the first frame, before anything is lost.
        first = list(itertools.islice(pictures, 1))
        return _Plan(times, notes, parts, itertools.chain(first, pictures))

    def _parts(self, times: list[float], finished: set[int], group: Group) -> list[list[int]]:
        """The indices of this process's frames, in time order.

        Parts are whole batches, so a frame has the same companions however the work is divided.
        """
        order = np.argsort(times, kind="stable").tolist()
        length = -(-_PART_FRAMES // self._execution.batch_size) * self._execution.batch_size
        parts = [order[first : first + length] for first in range(0, len(order), length)]
        missing = [part for part in parts if not finished.issuperset(part)]
        if not self.can_share_recording:
            return parts if missing else []
        first, stop = (-(-len(missing) * k // group.size) for k in (group.rank, group.rank + 1))
        return missing[first:stop]

    def _pictures(self, recording: Recording, times: list[float]) -> Iterator[Picture]:
        if not times:
            return iter(())
        batch_size = self._execution.batch_size
        frames = self._model.frames(
            recording, times, device=self._device, flow=self._flow, batch_size=batch_size
        )
        return map(_to_host, frames)

    def _write(self, folder: ResultFolder, plan: _Plan) -> None:
        last_of_part = {part[-1] for part in plan.parts}
        confidences: dict[int, float] = {}

        def write(numbered: tuple[int, Picture]) -> None:
            index, picture = numbered
            folder.add(index, picture)
            confidences[index] = picture.confidence
            if index in last_of_part:
                folder.account_for(confidences)
                confidences.clear()
            self._progress.advanced()

        with ahead(write, plan.pictures, _WRITES_AHEAD) as calls:
            for _, call in calls:
                call.result()


def _to_host(frame: Frame) -> Picture:
    image, log_brightness = (x.float().cpu().numpy() for x in (frame.image, frame.log_brightness))
    if not np.isfinite(image).all():
        raise InputError(f"the image at {frame.time:.6f} s is not finite; check the settings")
    layers, masks = (
        x if x is None else x.float().cpu().numpy() for x in (frame.layers, frame.masks)
    )
    return Picture(image, log_brightness, float(frame.confidence), layers, masks)
