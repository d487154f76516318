"""Score methods against a recording's frames, and write tables, plots and an HTML report."""

from __future__ import annotations

import argparse
import importlib
import inspect
import sys
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from evinv.cli.console import bar, say
from evinv.cli.options import add_reading_arguments, choose_device, read_options
from evinv.errors import EvinvError, InputError
from evinv.io import Recording, find_recordings
from evinv.io.pictures import IMAGE_SUFFIXES
from evinv.settings import MODES, PRIORS, Settings

if TYPE_CHECKING:
    from torch import nn

    from evinv.evaluation import Clip, Method, Protocol

_PROTOCOLS = ("stretch", "paper", "paper-ncaltech", "evreal", "skip-frame")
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
  denoiser=FILE       evinv with a DRUNet or FFDNet checkpoint as a plug-and-play prior
  e2vid=FILE, ecnn=FILE, bteb=FILE, firenet=FILE, firenet+=FILE
                      a recurrent network, from its published checkpoint
  module=NAME:MAKER   the nn.Module that MAKER() in the Python module NAME returns. It gets voxel
                      grids; use events-module=NAME:MAKER for one that takes evinv.Events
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
    add("--protocol", choices=_PROTOCOLS, default="stretch", help="default: %(default)s")
    add(
        "--references",
        type=Path,
        metavar="DIR",
        help="frames for recordings that hold none: for each, a folder of images with "
        "timestamps.txt, or one photograph, named like the recording",
    )
    add("--events", type=int, metavar="N", help="give evinv single windows of N events")
    add("--skip", type=int, metavar="N", help="for skip-frame: frames to withhold in a row")
    add("--exposure", type=float, metavar="SECONDS", help="of the frames that methods use")
    add("--lpips-backbone", type=Path, metavar="FILE", help="torchvision's AlexNet weights")
    add("--download", action="store_true", help="fetch those weights if they are not cached")
    add("--device", default="auto", metavar="D", help="cpu, cuda, ... (default: a GPU if any)")
    add("--overwrite", action="store_true", help="replace an earlier report")
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from evinv import evaluation
    from evinv.evaluation.report import check_report_folder
    from evinv.evaluation.tables import summary_tables

    check_report_folder(arguments.output, arguments.overwrite)
    device = choose_device(arguments.device)
    protocol = _protocol(arguments)
    usual = _SKIP_FRAME_METHODS if protocol.skip else _DEFAULT_METHODS
    methods = _methods(arguments.methods or usual, arguments.exposure)
    _check_heeded(arguments, methods.values())
    clips, skipped = _clips(arguments, protocol)
    lpips = None
    try:
        lpips = evaluation.LPIPS(arguments.lpips_backbone, arguments.download)
    except InputError:
        if arguments.lpips_backbone or arguments.download:
            raise
        say("LPIPS is left out: add --download, or --lpips-backbone FILE")
    with bar("images") as progress:
        results = evaluation.run_benchmark(
            clips, methods, protocol, lpips=lpips, device=device, progress=progress.update
        )
    if skipped:
        results.notes.append(f"Not in the paper's table, so left out: {', '.join(skipped)}.")
    *_, page = evaluation.write_report(results, arguments.output, arguments.overwrite)
    table = summary_tables(results)[0].markdown()
    encoding = sys.stdout.encoding or "utf-8"  # Not every console has the headings' arrows.
    print(f"{table}\nReport: {page}".encode(encoding, "ignore").decode(encoding))
    if results.failures:
        raise EvinvError(f"not everything was scored: {results.describe_failures()}")


