"""Turn recordings into images. A run that was stopped continues when it is started again."""

from __future__ import annotations

import argparse
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from evinv.cli.console import bar, is_leader, say
from evinv.cli.options import add_reading_arguments, read_options
from evinv.downloads import denoiser_file
from evinv.errors import EvinvError, InputError, warn_unused
from evinv.io.times import read_times
from evinv.runs import FlowInput, Outputs, Progress, Report, Request, Timing, run_batch
from evinv.runs.batch import REPORT
from evinv.runs.export import EXPORTS
from evinv.runs.timing import EDGES
from evinv.runs.warped import run_iwe
from evinv.settings import BAYER_PATTERNS, LAYOUTS, MODES, PRIORS, Settings

_MOTIONS = ("auto", "global", "translation", "rotation", "affine", "homography", "dense")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "evinv reconstruct RECORDING [RECORDING ...] -o DIR [options]"
    add = parser.add_argument
    add("recordings", nargs="*", type=Path, metavar="RECORDING", help="a file, folder or tree")
    add("-o", "--output", required=True, type=Path, metavar="DIR", help="where the frames go")
    _add_timing(parser)
    _add_method(parser)
    _add_frames(parser)
    _add_motion(parser)
    _add_outputs(parser)
    add_reading_arguments(parser)
    add = parser.add_argument_group("running").add_argument
    add("--device", default="auto", metavar="D", help="cpu, cuda, cuda:1 (default: a GPU if any)")
    add("--batch-size", type=int, metavar="N", help="windows at once (default: suits the device)")
    add("--threads", type=int, metavar="N", help="CPU threads (default: 1 up to 640x480, else all)")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_timing(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("times and windows (default: they adapt to the recording)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--times", type=Path, metavar="FILE", help="one time a line, in seconds or its own unit")
    add("--fps", type=float, metavar="RATE", help="frames per second of the recording")
    add("--at-frames", action="store_true", help="the times of the camera's own frames")
    add("--at-triggers", choices=EDGES, help="these edges of the external triggers")
    group.add_argument("--trigger-channel", type=int, metavar="N", help="only those of this input")
    group.add_argument("--start", type=float, metavar="T", help="no frames before this time")
    group.add_argument("--end", type=float, metavar="T", help="no frames after this time")
    group.add_argument(
        "--relative",
        action="store_true",
        help="--start, --end and --times count from the first event",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--window-events", type=int, metavar="N", help="events in a window")
    add("--window-seconds", type=float, metavar="S", help="duration of a window")
    group.add_argument(
        "--past-only", action="store_true", help="independent windows that end at their frame"
    )


def _add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    alone, with_frames = (Settings(frames=frames).effective_prior for frames in (False, True))
    add(
        "--prior",
        choices=PRIORS,
        help=f"default: {alone}, but {with_frames} with --frames",
    )
    add("--weight", type=float, metavar="W", help="the prior's weight")
    add("--denoiser", metavar="FILE", help="drunet, or a DRUNet or FFDNet file, as the prior")
    add("--download", action="store_true", help="fetch DRUNet's weights if they are not cached")
    add("--adapted", metavar="FILE", help="this camera's thresholds, from evinv adapt")
    add("--preset", choices=("default", "paper"), default="default", help="paper: as published")
    add(
        "--mode",
        choices=MODES,
        help="fuse the windows around a frame (default), only those before it, or none",
    )
    add("--fast", action="store_true", help="trade some quality for speed")
    add("--threshold", type=float, metavar="C", help="the contrast threshold")
    add(
        "--filter-noise",
        action=argparse.BooleanOptionalAction,
        help="remove hot pixels and background noise (default: on, but off for the paper's preset)",
    )
    add("--scale", type=int, default=1, metavar="N", help="super-resolution factor, such as 2 or 4")
    add("--bayer", type=str.upper, choices=BAYER_PATTERNS, help="colour, from this filter pattern")
    add("--layers", type=int, metavar="N", help="split the scene into N moving layers")
    add("--laplacian", action="store_true", help="use a network's Laplacian instead of flow")
    add(
        "--layout",
        choices=LAYOUTS,
        default="stencil",
        help="the operator: matrix-free (default), or a sparse tensor, which is slower",
    )


def _add_frames(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the camera's own frames (default: not used)").add_argument
    add(
        "--frames",
        nargs="?",
        const=True,
        default=False,
        metavar="DIR",
        help="use the recording's frames, or a folder of images with timestamps.txt",
    )
    add("--exposure", type=float, metavar="SECONDS", help="of each frame (default: the file's)")


def _add_motion(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("motion (default: estimated from the events)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--motion", choices=_MOTIONS, default="auto", help="the model to fit (default: auto)")
    add("--gyroscope", action="store_true", help="rotation from the IMU and the calibration")
    add("--flow", type=Path, metavar="PATH", help=".npy, .flo, DSEC's or MVSEC's, or a folder")
    add = group.add_argument
    add("--flow-kind", choices=("velocity", "displacement"), help="pixels a second, or pixels")
    add("--flow-timestamps", type=Path, metavar="FILE", help="the span of each flow file")
    add("--iwe", type=Path, metavar="FILE", help="a .npy of warped events, instead of RECORDING")


def _add_outputs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--bit-depth", type=int, choices=(8, 16), default=8, help="of the PNGs (default: 8)")
    add("--hdr", action="store_true", help="also write log brightness as float32 .npy")
    add("--certainty", action="store_true", help="also write how well each pixel is known")
    add("--mp4", action="store_true", help="also write video.mp4, in the recording's own timing")
    add("--slow-motion", type=float, metavar="N", help="play it N times slower; implies --mp4")
    add("--mp4-fps", type=float, metavar="RATE", help="play it evenly at this rate; implies --mp4")
    add("--export", action="append", choices=EXPORTS, help="also lay the frames out for this tool")
    add("--rectify", action="store_true", help="undo the lens distortion")


def run(arguments: argparse.Namespace) -> None:
    _recognise_frame_folder(arguments)
    _recognise_iwe_folder(arguments)
    if bool(arguments.recordings) == bool(arguments.iwe):
        raise InputError("give either a RECORDING, or --iwe with --flow")
    if arguments.download and arguments.denoiser != "drunet":
        raise InputError("--download goes with --denoiser drunet")
    request = _request(arguments)
    if arguments.denoiser:
        denoiser_file(arguments.denoiser, arguments.download)
    if arguments.iwe:
        given = [name for name in ("batch_size", "threads") if getattr(arguments, name) is not None]
        warn_unused([f"--{name.replace('_', '-')}" for name in given], "an IWE is one small job")
        frames = run_iwe(
            arguments.iwe, arguments.output, request, arguments.device, arguments.overwrite
        )
        report = Report(written={"iwe": frames}) if frames else Report(skipped=["iwe"])
    else:
        console = _Console(arguments.quiet or not is_leader())
        try:
            report = run_batch(
                arguments.recordings,
                arguments.output,
                request,
                device=arguments.device,
                batch_size=arguments.batch_size,
                threads="auto" if arguments.threads is None else arguments.threads,
                overwrite=arguments.overwrite,
                progress=console,
                spare=[arguments.times] if arguments.times else [],
            )
        finally:
            console.close()
    if is_leader():
        _conclude(report, arguments.output, arguments.quiet)


def _recognise_frame_folder(arguments: argparse.Namespace) -> None:
    """In ``--frames RECORDING``, the parser has taken the recording for the option's folder."""
    if isinstance(arguments.frames, str):
        if arguments.recordings or arguments.iwe:
            arguments.frame_folder = Path(arguments.frames)
        else:
            arguments.recordings = [Path(arguments.frames)]
        arguments.frames = True


def _recognise_iwe_folder(arguments: argparse.Namespace) -> None:
    """A folder with ``iwe.npy`` and ``flow.npy``, or such a file, stands for both options."""
    if len(arguments.recordings) == 1 and arguments.iwe is None:
        path = arguments.recordings[0]
        iwe = path / "iwe.npy" if path.is_dir() else path
        flow = arguments.flow or iwe.with_name("flow.npy")
        if iwe.name == "iwe.npy" and iwe.is_file() and flow.is_file():
            arguments.recordings, arguments.iwe, arguments.flow = [], iwe, flow


def _request(arguments: argparse.Namespace) -> Request:
    if arguments.flow is None and (arguments.flow_kind or arguments.flow_timestamps):
        raise InputError("--flow-kind and --flow-timestamps describe --flow, which is missing")
    times = None if arguments.times is None else read_times(arguments.times)
    return Request(
        Settings(**{name: getattr(arguments, name) for name in vars(Settings())}),
        read_options(arguments),
        Timing(
            times,
            arguments.fps,
            arguments.at_frames,
            arguments.start,
            arguments.end,
            arguments.relative,
            arguments.at_triggers,
            arguments.trigger_channel,
        ),
        Outputs(
            arguments.bit_depth,
            arguments.hdr,
            arguments.mp4,
            arguments.mp4_fps,
            arguments.certainty,
            arguments.slow_motion,
            tuple(arguments.export or ()),
        ),
        arguments.flow
        and FlowInput(arguments.flow, arguments.flow_kind, arguments.flow_timestamps),
    )


def _conclude(report: Report, output: Path, quiet: bool) -> None:
    if report.written and not quiet:
        of = f" of {len(report.written)} recordings" if len(report.written) > 1 else ""
        frames = sum(report.written.values())
        say(f"wrote {frames} frame{'s' * (frames > 1)}{of} to {output}")
    if report.skipped and not quiet:
        of = f" of {len(report.skipped)} recordings" if len(report.skipped) > 1 else ""
        say(f"kept the complete results{of} that exist in {output}; --overwrite replaces them")
    if report.failed:
        total = len(report.written) + len(report.skipped) + len(report.failed)
        raise EvinvError(
            f"{len(report.failed)} of {total} recordings failed; {output / REPORT} lists them"
        )


class _Console(Progress):
    """A bar of events while one recording is indexed, and then one bar of all frames."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._bar: Any = None
        self._recordings = self._finished = self._without_frames = self._frames = 0
        self._planned: set[str] = set()
        self._name = ""
        self._warned: list[str] = []
        self._lock = threading.RLock()  # Frames are planned in one thread and written in another.
        warnings.showwarning = self._warn

    def _warn(self, message: Warning | str, *_: object, **__: object) -> None:
        # Most warnings name their file. A solver's cannot, since it sees only events.
        is_solver = self._recordings > 1 and "packet" in str(message)
        say(f"warning: {self._name}: {message}" if is_solver else f"warning: {message}")
        if self._recordings == 1:
            self._warned.append(str(message))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def found(self, recordings: int) -> None:
        self._recordings = recordings
        if recordings == 1 and not self._quiet:
            self._bar = bar("events", None, "indexing")

    def indexed(self, events: int) -> None:
        if self._bar is not None and not self._planned:
            self._bar.update(events)

    def started(self, name: str, frames: int, notes: Sequence[str]) -> None:
        self._name = name
        if self._quiet:
            return
        with self._lock:
            if not self._planned:
                self.close()
                for note in notes if self._recordings == 1 else ():
                    if not any(warning.endswith(note) for warning in self._warned):
                        say(f"note: {note}")
                self._bar = bar("frames", frames, name)
            self._planned.add(name)
            self._frames += frames
            self._estimate()

    def advanced(self) -> None:
        if self._bar is not None:
            self._bar.update()

    def finished(self, name: str, failure: str | None) -> None:
        if failure:
            say(f"failed: {failure}")
        with self._lock:
            self._finished += 1
            self._without_frames += name not in self._planned
            self._estimate()

    def _estimate(self) -> None:
        """Recordings that are yet to be opened count like the mean of those that are."""
        if self._bar is not None and self._planned and self._recordings > 1:
            share = len(self._planned) / (self._recordings - self._without_frames)
            self._bar.total = round(self._frames / share)
            self._bar.set_description(f"{self._finished}/{self._recordings} recordings", False)
