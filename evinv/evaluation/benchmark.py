"""Run methods on clips, and score every frame."""

from __future__ import annotations

import platform
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from evinv._tensors import check_finite, check_shape
from evinv.errors import EvinvError, InputError
from evinv.evaluation.clips import Clip
from evinv.evaluation.methods import ImageFolder, Inverse, Method, Network, Output
from evinv.evaluation.metrics import LPIPS, detail, temporal_consistency
from evinv.evaluation.protocols import Protocol, get_protocol
from evinv.evaluation.registration import affine_displacement, find_affine
from evinv.evaluation.results import FrameScore, Results, Sample
from evinv.evaluation.withholding import between_given, withheld
from evinv.imaging.colour import luma
from evinv.imaging.rectify import rectify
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
) -> Results:
    """Score each method on each clip. A pair that fails is listed in ``failures``.

    Args:
        clips: For a dataset that memory cannot hold, give each name with a function that opens
            its clip: only one is then open at a time.
        methods: By name. ``Settings`` stand for :class:`Inverse`, a module for :class:`Network`.
        lpips: Without it, LPIPS is left out.
        progress: Called after each scored image.
    """
    protocol, device = get_protocol(protocol), torch.device(device)
    runners = {name: _as_method(method) for name, method in methods.items()}
    names = list(clips) if isinstance(clips, Mapping) else [clip.name for clip in clips]
    _check_inputs(names, runners)
    results = Results(protocol, list(runners), names, describe_hardware(device))
    if lpips is None:
        results.notes.append("LPIPS is left out: its AlexNet backbone was not given.")
    unrehearsed = {label for label, method in runners.items() if method.rehearsed}
    shown = _evenly(range(len(names)), _MOST_SAMPLES)
    for position, name in enumerate(names):
        with ExitStack() as cleanup:
            try:
                clip = clips[name]() if isinstance(clips, Mapping) else clips[position]
                if isinstance(clips, Mapping):
                    clip = replace(clip, name=name)
                    cleanup.enter_context(clip.recording)
                frames = scored_frames(clip, protocol)
                offered = withheld(clip, frames, protocol)
            except EvinvError as error:
                results.failures.append(str(error))
                continue
            judge = _Judge(clip, offered, frames, protocol, lpips and lpips.to(device), device)
            if position in shown:
                judge.wanted = _evenly(frames, min(_SAMPLES_PER_CLIP, _MOST_SAMPLES // len(shown)))
            for label, method in runners.items():
                try:
                    if label in unrehearsed:
                        unrehearsed.remove(label)
                        with warnings.catch_warnings(action="ignore"):
                            list(method.run(offered, frames[:1], protocol, device))
                    results.scores += judge.score(label, method, progress)
                except EvinvError as error:
                    results.failures.append(f"{label} on {name}: {error}")
            results.samples += judge.samples.values()
    return results


def scored_frames(clip: Clip, protocol: Protocol) -> list[int]:
    """The frames that the protocol selects, less those that lie outside the events."""
    first, last = clip.recording.t_first, clip.recording.t_last
    # Cuts are stated for clocks that start near zero; ROS bags of the same data use the epoch.
    origin = min(first, clip.times[0]) if first > 1e6 else 0.0
    chosen = protocol.select(clip.name, clip.times, origin)
    if protocol.skip:
        chosen = between_given(clip, chosen, protocol.skip)
    if frames := [index for index in chosen if first <= clip.times[index] <= last]:
        return frames
    raise InputError(
        f"{clip.name} has no frame to score under the {protocol.name} protocol: its events span "
        f"{first:.3f} to {last:.3f} s, and its frames {clip.times[0]:.3f} to {clip.times[-1]:.3f} s"
    )


def to_reference_geometry(image: Tensor, clip: Clip, size: Sequence[int]) -> Tensor:
    """An output as gray, at the frames' resolution, and rectified if they are."""
    check_shape("the image", image, 1, "C", "H", "W")
    check_finite("the image", image)
    factor = image.shape[2] // size[0]
    if image.shape[1] not in (1, 3) or image.shape[2:] != (size[0] * factor, size[1] * factor):
        raise InputError(
            f"the image has shape {tuple(image.shape[1:])}, but must be gray or RGB and "
            f"{size[1]}x{size[0]} like the frames, or a whole multiple of that"
        )
    image = avg_pool2d(luma(image.float()), factor)
    lens = clip.recording.camera
    return rectify(image, lens, clip.rectified) if lens and clip.rectified else image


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


def _timed(
    run: Callable[[], Iterator[Output]], device: torch.device
) -> Iterator[tuple[Output, float]]:
    """Each output with the seconds that it took; the scoring in between is not counted."""
    _wait_for(device)
    start = time.perf_counter()
    for output in run():
        _wait_for(device)
        yield output, time.perf_counter() - start
        _wait_for(device)
        start = time.perf_counter()


def _wait_for(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def _eight_bit(image: Tensor) -> Tensor:
    return (image.clamp(0, 1) * 255).round()


@dataclass
class _Judge:
    """Scores methods on one clip, and keeps what they can share."""

    clip: Clip
    offered: Clip  # As methods get it.
    frames: list[int]
    protocol: Protocol
    lpips: LPIPS | None
    device: torch.device
    wanted: set[int] = field(default_factory=set)
    samples: dict[int, Sample] = field(default_factory=dict)
    motions: dict[int, Tensor] = field(default_factory=dict)

    @torch.no_grad()
    def score(
        self, name: str, method: Method, progress: Callable[[], object] | None
    ) -> list[FrameScore]:
        run = partial(method.run, self.offered, self.frames, self.protocol, self.device)
        scores, kept, previous = [], {}, None
        for index, (output, seconds) in zip(self.frames, _timed(run, self.device), strict=False):
            pair = self._prepare(output.image, index)
            metrics = self.protocol.measure(*pair, self.lpips)
            metrics["detail"] = detail(*pair, self._mask(index))
            if previous is not None:
                metrics["flicker"] = self._flicker(index, pair, previous)
            previous, at, span = pair, self.clip.times[index], output.span
            scores.append(
                FrameScore(
                    name,
                    self.clip.name,
                    index,
                    at,
                    history=span and max(at - span[0], 0.0),
                    look_ahead=span and max(span[1] - at, 0.0),
                    seconds=seconds if method.timed else None,
                    metrics={metric: float(value) for metric, value in metrics.items()},
                )
            )
            if index in self.wanted:
                kept[index] = [_eight_bit(image[0, 0]).byte().cpu() for image in pair]
            if progress is not None:
                progress()
        if len(scores) < len(self.frames):
            raise InputError(f"it gave {len(scores)} images for {len(self.frames)} frames")
        for index, (image, reference) in kept.items():
            new = Sample(self.clip.name, index, self.clip.times[index], reference)
            self.samples.setdefault(index, new).images[name] = image
        return scores

    def _prepare(self, image: Tensor, index: int) -> tuple[Tensor, Tensor]:
        reference = self.clip.frame(index).to(self.device, torch.float32)
        check_shape("a reference frame", reference, 1, 1, "H", "W")
        if self.protocol.eight_bit:
            check_finite("the image", image)
            image = _eight_bit(image) / 255
        image = to_reference_geometry(image.to(self.device), self.clip, reference.shape[2:])
        return self.protocol.prepare(image, reference)

    def _mask(self, index: int) -> Tensor | None:
        if self.clip.mask is None:
            return None
        return self.protocol.crop(self.clip.mask(index).to(self.device) > 0)

    def _flicker(
        self, index: int, pair: tuple[Tensor, Tensor], previous: tuple[Tensor, Tensor]
    ) -> Tensor:
        """The motion comes from the references, so that every method is held to the same."""
        if index not in self.motions:
            self.motions[index] = find_affine(previous[1], pair[1], steps=6, finest=1)
        displacement = affine_displacement(self.motions[index], pair[1])
        return temporal_consistency(pair[0], previous[0], pair[1], previous[1], displacement)
