"""Opens recordings, plans their frames, and computes those of many recordings together."""

from __future__ import annotations

import contextlib
import math
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from evinv.errors import InputError
from evinv.io import Recording
from evinv.io.detect import companion_files, recording_files
from evinv.io.limits import check_sensor_size
from evinv.runs.digests import identify_recording, sample_recording
from evinv.runs.export import Rig, check_times
from evinv.runs.folder import Picture, ResultFolder
from evinv.runs.group import Group, Threads, choose_device, cpu_threads
from evinv.runs.memory import check_memory
from evinv.runs.progress import Progress
from evinv.runs.request import Request
from evinv.runs.task import Job, Task

if TYPE_CHECKING:
    import torch

    from evinv.video import Frame, Segment

# Independent windows are solved so many at once, and shared out in parts of at least as many.
_PART_FRAMES = 8


class Execution(NamedTuple):
    """How the work is done, as opposed to what it gives."""

    device: str | torch.device
    batch_size: int | None
    threads: Threads
    overwrite: bool
    spared: tuple[Path, ...] = ()  # Input that the request does not name.


class Opened(NamedTuple):
    folder: ResultFolder
    recording: Recording | None  # None if there is nothing left to do.


class Made(NamedTuple):
    """A task's frame or its failure. A task that lacks no frame is announced with neither."""

    task: Task
    position: int
    outcome: Picture | Exception | None


