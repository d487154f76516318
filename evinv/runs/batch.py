"""Many recordings in one run: shared between processes, resumable, and proof against bad files."""

from __future__ import annotations

import contextlib
import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from evinv import __version__
from evinv.errors import EvinvError, InputError
from evinv.io import find_recordings
from evinv.io.background import ahead
from evinv.io.detect import is_recording_folder
from evinv.runs.files import OutputError, atomic_file, spare_inputs, writing
from evinv.runs.folder import Picture
from evinv.runs.group import Group, Threads, join_group
from evinv.runs.lock import FolderLocks
from evinv.runs.movie import video_library
from evinv.runs.progress import Progress
from evinv.runs.request import Request
from evinv.runs.task import Job, Task
from evinv.runs.worker import Execution, Made, Opened, Worker

if TYPE_CHECKING:
    import torch

REPORT = "evinv-report.json"
REPORT_VERSION = 1
_RECORDINGS_AHEAD, _WRITES_AHEAD = 2, 8
_MOST_AT_ONCE = 1024


@dataclass
class Report:
    """What became of each recording, by its name, over all processes.

    Attributes:
        written: The number of frames of each recording that this run finished.
        skipped: Those whose results were complete already.
        failed: The message of each that could not be done.
    """

    written: dict[str, int] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)


def run_batch(
    paths: Sequence[str | Path],
    output: str | Path,
    request: Request | None = None,
    *,
    device: str | torch.device = "auto",
    batch_size: int | None = None,
    threads: Threads = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    spare: Iterable[str | Path] = (),
) -> Report:
    """Reconstruct recordings, and write their frames. Under ``torchrun``, all processes call it.

    One recording's results go straight into ``output``, and its failure raises. Of several, or of
    a tree, each gets a folder under its relative name, and a failure does not stop the others.
    Work that an earlier run finished with the same request is kept. Meanwhile, the folder is locked
    against other runs.

    Args:
        paths: Files, dataset folders, or trees that hold them.
        batch_size: How many windows are worked on at once, of one recording or of several. By
            default what suits the device, and less if memory runs out.
        threads: PyTorch's CPU threads during the run; by default they are left as they are.
            ``auto``, as on the command line, is one for images of up to 640x480. That is quick
            beside a busy core, and gives the same bytes with and without ``torchrun``.
        overwrite: Replace earlier results, instead of continuing or refusing them.
        spare: Further input, such as the file that the times came from. A run that would replace
            any of its input is refused.
    """
    request, progress, output = request or Request(), progress or Progress(), Path(output)
    for name, value in (("batch size", batch_size), ("number of threads", threads)):
        if value is not None and value != "auto" and not 1 <= value <= _MOST_AT_ONCE:
            raise InputError(f"the {name} must be from 1 to {_MOST_AT_ONCE}, not {value}")
    jobs = _jobs([Path(path) for path in paths], output)
    is_single = jobs[0].destination == output
    if request.flow is not None and len(jobs) > 1:
        raise InputError(f"flow files belong to one recording, but {len(jobs)} were found")
    if request.reading.frame_folder is not None and len(jobs) > 1:
        raise InputError(f"a folder of frames belongs to one recording, but {len(jobs)} were found")
    if request.outputs.mp4:
        video_library()
    spared = (*map(Path, spare), *(job.source for job in jobs))
    if not is_single:
        spare_inputs([output / REPORT], [*spared, *request.files()])
    with join_group() as group, FolderLocks() as locks:
        worker = Worker(
            request, Execution(device, batch_size, threads, overwrite, spared), progress
        )
        group.by_leader(lambda: locks.take(output))
        run = _Run(worker, progress, is_single, locks)
        if len(jobs) < group.size:
            run.work(jobs, group)
        else:
            group.together(lambda: run.work(jobs[group.rank :: group.size], Group()))
        report = _merged(group.gather(run.report))
        if not is_single:
            group.by_leader(lambda: _write_report(report, output))
    return report


def _jobs(paths: list[Path], output: Path) -> list[Job]:
    if not paths:
        raise InputError("at least one recording is needed")
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is a file, and results need a folder")
    if len(paths) == 1 and (not paths[0].is_dir() or is_recording_folder(paths[0])):
        if not paths[0].exists():
            raise InputError(f"{paths[0]}: no such file or folder")
        return [Job(paths[0].name, paths[0], output)]
    return [Job(name, path, output / name) for name, path in find_recordings(paths).items()]


