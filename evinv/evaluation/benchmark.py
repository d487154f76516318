"""Run methods on clips, so that no failure and no interruption loses finished work."""

from __future__ import annotations

import os
import platform
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import nn

from evinv._cache import source_digest
from evinv.errors import InputError
from evinv.evaluation.clips import Clip
from evinv.evaluation.methods import ImageFolder, Inverse, Method, Network
from evinv.evaluation.metrics import LPIPS
from evinv.evaluation.parts import Part, identify, identify_clip
from evinv.evaluation.protocols import Protocol, get_protocol, sweep_points
from evinv.evaluation.results import Point, Results, Sample
from evinv.evaluation.scoring import Judge, cause
from evinv.evaluation.scoring import to_reference_geometry as to_reference_geometry
from evinv.evaluation.steps import NothingToScore, scored_frames
from evinv.evaluation.tasks import Task
from evinv.evaluation.withholding import withheld
from evinv.runs.group import Group, join_group
from evinv.settings import Settings

__all__ = ["run_benchmark"]

_SAMPLES_PER_CLIP = 4
_MOST_SAMPLES = 32


def run_benchmark(
    clips: Sequence[Clip] | Mapping[str, Callable[[], Clip]],
    methods: Mapping[str, Method | Settings | nn.Module],
    protocol: str | Protocol = "stretch",
    *,
    lpips: LPIPS | None = None,
    device: torch.device | str = "cpu",
    progress: Callable[[], object] | None = None,
    tasks: Mapping[str, Task] | None = None,
    sweeps: Mapping[str, Sequence[float] | None] | None = None,
    store: str | os.PathLike[str] | None = None,
    distributed: bool = False,
) -> Results:
    """Score each method on each clip. A pair that fails is listed in ``failures``.

    Args:
        clips: For a dataset that memory cannot hold, give each name with a function that opens
            its clip: only one is then open at a time.
        methods: By name. ``Settings`` stand for :class:`Inverse`, a module for :class:`Network`.
        lpips: Without it, LPIPS is left out.
        progress: Called after each scored image.
        tasks: By name. ``task(image, recording, time)`` gives a dict of further figures.
        sweeps: From ``events``, ``seconds`` or ``dropped`` to its values, or to None for EVREAL's.
        store: A folder that keeps each finished pair, and from which unchanged pairs are taken.
        distributed: Share the pairs among ``torchrun``'s processes. All must make this call, and
            each gets the whole results.
    """
    protocol, device = get_protocol(protocol), torch.device(device)
    runners = {name: _as_method(method) for name, method in methods.items()}
    names = list(clips) if isinstance(clips, Mapping) else [clip.name for clip in clips]
    _check_inputs(names, runners)
    points = sweep_points(protocol, sweeps or {})
    if points and (fixed := [name for name, method in runners.items() if not method.stepped]):
        raise InputError(f"a sweep cannot change the steps of {', '.join(fixed)}")
    protocols = [protocol, *points.values()]
    openers = clips if isinstance(clips, Mapping) else {clip.name: clip for clip in clips}
    with join_group() if distributed else nullcontext(Group()) as group:
        folder = None if store is None else Path(store)
        worker = _Worker(runners, lpips and lpips.to(device), tasks or {}, device, progress, folder)
        done = group.together(lambda: dict(worker.work(openers, protocols, group)))
        parts = sorted(item for share in group.gather(done) for item in share.items())
    results, *swept = (
        _assemble(Results(own, list(runners), names), [p for key, p in parts if key[0] == number])
        for number, own in enumerate(protocols)
    )
    for (sweep, value), other in zip(points, swept, strict=True):
        overall = other.overall().items()
        results.curves += [Point(sweep, value, m, row.frames, row.metrics) for m, row in overall]
        results.failures += [f"at {sweep} {value:g}: {failure}" for failure in other.failures]
        results.notes += [f"At {sweep} {value:g}: {note}" for note in other.notes]
    if lpips is None and "mse" in results.metrics:
        results.notes.insert(0, "LPIPS is left out: its AlexNet backbone was not given.")
    if protocol.causal and (ahead := {s.method: 0 for s in results.scores if s.look_ahead}):
        results.notes.append(f"Outside the protocol, with future events: {', '.join(ahead)}.")
    if reused := sum(part.reused for _, part in parts):
        total = sum(bool(part.scores) for _, part in parts)
        results.notes.append(f"{reused} of {total} parts were kept from an earlier run.")
    return results


