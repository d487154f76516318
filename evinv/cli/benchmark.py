"""Compare methods on recordings, and write tables, plots and an HTML report. It resumes."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from evinv.cli.console import bar, say
from evinv.cli.options import add_reading_arguments, choose_device, read_options, sensor_size
from evinv.errors import EvinvError, InputError, warn_unused
from evinv.io import Recording, find_recordings
from evinv.io.pictures import IMAGE_SUFFIXES
from evinv.runs.group import Group, join_group

if TYPE_CHECKING:
    from evinv.evaluation import Clip, Method, Protocol, Results
    from evinv.evaluation.tasks import Task

_PROTOCOLS = ("stretch", "paper", "paper-ncaltech", "evreal", "skip-frame")
_PARTS, _MAY_REPLACE = "parts", "parts/overwrite"
_DEFAULT_METHODS = ["tikhonov", "tv", "beltrami", "cnn"]
_SKIP_FRAME_METHODS = ["cross-fade", "event-integral", "default:frames"]
_METHODS = """\
methods:
  default, none, tikhonov, tv, beltrami, cnn
                      evinv with that prior. Add :video, :causal or :independent for a mode,
                      :paper for the paper's formulation, :fast, or :frames to use the frames
                      that are not scored. For example, tv:causal:fast
  cross-fade, event-integral
                      those frames blended, as they are or carried by each pixel's events
  drunet, denoiser=FILE
                      evinv with DRUNet, or a DRUNet or FFDNet file, as a plug-and-play prior
  e2vid, ecnn, bteb, firenet, firenet+
                      a recurrent network, with weights from --download, or as e2vid=FILE
  pie-net             PIE-Net, after pip install 'evinv[pienet]'
  module=NAME:MAKER   the nn.Module that MAKER() in the Python module NAME returns. It gets voxel
                      grids of its num_bins, or 5; events-module=NAME:MAKER gets evinv.Events
  images=DIR          another tool's images, in a folder for each recording
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, parser.formatter_class = _METHODS, argparse.RawDescriptionHelpFormatter
    add = parser.add_argument
    add("recordings", nargs="+", type=Path, metavar="RECORDING", help="a recording, or a dataset")
    add("-o", "--output", required=True, type=Path, metavar="DIR", help="where the report goes")
    add(
        "--methods",
        nargs="+",
        metavar="METHOD",
        help=f"what to compare, as listed below (default: {' '.join(_DEFAULT_METHODS)}; for "
        f"skip-frame: {' '.join(_SKIP_FRAME_METHODS)})",
    )
    add("--protocol", choices=_PROTOCOLS, help="default: stretch; evreal for sets and sweeps")
    add(
        "--dataset",
        nargs="+",
        type=str.upper,
        choices=("ECD", "MVSEC", "HQF"),
        help="take only the sequences of these sets of EVREAL's",
    )
    add(
        "--sweep",
        nargs="+",
        default=[],
        metavar="NAME",
        help="curves over a step's events or seconds, or over dropped frames: events, seconds or "
        "dropped, at EVREAL's values or as in events=5000,20000",
    )
    add(
        "--references",
        type=Path,
        metavar="DIR",
        help="frames for recordings that hold none: for each, a folder of images with "
        "timestamps.txt, or one photograph, named like the recording. {folder} stands for the "
        "folder that holds the recording",
    )
    add("--fps", type=float, metavar="RATE", help="for recordings without frames (default: 25)")
    add("--checkerboard", type=sensor_size, metavar="WxH", help="find a board of WxH inner corners")
    add("--task", nargs="+", default=[], metavar="NAME:FUNCTION", help="measures of your own")
    add("--events", type=int, metavar="N", help="give evinv single windows of N events")
    add("--skip", type=int, metavar="N", help="for skip-frame: frames to withhold in a row")
    add("--exposure", type=float, metavar="SECONDS", help="of the frames that methods use")
    add("--lpips-backbone", type=Path, metavar="FILE", help="torchvision's AlexNet weights")
    add("--download", action="store_true", help="fetch the weights that are not cached")
    add("--device", default="auto", metavar="D", help="cpu, cuda, ... (default: a GPU if any)")
    add("--overwrite", action="store_true", help="start again, and replace an earlier report")
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    with join_group() as group:
        results = _measure(arguments, group)
        group.by_leader(lambda: _report(results, arguments.output))
    # torchrun stops all processes when one fails, so this waits until the report is written.
    if results.failures and group.rank == 0:
        raise EvinvError(f"not everything was scored: {results.describe_failures()}")