def _protocol(arguments: argparse.Namespace) -> Protocol:
    from evinv.evaluation import PROTOCOLS

    protocol = PROTOCOLS[arguments.protocol]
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
    """A function that opens each clip, by name, and the names that are passed over."""
    found = find_recordings(arguments.recordings)
    skipped = _beyond_the_paper(found, arguments.recordings) if protocol.name == "paper" else []
    if arguments.references and not arguments.references.exists():
        raise InputError(f"there is no folder {arguments.references}")
    clips: dict[str, Callable[[], Clip]] = {}
    for name, path in found.items():
        if name not in skipped:
            name = f"{path.parent.name}/{name}" if protocol.by_class and "/" not in name else name
            clips[name] = partial(_open_clip, name, path, arguments, alone=len(found) == 1)
    return clips, skipped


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
        return Clip.from_recording(recording, name)
    places = [references / name, references / Path(name).name, *[references] * alone]
    for place in places:
        for photograph in (place, *(Path(f"{place}{suffix}") for suffix in IMAGE_SUFFIXES)):
            if photograph.is_file() and photograph.suffix.lower() in IMAGE_SUFFIXES:
                return Clip.from_photograph(recording, photograph, name)
        if place.is_dir():
            return Clip.from_folder(recording, place, name)
    raise InputError(f"there is no folder or photograph {references / name}")


def _methods(specifications: list[str], exposure: float | None = None) -> dict[str, Method]:
    """By their short names, or as they were typed where two would share one."""
    parsed = {text: _method(text, exposure) for text in specifications}
    names = [name for name, _ in parsed.values()]
    return {name if names.count(name) == 1 else text: m for text, (name, m) in parsed.items()}


def _method(text: str, exposure: float | None) -> tuple[str, Method]:
    from evinv.evaluation import CrossFade, EventIntegral, ImageFolder, Inverse, Network
    from evinv.evaluation.networks import NETWORKS

    head, _, value = text.partition("=")
    kind, *modifiers = head.lower().split(":")
    kind = {"e2vid+": "ecnn", "ssl-e2vid": "bteb"}.get(kind, kind)
    path = Path(value).expanduser()
    if kind in ("default", *PRIORS) and not value:
        settings = Settings(None if kind == "default" else kind)
        return head, Inverse(_modified(settings, modifiers, exposure))
    if text.lower() in ("cross-fade", "event-integral"):
        return kind, CrossFade() if kind == "cross-fade" else EventIntegral(exposure)
    if kind == "denoiser" and value:
        settings = _modified(Settings(denoiser=str(path)), modifiers, exposure)
        return ":".join([path.stem, *modifiers]), Inverse(settings)
    if kind in NETWORKS and not modifiers:
        network = NETWORKS[kind]
        if not value:
            raise InputError(f"give {kind}=FILE, with the checkpoint from {network.source}")
        return network.title, Network(network.load(path))
    if kind == "images" and value and not modifiers:
        return path.resolve().name, ImageFolder(path)
    if kind in ("module", "events-module") and ":" in value and not modifiers:
        return value, Network(_make(value), "voxels" if kind == "module" else "events")
    raise InputError(f"unknown method {text!r}: evinv benchmark --help lists them")


def _modified(settings: Settings, modifiers: list[str], exposure: float | None) -> Settings:
    if len(modes := [modifier for modifier in MODES if modifier in modifiers]) > 1:
        raise InputError(f"a method has one mode, not :{' and :'.join(modes)}")
    for modifier in modifiers:
        if modifier in MODES:
            settings = replace(settings, mode=modifier)
        elif modifier == "paper":
            settings = replace(settings, preset="paper")
        elif modifier == "fast":
            settings = replace(settings, fast=True)
        elif modifier == "frames":
            settings = replace(settings, frames=True, exposure=exposure)
        else:
            known = ", ".join((*MODES, "paper", "fast", "frames"))
            raise InputError(f"unknown :{modifier}: choose from {known}")
    return settings


def _make(target: str) -> nn.Module:
    """Call the user's ``module:maker``, which may lie in the working directory."""
    module, _, maker = target.partition(":")
    place = len(sys.path)
    sys.path.append(str(Path.cwd()))
    try:
        make = getattr(importlib.import_module(module), maker)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"cannot load {target}: {error}") from error
    finally:
        # The same folder may stand earlier in the list, and must keep its rank there.
        del sys.path[sys.path.index(str(Path.cwd()), place)]
    try:
        inspect.signature(make).bind()
    except (TypeError, ValueError) as error:
        raise InputError(f"{target} must be a class or function that needs no argument") from error
    return make()
