"""The things that a benchmark can compare: each turns a clip into images at given frames."""

from __future__ import annotations

import inspect
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from evinv._tensors import check_choice
from evinv.errors import EvinvWarning, InputError
from evinv.evaluation.clips import Clip, list_images, read_image
from evinv.evaluation.networks import RecurrentNetwork
from evinv.evaluation.protocols import Protocol
from evinv.evaluation.steps import network_steps
from evinv.evaluation.voxels import voxel_grid
from evinv.evaluation.withholding import check_has_frames
from evinv.events import Events
from evinv.io import Recording
from evinv.pipelines import Reconstructor
from evinv.priors import Prior
from evinv.settings import Settings
from evinv.video import RecordingReconstructor

__all__ = ["ImageFolder", "Inverse", "Method", "Network", "Output"]

_DEFAULT_WINDOW_EVENTS = 30_000
_LONE_FRAME_TOLERANCE = 0.01


@dataclass(frozen=True)
class Output:
    """A ``(1, C, H, W)`` image in [0, 1], and the first and last time of the events behind it."""

    image: Tensor
    span: tuple[float, float] | None = None


class Method(ABC):
    """Subclass this for anything that evinv's own methods do not cover.

    Attributes:
        timed: Whether the time that :meth:`run` takes means anything.
        rehearsed: Whether to make one frame first, untimed, so that compiling is not counted.
        stepped: Whether it heeds a protocol's step, so that a sweep means anything.
    """

    timed = True
    rehearsed = stepped = False

    def identity(self) -> object:
        """What its images depend on. A stored score is used only while this stays the same."""
        return self

    @abstractmethod
    def run(
        self, clip: Clip, frames: Sequence[int], protocol: Protocol, device: torch.device
    ) -> Iterator[Output]:
        """One output for each of these indices into ``clip.times``. Those frames are withheld.

        The frames that a method may use are those of ``clip.recording``.
        """


class Inverse(Method):
    """evinv's own pipeline. A causal protocol holds it to past events, unless its mode is video.

    A protocol's window applies unless the settings choose a window or a fused mode themselves.

    Args:
        prior: A prior module, in place of the one that the settings name.
    """

    rehearsed = stepped = True

    def __init__(self, settings: Settings | None = None, prior: Prior | None = None) -> None:
        self.settings, self.prior = settings or Settings(), prior
        # Building it now reports a missing checkpoint before the run.
        self._models = {self.settings: RecordingReconstructor(self.settings, prior)}

    def identity(self) -> object:
        weights = self._models[self.settings].state_dict()
        adapted = self.settings.adapted and Path(self.settings.adapted)
        return type(self), self.settings, self.prior, weights, adapted

    def run(
        self, clip: Clip, frames: Sequence[int], protocol: Protocol, device: torch.device
    ) -> Iterator[Output]:
        settings = _under(protocol, self.settings)
        if settings.frames:
            check_has_frames(clip)
        if settings not in self._models:
            self._models[settings] = RecordingReconstructor(settings, self.prior)
        model = self._models[settings].to(device)
        results = model.frames(clip.recording, [clip.times[i] for i in frames], device=device)
        return (Output(frame.image.unsqueeze(0), frame.span) for frame in results)


def _under(protocol: Protocol, settings: Settings) -> Settings:
    own_choice = settings.window_events or settings.window_seconds
    fused = settings.mode in ("video", "causal")
    if protocol.step_events or protocol.step_seconds:
        if own_choice:
            raise InputError("its settings choose a window, and so does the sweep")
        steps = protocol.step_events, protocol.step_seconds
        settings = replace(settings, window_events=steps[0], window_seconds=steps[1])
    if (protocol.window_events or protocol.window_seconds) and not (own_choice or fused):
        settings = replace(
            settings,
            mode="independent",
            window_events=protocol.window_events,
            window_seconds=protocol.window_seconds,
        )
    if not protocol.causal:
        return settings
    if settings.effective_mode == "independent":
        return replace(settings, past_only=True)
    if settings.mode == "video":
        message = (
            f"mode video sees future events, which the {protocol.name} protocol does not allow"
        )
        warnings.warn(message, EvinvWarning, stacklevel=2)
        return settings
    return replace(settings, mode="causal")