def _measure(arguments: argparse.Namespace, group: Group) -> Results:
    from evinv import evaluation
    from evinv.evaluation.named import credits_of, imported, named_methods
    from evinv.evaluation.protocols import sweep_points

    device, protocol = choose_device(arguments.device), _protocol(arguments)
    sweeps = dict(map(_sweep, arguments.sweep))
    if len(sweeps) < len(arguments.sweep):
        raise InputError("name each sweep once, with all its values")
    points = sweep_points(protocol, sweeps)
    tasks: dict[str, Task] = {target: imported(target) for target in arguments.task}
    if arguments.checkerboard:
        tasks["the checkerboard"] = evaluation.Checkerboard(*arguments.checkerboard[::-1])
    clips, notes = _clips(arguments, protocol)
    texts = arguments.methods or (_SKIP_FRAME_METHODS if protocol.skip else _DEFAULT_METHODS)

    def load(download: bool) -> tuple[dict[str, Method], evaluation.LPIPS | None]:
        methods, backbone = (
            named_methods(texts, arguments.exposure, download),
            arguments.lpips_backbone,
        )
        _check_heeded(arguments, methods.values())
        try:
            return methods, evaluation.LPIPS(backbone, download and not backbone)
        except InputError:
            if backbone or download:
                raise
            return methods, None

    if arguments.download and group.size > 1:  # Once for all that share the leader's cache.
        group.by_leader(lambda: load(True))
    methods, lpips = group.together(lambda: load(arguments.download))
    group.by_leader(lambda: _claim(arguments, protocol, {*methods, *clips, *points}))
    notes += credits_of(texts)
    for note in notes if group.rank == 0 else ():
        say(note)
    if lpips is None and group.rank == 0:
        say("LPIPS is left out: add --download, or --lpips-backbone FILE")
    with bar("images") as progress:
        results = evaluation.run_benchmark(
            clips,
            methods,
            protocol,
            lpips=lpips,
            device=device,
            progress=progress.update,
            tasks=tasks,
            sweeps=sweeps,
            store=arguments.output / _PARTS,
            distributed=group.size > 1,
        )
    results.notes += notes
    if arguments.fps is not None and "q" not in results.metrics:
        warn_unused(["--fps"], "no recording without frames was scored")
    return results


def _claim(arguments: argparse.Namespace, protocol: Protocol, covered: set[object]) -> None:
    """An earlier report gives way only to one that covers it, or with ``--overwrite``."""
    from evinv.evaluation.report import check_report_folder, read_results

    output, record = arguments.output, arguments.output / "results.json"
    continued = (output / _PARTS).is_dir() and record.exists()
    allowed = arguments.overwrite or (output / _MAY_REPLACE).exists()
    check_report_folder(output, allowed or continued)
    if arguments.overwrite:
        (output / _PARTS).mkdir(parents=True, exist_ok=True)
        for part in (output / _PARTS).glob(f"{'[0-9a-f]' * 32}.pt"):
            part.unlink()
        (output / _MAY_REPLACE).touch()  # So that this run too can be continued.
    elif continued and not allowed:
        earlier = read_results(record)
        held = {name for score in earlier.scores for name in (score.method, score.recording)}
        lost = sorted(map(str, (held | {(p.sweep, p.value) for p in earlier.curves}) - covered))
        if lost or earlier.protocol != protocol:
            what = f"with {', '.join(lost[:3])}" if lost else "under another protocol"
            raise InputError(
                f"{output} already holds a report {what}: repeat its options and add to them, "
                "choose another folder, or --overwrite"
            )


def _report(results: Results, output: Path) -> None:
    from evinv.evaluation import write_report
    from evinv.evaluation.tables import summary_tables

    *_, page = write_report(results, output, overwrite=True)
    (output / _MAY_REPLACE).unlink(missing_ok=True)
    table = summary_tables(results)[0].markdown()
    encoding = sys.stdout.encoding or "utf-8"  # Not every console has the headings' arrows.
    print(f"{table}\nReport: {page}".encode(encoding, "ignore").decode(encoding))


def _sweep(text: str) -> tuple[str, list[float] | None]:
    name, given, values = text.partition("=")
    try:
        return name, [float(value) for value in values.split(",")] if given else None
    except ValueError:
        raise InputError(f"--sweep takes numbers, as in events=5000,20000, not {text}") from None