@dataclass
class _Worker:
    """One process's share of the pairs of a clip and a method."""

    methods: Mapping[str, Method]
    lpips: LPIPS | None
    tasks: Mapping[str, Task]
    device: torch.device
    progress: Callable[[], object] | None
    store: Path | None
    rehearsed: set[object] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.hardware = describe_hardware(self.device)
        # Now, since running changes a method's state.
        shared = self.store and identify(source_digest(), self.lpips is None, self.tasks)
        self.identities = {
            label: shared and identify(shared, label, method.identity())
            for label, method in self.methods.items()
        }

    def work(
        self,
        clips: Mapping[str, Clip | Callable[[], Clip]],
        protocols: Sequence[Protocol],
        group: Group,
    ) -> Iterator[tuple[tuple[int, int, int], Part]]:
        """Each part, after the numbers of its protocol, its clip and its method."""
        shown, labels = _evenly(range(len(clips)), _MOST_SAMPLES), list(self.methods)
        for position, (name, source) in enumerate(clips.items()):
            # With clips enough, a shift by one spreads a slow method over all processes.
            first = position * (len(labels) if len(clips) < group.size else 1)
            own = [k for k in range(len(labels)) if (first + k) % group.size == group.rank]
            clip = source if isinstance(source, Clip) else None
            with ExitStack() as cleanup:
                for number, protocol in enumerate(protocols if own else ()):
                    try:
                        if clip is None:
                            clip = replace(source(), name=name)  # type: ignore[operator]
                            cleanup.enter_context(clip.recording)
                        judge = self._judge(clip, protocol, position in shown and not number)
                        key = identify_clip(clip, judge.frames) if self.store else ""
                    except Exception as error:
                        yield (number, position, own[0]), _unscored(name, error, protocol)
                        if clip is None:
                            break
                        continue
                    for k in own:
                        yield (number, position, k), self._part(judge, labels[k], key)

    def _judge(self, clip: Clip, protocol: Protocol, shown: bool) -> Judge:
        frames = scored_frames(clip, protocol)
        pictured = _evenly(frames, _SAMPLES_PER_CLIP) if shown else set()
        offered = withheld(clip, frames, protocol)
        return Judge(clip, offered, frames, protocol, self.lpips, self.tasks, self.device, pictured)

    def _part(self, judge: Judge, label: str, key: str) -> Part:
        path = (
            self.store
            and self.store / f"{identify(self.identities[label], key, judge.protocol)}.pt"
        )
        if path and (part := Part.load(path)):
            return part
        method, shape = self.methods[label], (label, judge.clip.recording.size)
        try:
            # A GPU chooses its convolutions anew for each size.
            if method.rehearsed and shape not in self.rehearsed:
                with warnings.catch_warnings(action="ignore"), torch.no_grad():
                    list(method.run(judge.offered, judge.frames[:1], judge.protocol, self.device))
                self.rehearsed.add(shape)
            part = judge.score(label, method, self.progress)
        except (Exception, SystemExit) as error:  # Other people's code may raise anything.
            return Part(failures=[f"{label} on {judge.clip.name}: {cause(error)}"])
        part.hardware = self.hardware
        if path and not part.failures:
            part.save(path)
        return part


def _unscored(name: str, error: Exception, protocol: Protocol) -> Part:
    if protocol.swept and isinstance(error, NothingToScore):
        return Part(notes=[f"no step of {name} ends at a frame."])
    return Part(failures=[cause(error) if name in str(error) else f"{name}: {cause(error)}"])


def _assemble(results: Results, parts: Sequence[Part]) -> Results:
    samples: dict[tuple[str, int], Sample] = {}
    for part in parts:
        results.scores += part.scores
        for sample in part.samples:
            samples.setdefault((sample.recording, sample.frame), sample).images |= sample.images
    shown = _evenly(range(len(samples)), _MOST_SAMPLES) if samples else ()
    results.samples = [sample for k, sample in enumerate(samples.values()) if k in shown]
    # Several processes may have met the same recording.
    results.failures = list(dict.fromkeys(text for part in parts for text in part.failures))
    results.notes = list(dict.fromkeys(text for part in parts for text in part.notes))
    results.hardware = "; ".join(dict.fromkeys(part.hardware for part in parts if part.hardware))
    return results


def describe_hardware(device: torch.device) -> str:
    """The processor that times were measured on."""
    if device.type == "cuda":
        return f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}"
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    name = next(names, platform.processor() or platform.machine())
    return f"{name}, {torch.get_num_threads()} thread(s), torch {torch.__version__}"


def _as_method(method: Method | Settings | nn.Module) -> Method:
    if isinstance(method, Method):
        return method
    return Inverse(method) if isinstance(method, Settings) else Network(method)


def _check_inputs(clips: Sequence[str], methods: Mapping[str, Method]) -> None:
    if not clips or not methods:
        raise InputError("a benchmark needs at least one clip and one method")
    name, count = Counter(clips).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} clips are called {name}: give each its own name")
    for method in methods.values():
        if isinstance(method, ImageFolder) and len(clips) > 1:
            for name in clips:
                if not (method.folder / name).is_dir():
                    raise InputError(f"there is no folder {method.folder / name}")


def _evenly(items: Sequence[int], count: int) -> set[int]:
    """The middles of ``count`` equal parts."""
    return {items[int(place)] for place in (np.arange(count) + 0.5) * len(items) / count}