class Network(Method):
    """Any module that gives ``(B, C, H, W)`` images, or a result with an ``image`` key or field.

    A module that takes ``voxels`` gets every ``(1, bins, H, W)`` grid in turn, from past events
    only. It may return ``(image, state)`` to get that state back as its second argument, or keep
    its own and have ``reset_states()``. One that takes ``events`` gets one window for each frame.

    Args:
        takes: By default ``events`` for a ``Reconstructor``, and otherwise ``voxels``.
        bins: By default the module's ``num_bins``, or else 5.
    """

    rehearsed = stepped = True

    def __init__(
        self,
        module: nn.Module,
        takes: Literal["voxels", "events"] | None = None,
        bins: int | None = None,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(f"a network must be an nn.Module, not {type(module).__name__}")
        default = "events" if isinstance(module, Reconstructor) else "voxels"
        self.takes = check_choice("takes", takes or default, ("voxels", "events"))
        if self.takes == "events" and bins not in (None, 5):
            raise InputError("bins is for a module that takes voxels, and this one takes events")
        self.module, self.bins = module, getattr(module, "num_bins", 5) if bins is None else bins
        if not isinstance(self.bins, Integral) or self.bins < 1:
            raise InputError(f"the number of bins must be a positive integer, not {self.bins!r}")

    def run(
        self, clip: Clip, frames: Sequence[int], protocol: Protocol, device: torch.device
    ) -> Iterator[Output]:
        self.module.to(device).eval()
        if self.takes == "voxels":
            yield from self._stream(clip, frames, protocol, device)
            return
        for time in (clip.times[index] for index in frames):
            events = _single_window(clip.recording, time, protocol)
            span = (float(events.t[0]), float(events.t[-1])) if len(events) else (time, time)
            t_ref = {"t_ref": time} if isinstance(self.module, Reconstructor) else {}
            yield Output(_image_of(self.module(events.batched().to(device), **t_ref)), span)

    def _stream(
        self, clip: Clip, frames: Sequence[int], protocol: Protocol, device: torch.device
    ) -> Iterator[Output]:
        recording, steps = clip.recording, network_steps(clip, frames, protocol)
        getattr(self.module, "reset_states", lambda: None)()
        state = self._first_state()
        start = max(recording.t_first, clip.times[frames[0]] - protocol.warm_up)
        if protocol.tolerance is not None:  # EVREAL's warm-up counts from the cut, in whole steps.
            start = recording.time_at(steps[0].first)
        for first, stop, frame in steps:
            voxels = voxel_grid(recording.read_count(first, stop).to(device), int(self.bins))
            image, state = self._step(voxels, state)
            if frame is not None:
                # A swept step that ends within the tolerance counts as ending at its frame.
                yield Output(_image_of(image), (min(start, clip.times[frame]), clip.times[frame]))

    def _first_state(self) -> tuple[Any, ...]:
        """``None`` for a module that insists on a state, as the original E2VID does."""
        later = list(inspect.signature(self.module.forward).parameters.values())[1:2]
        required = (p.kind is p.POSITIONAL_OR_KEYWORD and p.default is p.empty for p in later)
        return (None,) if any(required) else ()

    def _step(self, voxels: Tensor, state: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
        call = self.module.step if isinstance(self.module, RecurrentNetwork) else self.module
        result = call(voxels, *state)
        return (result[0], result[1:2]) if isinstance(result, tuple) else (result, state)


def _image_of(result: Any) -> Tensor:
    image = result.get("image") if isinstance(result, Mapping) else getattr(result, "image", result)
    if not isinstance(image, Tensor):
        raise InputError(f"the module must give an image tensor, not {type(result).__name__}")
    return image


def _single_window(recording: Recording, time: float, protocol: Protocol) -> Events:
    before = 1.0 if protocol.causal else 0.5
    if seconds := protocol.step_seconds or protocol.window_seconds:
        return recording.read(time - before * seconds, time + (1 - before) * seconds)
    count = protocol.step_events or protocol.window_events or _DEFAULT_WINDOW_EVENTS
    first = recording.index_at(time) - round(before * count)
    return recording.read_count(first, first + count)


class ImageFolder(Method):
    """Another tool's images, in a folder named like each clip, or in ``folder`` itself.

    With a ``timestamps.txt`` beside them, each frame takes the nearest image, if that is within
    half the usual gap between frames. Without it, there must be one image for each frame.
    """

    timed = False

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        if not self.folder.is_dir():
            raise InputError(f"there is no folder {self.folder}")

    def identity(self) -> object:
        return type(self), sorted(self.folder.rglob("*"))

    def run(
        self, clip: Clip, frames: Sequence[int], protocol: Protocol, device: torch.device
    ) -> Iterator[Output]:
        for path in self._match(clip, frames):
            yield Output(read_image(path).to(device))

    def _match(self, clip: Clip, frames: Sequence[int]) -> list[Path]:
        folder = self.folder / clip.name if (self.folder / clip.name).is_dir() else self.folder
        images, times = list_images(folder)
        if times is None:
            if len(images) not in (len(frames), len(clip.times)):
                raise InputError(
                    f"{folder} holds {len(images)} images for {len(frames)} frames: "
                    "add a timestamps.txt with the time of each"
                )
            return images if len(images) == len(frames) else [images[i] for i in frames]
        gaps = np.diff(clip.times)
        tolerance = np.median(gaps) / 2 if len(gaps) else _LONE_FRAME_TOLERANCE
        stamps, matched = np.array(times), []
        for time in (clip.times[index] for index in frames):
            nearest = int(np.abs(stamps - time).argmin())
            if abs(times[nearest] - time) > tolerance:
                raise InputError(
                    f"{folder} has no image for the frame at {time:.6f} s: the nearest is at "
                    f"{times[nearest]:.6f} s"
                )
            matched.append(images[nearest])
        return matched