def _protocol(arguments: argparse.Namespace) -> Protocol:
    from evinv.evaluation import PROTOCOLS

    usual = "evreal" if arguments.dataset or arguments.sweep else "stretch"
    protocol = PROTOCOLS[arguments.protocol or usual]
    if arguments.skip is not None:
        if not protocol.skip or arguments.skip < 1:
            raise InputError("--skip takes a positive number, and goes with --protocol skip-frame")
        summary = f"{protocol.summary} Changed: {arguments.skip} withheld in a row."
        protocol = replace(protocol, skip=arguments.skip, summary=summary)
    if arguments.events is None:
        return protocol
    if arguments.events < 1:
        raise InputError(f"--events must be positive, not {arguments.events}")
    summary = f"{protocol.summary} Changed: single windows of {arguments.events} events."
    return replace(protocol, window_events=arguments.events, window_seconds=None, summary=summary)


def _check_heeded(arguments: argparse.Namespace, methods: Collection[Method]) -> None:
    """Refuse an option that none of the methods takes."""
    from evinv.evaluation import EventIntegral, Inverse, Network

    own = [method.settings for method in methods if isinstance(method, Inverse)]
    windowed = any(settings.mode in (None, "independent") for settings in own) or any(
        isinstance(method, Network) and method.takes == "events" for method in methods
    )
    if arguments.events is not None and not windowed:
        raise InputError("--events needs events-module, or evinv without :video and :causal")
    exposed = any(s.frames for s in own) or any(isinstance(m, EventIntegral) for m in methods)
    if arguments.exposure is not None and not exposed:
        raise InputError("--exposure needs event-integral, or a method with :frames")


def _clips(
    arguments: argparse.Namespace, protocol: Protocol
) -> tuple[dict[str, Callable[[], Clip]], list[str]]:
    """A function that opens each clip, by name, and notes on what is passed over."""
    from evinv.evaluation.datasets import choose_sequences

    found, notes = find_recordings(arguments.recordings), []
    chosen = [] if arguments.dataset else list(found)
    for dataset in arguments.dataset or ():
        names, absent = choose_sequences(found, dataset)
        chosen += names
        if absent:
            notes.append(f"No published figures for {dataset}, which lacks {', '.join(absent)}.")
    skipped = _beyond_the_paper(found, arguments.recordings) if protocol.name == "paper" else []
    if skipped and not arguments.dataset:
        chosen = [name for name in chosen if name not in skipped]
        notes.append(f"Not in the paper's table, so left out: {', '.join(skipped)}.")
    references = arguments.references
    if references and "{folder}" not in str(references) and not references.exists():
        raise InputError(f"there is no folder {references}")
    clips: dict[str, Callable[[], Clip]] = {}
    for name, path in ((name, found[name]) for name in chosen):
        name = f"{path.parent.name}/{name}" if protocol.by_class and "/" not in name else name
        clips[name] = partial(_open_clip, name, path, arguments, alone=len(found) == 1)
    return clips, notes


def _beyond_the_paper(found: dict[str, Path], named: list[Path]) -> list[str]:
    """The sequences of a whole Event Camera Dataset that would cost hours and fill no row."""
    from evinv.evaluation.tables import published_scores

    listed = {sequence for sequence, _ in published_scores("paper")}
    unlisted = [name for name in found if Path(name).name not in listed]
    if len(unlisted) == len(found):
        return []
    return [name for name in unlisted if not any(map(found[name].samefile, named))]


def _open_clip(name: str, path: Path, arguments: argparse.Namespace, alone: bool) -> Clip:
    from evinv.evaluation.clips import Clip

    recording, references = Recording(path, read_options(arguments)), arguments.references
    if references is None:
        if (
            len(recording.frame_times)
            or arguments.dataset
            or arguments.protocol == "paper-ncaltech"
        ):
            return Clip.from_recording(recording, name)
        say(f"{name} has no frames, so its images are measured on their own; see --references")
        return Clip.from_events(recording, 25.0 if arguments.fps is None else arguments.fps, name)
    if "{folder}" in str(references):
        references, alone = Path(str(references).replace("{folder}", str(path.parent))), True
    places = [references / name, references / Path(name).name, *[references] * alone]
    for place in places:
        for photograph in (place, *(Path(f"{place}{suffix}") for suffix in IMAGE_SUFFIXES)):
            if photograph.is_file() and photograph.suffix.lower() in IMAGE_SUFFIXES:
                return Clip.from_photograph(recording, photograph, name)
        if place.is_dir():
            return Clip.from_folder(recording, place, name)
    raise InputError(f"there is no folder or photograph {references / name}")
