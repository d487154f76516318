"""Many recordings in one run: shared between processes, resumable, and proof against bad files."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from evinv import __version__
from evinv.errors import EvinvError, InputError
from evinv.io import find_recordings
from evinv.io.background import ahead
from evinv.io.detect import is_recording_folder
from evinv.runs.files import OutputError, atomic_file, writing
from evinv.runs.group import Group, join_group
from evinv.runs.movie import video_library
from evinv.runs.request import Request
from evinv.runs.worker import Execution, Job, Progress, Worker

if TYPE_CHECKING:
    import torch

REPORT = "evinv-report.json"
REPORT_VERSION = 1
_RECORDINGS_AHEAD = 2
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
    batch_size: int = 8,
    threads: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Report:
    """Reconstruct recordings, and write their frames. Under ``torchrun``, all processes call it.

    One recording's results go straight into ``output``, and its failure raises. Of several, or of
    a tree, each gets a folder under its relative name, and a failure does not stop the others.
    Work that an earlier run finished with the same request is kept.

    Args:
        paths: Files, dataset folders, or trees that hold them.
        batch_size: How many windows are solved at once.
        threads: PyTorch's CPU threads. By default one for images of up to 640x480, which makes
            results the same to the byte with and without ``torchrun``.
        overwrite: Replace earlier results, instead of continuing or refusing them.
    """
    request, progress, output = request or Request(), progress or Progress(), Path(output)
    for name, value in (("batch size", batch_size), ("number of threads", threads)):
        if value is not None and not 1 <= value <= _MOST_AT_ONCE:
            raise InputError(f"the {name} must be from 1 to {_MOST_AT_ONCE}, not {value}")
    jobs = _jobs([Path(path) for path in paths], output)
    is_single = jobs[0].destination == output
    if request.flow is not None and len(jobs) > 1:
        raise InputError(f"flow files belong to one recording, but {len(jobs)} were found")
    if request.outputs.mp4:
        video_library()
    report = Report()
    with join_group() as group:
        worker = Worker(request, Execution(device, batch_size, threads, overwrite), progress)
        if len(jobs) < group.size and worker.can_share_recording:
            _work(worker, jobs, group, report, progress, is_single)
        else:
            share = jobs[group.rank :: group.size]
            group.together(lambda: _work(worker, share, Group(), report, progress, is_single))
        report = _merged(group.gather(report))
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


def _work(
    worker: Worker, jobs: list[Job], group: Group, report: Report, progress: Progress, strict: bool
) -> None:
    @contextlib.contextmanager
    def isolated(job: Job) -> Iterator[None]:
        """Keep one recording's failure from the others."""
        try:
            yield
        except Exception as error:
            if strict or isinstance(error, OutputError):
                raise
            message = str(error) if isinstance(error, EvinvError) else repr(error)
            is_named = str(job.source) in message
            report.failed[job.name] = message if is_named else f"{job.source}: {message}"

    progress.found(len(jobs))
    with ahead(worker.open, jobs, _RECORDINGS_AHEAD) as openings, contextlib.ExitStack() as stack:
        stack.callback(worker.stopping.set)
        for job, opening in openings:
            opened = None
            with isolated(job):
                opened = group.together(opening.result)
            if opened is not None and all(group.gather(opened.recording is None)):
                opened.folder.tidy()
                report.skipped.append(job.name)
            elif opened is not None:
                group.together(worker.load)
                with isolated(job), contextlib.closing(opened):
                    report.written[job.name] = worker.run(job.name, opened, group)
            progress.finished(job.name, report.failed.get(job.name))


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