class Worker:
    """Holds the model, which is built once for all recordings."""

    def __init__(self, request: Request, execution: Execution, progress: Progress) -> None:
        if request.flow is not None and request.settings.mode is None:
            request = replace(request, settings=replace(request.settings, mode="independent"))
        self._request, self._execution, self._progress = request, execution, progress
        self._description = request.describe()
        self._is_loaded = False
        self._windows_at_once = execution.batch_size or _PART_FRAMES
        self.stopping = threading.Event()

    def load(self) -> None:
        """Build the model. It waits for a sound recording, so that a bad one is refused at once."""
        if self._is_loaded:
            return
        from evinv.io.flow import FlowFiles
        from evinv.video import RecordingReconstructor

        flow = self._request.flow
        self._flow = None if flow is None else FlowFiles(flow.path, flow.kind, flow.timestamps)
        self._device = choose_device(self._execution.device)
        self._model = RecordingReconstructor(self._request.settings).to(self._device)
        self._is_loaded = True

    def _indexed(self, events: int) -> None:
        if self.stopping.is_set():
            raise InputError("the run has stopped")
        if events:
            self._progress.indexed(events)

    def _folder(self, job: Job) -> ResultFolder:
        source, request, with_frames = job.source, self._request, self._request.settings.frames
        digest = identify_recording(source, with_frames, lambda: self._indexed(0))
        return ResultFolder(
            job.destination,
            {"input": digest, **self._description},
            request.outputs,
            self._execution.overwrite,
            lambda: {"input": sample_recording(source, with_frames), **request.describe(True)},
            lambda: [
                *recording_files(source),
                *companion_files(source, with_pictures=True),
                *request.files(),
                *self._execution.spared,
            ],
        )

    def _check_size(self, size: tuple[int, int] | None) -> None:
        if size is not None:
            check_memory(size, self._request.settings, self._execution.device)

    def open(self, job: Job) -> Opened:
        """All that needs no model. It runs ahead in a thread."""
        request = self._request
        # A stated size is judged first, since the digest and the index each read all of the file.
        if (size := request.reading.size) is not None:
            self._check_size(check_sensor_size(size, "size"))
        folder = self._folder(job)
        if folder.is_complete:
            return Opened(folder, None)
        recording = Recording(job.source, request.reading)
        try:
            self._check_size(recording.stated_size)
            recording.prepare(self._indexed)
            if not len(recording):
                raise InputError(f"{job.source}: it holds no events")
            self._check_size(recording.size)
        except BaseException:
            recording.close()
            raise
        return Opened(folder, recording)

    def plan(self, job: Job, opened: Opened, group: Group) -> Task:
        """This process's share of what the folder lacks. Closing its resources closes the file."""
        folder, recording = opened
        if recording is None:
            raise InputError(f"{folder.path} is not on a file system that all processes share")
        with contextlib.ExitStack() as resources:
            resources.enter_context(recording)
            film = self._model.film(recording)
            times = self._request.timing.resolve(recording, self._model)
            rig = None
            if self._request.outputs.export:
                check_times(times)
                rig = Rig.of(recording, self._request.settings)
            order = np.argsort(times, kind="stable").tolist()
            segments = None
            if self._model.is_video(self._flow):
                ascending = [times[index] for index in order]
                segments = self._model.segments(
                    recording, ascending, device=self._device, flow=self._flow, film=film
                )
            parts = self._batches(len(times)) if segments is None else [s.frames for s in segments]
            finished = folder.finished_frames()
            missing = [part for part in parts if not finished.issuperset(order[k] for k in part)]
            first, stop = (-(-len(missing) * k // group.size) for k in (group.rank, group.rank + 1))
            parts = missing[first:stop]
            segments = segments and [segment for segment in segments if segment.frames in parts]
            resources.enter_context(recording.reading_ahead())
            task = Task(job, folder, recording, times, order, parts, segments, film, rig)
            self._progress.started(job.name, task.frame_count, task.notes)
            task.resources = resources.pop_all()
        return task

    def _batches(self, frames: int) -> list[range]:
        """Whole batches, so that a frame has the same companions however the work is divided."""
        length = -(-_PART_FRAMES // self._windows_at_once) * self._windows_at_once
        return [range(first, min(first + length, frames)) for first in range(0, frames, length)]

    def make(self, tasks: Iterable[Task]) -> Iterator[Made]:
        """The tasks' frames. Video takes up further tasks as its batch has room."""
        if self._request.settings.effective_mode != "independent":
            yield from self._video(iter(tasks))
            return
        for task in tasks:
            yield from self._independent(task) if task.parts else [Made(task, -1, None)]

    def _video(self, tasks: Iterator[Task]) -> Iterator[Made]:
        owners: dict[Segment, Task] = {}
        idle: deque[Task] = deque()

        def segments(task: Task | None) -> Iterator[Segment]:
            while task is not None:
                if not task.segments:
                    idle.append(task)
                for segment in task.segments or ():
                    owners[segment] = task
                    yield segment
                task = next(tasks, None)

        # Taking the first task loads the model. A run with nothing to do never imports torch.
        if (first := next(tasks, None)) is None:
            return
        from evinv.video import run_segments

        wanted = (segment for segment in segments(first) if not owners[segment].is_over)
        for segment, position, outcome in run_segments(
            wanted,
            self._device,
            self._execution.batch_size,
            to_host=True,
            around=lambda segment: self._tuned(segment.recording),
        ):
            task = owners[segment]
            if isinstance(outcome, Exception):
                yield Made(owners.pop(segment), position, outcome)
            else:
                if position == segment.frames[-1]:
                    del owners[segment]
                yield self._made(task, position, outcome)
        yield from (Made(task, -1, None) for task in idle)

    def _independent(self, task: Task) -> Iterator[Made]:
        times = [task.times[task.order[position]] for position in task.positions()]
        try:
            frames = self._model.independent_frames(
                task.recording, times, self._device, self._flow, self._windows_at_once, task.film
            )
            for position in task.positions():
                with self._tuned(task.recording):
                    frame = next(frames)
                yield self._made(task, position, frame)
                if task.is_over:
                    return
        except Exception as error:
            yield Made(task, -1, error)

    def _made(self, task: Task, position: int, frame: Frame) -> Made:
        try:
            return Made(task, position, task.picture(self._model.rectified(frame, task.recording)))
        except InputError as error:
            return Made(task, position, error)

    def _tuned(self, recording: Recording) -> contextlib.AbstractContextManager[None]:
        pixels = math.prod(recording.size) * self._request.settings.scale**2
        return cpu_threads(self._execution.threads, pixels)
