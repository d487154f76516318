"""Time a method on one clip, and measure each of its images."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from evinv._tensors import check_finite, check_shape
from evinv.errors import EvinvError, InputError
from evinv.evaluation.clips import Clip
from evinv.evaluation.methods import Method, Output
from evinv.evaluation.metrics import LPIPS, detail, temporal_consistency
from evinv.evaluation.parts import Part
from evinv.evaluation.protocols import Protocol
from evinv.evaluation.registration import affine_displacement, find_affine
from evinv.evaluation.results import IMAGE_METRICS, FrameScore, Sample
from evinv.evaluation.tasks import Task, idle_flicker, metric_q
from evinv.imaging.colour import luma
from evinv.imaging.rectify import rectify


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


def cause(error: BaseException) -> str:
    """An error on one line. Those that evinv did not word need their type."""
    first_line = str(error).strip().partition("\n")[0]
    return str(error) if isinstance(error, EvinvError) else f"{type(error).__name__}: {first_line}"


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


def _picture(image: Tensor) -> Tensor:
    return _eight_bit(image[0, 0]).byte().cpu()


@dataclass
class Judge:
    """Scores methods on one clip, and keeps what they can share."""

    clip: Clip
    offered: Clip  # As methods get it.
    frames: list[int]
    protocol: Protocol
    lpips: LPIPS | None
    tasks: Mapping[str, Task]
    device: torch.device
    pictured: set[int]
    motions: dict[int, Tensor] = field(default_factory=dict)

    @torch.no_grad()
    def score(self, name: str, method: Method, progress: Callable[[], object] | None) -> Part:
        run = partial(method.run, self.offered, self.frames, self.protocol, self.device)
        part, tasks, clip = Part(), dict(self.tasks), self.clip
        previous: tuple[Tensor, Tensor] | None = None
        for index, (output, seconds) in zip(self.frames, _timed(run, self.device), strict=False):
            at, span = float(clip.times[index]), output.span
            if clip.referenced:
                reference = clip.frame(index).to(self.device, torch.float32)
                check_shape("a reference frame", reference, 1, 1, "H", "W")
                image = self._gray(output.image, reference.shape[2:])
                pair = self.protocol.prepare(image, reference)
                metrics = self._compare(index, pair, previous)
            else:
                image = self._gray(output.image, clip.recording.size)
                pair = self.protocol.normalise(image), image
                metrics = self._inspect(image, at, previous and (previous[1], part.scores[-1].time))
            for title, task in list(tasks.items()):
                try:
                    metrics |= _checked(task(image.clone(), clip.name, at), metrics)
                except Exception as error:  # The image's own scores stand.
                    part.failures.append(f"{title} with {name} on {clip.name}: {cause(error)}")
                    del tasks[title]
            history = span and float(max(at - span[0], 0))
            look_ahead = span and float(max(span[1] - at, 0))
            spent, previous = seconds if method.timed else None, pair
            part.scores.append(
                FrameScore(name, clip.name, index, at, history, look_ahead, spent, metrics)
            )
            if index in self.pictured:
                truth = _picture(pair[1]) if clip.referenced else None
                part.samples.append(Sample(clip.name, index, at, truth, {name: _picture(pair[0])}))
            if progress is not None:
                progress()
        if len(part.scores) < len(self.frames):
            raise InputError(f"it gave {len(part.scores)} images for {len(self.frames)} frames")
        return part

    def _gray(self, image: Tensor, size: Sequence[int]) -> Tensor:
        if self.protocol.eight_bit:
            check_finite("the image", image)
            image = _eight_bit(image) / 255
        return to_reference_geometry(image.to(self.device), self.clip, size).clamp(0, 1)

    def _compare(
        self, index: int, pair: tuple[Tensor, Tensor], previous: tuple[Tensor, Tensor] | None
    ) -> dict[str, float]:
        metrics = self.protocol.measure(*pair, self.lpips)
        metrics["detail"] = detail(*pair, self._mask(index))
        if previous is not None:
            metrics["flicker"] = self._flicker(index, pair, previous)
        return {name: float(value) for name, value in metrics.items()}

    def _inspect(
        self, image: Tensor, at: float, previous: tuple[Tensor, float] | None
    ) -> dict[str, float]:
        metrics = {"q": float(metric_q(self.protocol.crop(image)))}
        if previous is not None:
            events = self.clip.recording.read(previous[1], at).to(self.device)
            if (flicker := idle_flicker(image, previous[0], events)) is not None:
                metrics["idle_flicker"] = float(flicker)
        return metrics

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


def _checked(figures: Mapping[str, float], taken: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(figures, Mapping):
        raise InputError(f"a task must give a dict of numbers, not {type(figures).__name__}")
    for name, value in figures.items():
        if name in taken or name in IMAGE_METRICS:
            raise InputError(f"another measure is called {name}")
        if not math.isfinite(value):
            raise InputError(f"its {name} is {value}: leave out what has no value")
    return {str(name): float(value) for name, value in figures.items()}