class _Run:
    """One process's recordings, from their opening to the report."""

    def __init__(
        self, worker: Worker, progress: Progress, is_strict: bool, locks: FolderLocks
    ) -> None:
        self.report, self._locks = Report(), locks
        self._worker, self._progress, self._is_strict = worker, progress, is_strict
        self._under_way: set[Task] = set()

    def work(self, jobs: list[Job], group: Group) -> None:
        """Do the jobs. With other processes in the group, all of them share each job's frames."""
        self._progress.found(len(jobs))
        with ahead(partial(self._open, group), jobs, _RECORDINGS_AHEAD) as openings:
            try:
                tasks = self._tasks(openings, group)
                if group.size == 1:
                    _drain(self._put, self._worker.make(tasks))
                for task in tasks:
                    with self._isolated(task.job):
                        self._share(task, group)
                    self._close(task)
            finally:
                self._worker.stopping.set()
                for task in self._under_way:
                    task.resources.close()

    def _open(self, group: Group, job: Job) -> Opened:
        """Each recording of a tree has a lock too, since another command may name its folder."""
        if group.rank == 0 and not self._is_strict:
            self._locks.take(job.destination)
        return self._worker.open(job)

    def _end(self, job: Job) -> None:
        if not self._is_strict:
            self._locks.release(job.destination)
        self._progress.finished(job.name, self.report.failed.get(job.name))

    def _tasks(
        self, openings: Iterable[tuple[Job, Future[Opened]]], group: Group
    ) -> Iterator[Task]:
        for job, opening in openings:
            opened = task = None
            with self._isolated(job):
                opened = group.together(opening.result)
            if opened is not None and all(group.gather(opened.recording is None)):
                opened.folder.tidy()
                self.report.skipped.append(job.name)
            elif opened is not None:
                group.together(self._worker.load)
                with self._isolated(job):
                    task = group.together(partial(self._worker.plan, job, opened, group))
            if task is None:
                self._end(job)
            else:
                self._under_way.add(task)
                yield task

    def _put(self, made: Made) -> None:
        """Write a frame of a task that is this process's alone."""
        task = made.task
        if task.is_over:
            return
        with self._isolated(task.job):
            # Whatever is wrong with the request shows in the first frame, before anything is lost.
            _checked(made)
            if not task.confidences:
                task.begin()
            self._add(made)
            if len(task.confidences) < task.frame_count:
                return
            task.finish()
            self.report.written[task.job.name] = len(task.times)
        self._close(task)

    def _share(self, task: Task, group: Group) -> None:
        made = map(_checked, self._worker.make([task]))
        first = group.together(lambda: next(made))
        group.by_leader(task.begin)
        group.together(lambda: _drain(self._add, itertools.chain([first], made)))
        group.by_leader(task.finish)
        self.report.written[task.job.name] = len(task.times)

    def _add(self, made: Made) -> None:
        if isinstance(made.outcome, Picture):
            made.task.add(made.position, made.outcome)
            self._progress.advanced()

    def _close(self, task: Task) -> None:
        from evinv.video.recording import warn_if_doubtful

        task.is_over = True
        self._under_way.discard(task)
        task.resources.close()
        if task.job.name not in self.report.failed and task.film is None:
            warn_if_doubtful(task.recording, list(task.confidences.values()))
        self._end(task.job)

    @contextlib.contextmanager
    def _isolated(self, job: Job) -> Iterator[None]:
        """Keep one recording's failure from the others."""
        try:
            yield
        except Exception as error:
            if self._is_strict or isinstance(error, OutputError):
                raise
            message = str(error) if isinstance(error, EvinvError) else repr(error)
            is_named = str(job.source) in message
            self.report.failed[job.name] = message if is_named else f"{job.source}: {message}"


def _checked(made: Made) -> Made:
    if isinstance(made.outcome, Exception):
        raise made.outcome
    return made


def _drain(write: Callable[[Made], None], made: Iterable[Made]) -> None:
    """Write in a thread, while the next frames are computed."""
    with ahead(write, made, _WRITES_AHEAD) as calls:
        for _, call in calls:
            call.result()


def _merged(reports: list[Report]) -> Report:
    return Report(
        dict(sorted(item for report in reports for item in report.written.items())),
        sorted({name for report in reports for name in report.skipped}),
        dict(sorted(item for report in reports for item in report.failed.items())),
    )


def _write_report(report: Report, output: Path) -> None:
    content = {
        "version": REPORT_VERSION,
        "evinv": __version__,
        "complete": sorted([*report.written, *report.skipped]),
        "failed": report.failed,
    }
    with writing(output):
        output.mkdir(parents=True, exist_ok=True)
    with atomic_file(output / REPORT) as stream:
        stream.write(json.dumps(content, indent=2).encode() + b"\n")
