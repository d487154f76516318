"""Whole recordings: which events each frame draws on, and which pipeline they go through."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from evinv.checkpoints import merge_keys
from evinv.errors import InputError, warn_unused
from evinv.events import Events
from evinv.frames.recorded import RecordedFilm
from evinv.imaging.rectify import rectify
from evinv.io import Recording
from evinv.io.limits import check_frame_count, check_output_size
from evinv.motion import GyroscopeMotion, MotionEstimator
from evinv.pipelines.adapted import Adaptation, AdaptedReconstructor
from evinv.pipelines.diagnosis import warn
from evinv.pipelines.formulation import Formulation
from evinv.pipelines.image import Reconstructor
from evinv.priors import PlugAndPlay, Prior, Tikhonov, load_denoiser
from evinv.settings import Settings
from evinv.solvers import ConjugateGradient
from evinv.video.batching import run_segments
from evinv.video.frame import Frame
from evinv.video.independent import IndependentWindows
from evinv.video.reconstructor import VideoReconstructor
from evinv.video.segments import Segment, canvas_for, count_polarities, frame_indices, plan_segments
from evinv.video.windows import WindowRule, usual_count

__all__ = ["RecordingReconstructor", "reconstruct_recording"]

FlowSource = Callable[[float, float], Tensor]

_TIME_SLACK = 1e-6
_DOUBTFUL = 0.3
_FAST_TOLERANCE = 0.02
_TV_WITH_FRAMES = 0.002  # Frames leave less noise to remove, and faint highlights would go with it.
# Up to evinv 0.6, a state dict listed the same weights under each of their users.
_EARLIER_KEYS = {
    "video.engine.tracker.reconstructor.": "reconstructor.",
    "video.engine.explainer.reconstructor.": "reconstructor.",
    "independent.layers.reconstructor.": "reconstructor.",
    "independent.laplacian.prior.": "reconstructor.prior.",
    "independent.laplacian.network.": "independent.network.",
}


class _GivenFlow(nn.Module):
    def __init__(self, source: FlowSource) -> None:
        super().__init__()
        self.source = source

    def forward(self, events: Events, t_ref: Tensor | None = None) -> Tensor:
        spans = torch.stack(events.window(), 1).tolist()
        return torch.cat([self.source(start, end) for start, end in spans]).to(events.x)


class RecordingReconstructor(nn.Module):
    """What ``evinv reconstruct`` runs. Build it once and use it for any number of recordings.

    Args:
        prior: A module, in place of the prior that the settings name.
        formulation: In place of the settings' preset.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        prior: Prior | None = None,
        formulation: Formulation | None = None,
    ) -> None:
        super().__init__()
        self.settings = settings = settings or Settings()
        if prior is not None:
            warn_unused(settings.given("weight", "denoiser"), "a prior module was given")
        elif settings.denoiser:
            denoiser = load_denoiser(settings.denoiser)
            weight = settings.weight
            prior = PlugAndPlay(denoiser) if weight is None else PlugAndPlay(denoiser, weight)
        time_varying = settings.preset != "paper" and not settings.fast
        build: Callable[..., Reconstructor] = Reconstructor
        if settings.adapted:
            build = functools.partial(AdaptedReconstructor, Adaptation.load(settings.adapted))
        strength = settings.weight
        if strength is None and settings.frames and settings.effective_prior == "tv":
            strength = _TV_WITH_FRAMES
        self.reconstructor = build(
            prior or settings.effective_prior,
            weight=None if prior else strength,
            preset=formulation or settings.preset,
            scale=settings.scale,
            bayer=None if settings.frames else settings.bayer,  # Frames bring their own colour.
            motion=MotionEstimator(settings.motion, time_varying=time_varying, fast=settings.fast),
            threshold=settings.threshold,
            layout=settings.layout,
        )
        if settings.fast and prior is None and isinstance(self.reconstructor.prior, Tikhonov):
            self.reconstructor.prior.solver = ConjugateGradient(_FAST_TOLERANCE)
        self.independent = IndependentWindows(settings)

    @property
    def video(self) -> VideoReconstructor:
        """The stream's driver. It only borrows ``reconstructor``, so it is no submodule."""
        if isinstance(video := self._modules.get("video"), VideoReconstructor):  # The user's own.
            return video
        video = vars(self).get("_driver")
        if video is None or video.engine.tracker.reconstructor is not self.reconstructor:
            video = vars(self)["_driver"] = self._video(self.reconstructor)
        return video

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        merge_keys(state, prefix, _EARLIER_KEYS)
        super()._load_from_state_dict(state, prefix, *rest)

    def times(self, recording: Recording, fps: float | None = None) -> list[float]:
        """Frame times that cover the recording: at a rate, or else one for each window."""
        settings = self.settings
        first, last = recording.t_first, recording.t_last
        if fps is not None:
            if not 0 < fps < math.inf:
                raise InputError(f"the frame rate must be positive, not {fps}")
            count = (last - first) * fps + 1 + 1e-9
            check_frame_count(count, f"{fps:g} frames a second")
            return [min(first + index / fps, last) for index in range(int(count))]
        phase = 1.0 if settings.is_causal else 0.5
        if settings.window_seconds:
            check_frame_count((last - first) / settings.window_seconds, "the window's duration")
            count = max(1, math.ceil((last - first) / settings.window_seconds - 1e-9))
            return [min(first + (k + phase) * settings.window_seconds, last) for k in range(count)]
        fixed = usual_count(recording.size) if settings.preset == "paper" else None
        rule = WindowRule(settings.window_events or fixed)
        return [recording.time_at(index) for index in frame_indices(recording, rule, phase)]

    def frames(
        self,
        recording: Recording,
        times: Sequence[float] | None = None,
        *,
        device: torch.device | str = "cpu",
        flow: FlowSource | None = None,
        batch_size: int | None = None,
    ) -> Iterator[Frame]:
        """One frame for each time, computed as they are consumed and without gradients.

        Args:
            times: Ascending seconds on the recording's clock; by default :meth:`times`.
            flow: Maps a window's start and end to ``(1, 2, H, W)`` flow in pixels per second.
            batch_size: Windows that are worked on together; by default what suits the device.
        """
        times = self.times(recording) if times is None else [float(time) for time in times]
        if self.is_video(flow):
            segments = self.segments(recording, times, device=device, flow=flow)
            frames = _in_order(segments, torch.device(device), batch_size)
        else:
            frames = self.independent_frames(recording, times, device, flow, batch_size or 8)
        return self._deliver(recording, frames)

    def independent_frames(
        self,
        recording: Recording,
        times: list[float],
        device: torch.device | str,
        flow: FlowSource | None,
        batch_size: int,
        film: RecordedFilm | None = None,
    ) -> Iterator[Frame]:
        """:meth:`frames` from one window each, before they are rectified."""
        self._check(recording, times, flow)
        model = self._model_for(recording, flow, device)
        balance = (0.0, 0.0) if self.settings.past_only else count_polarities(recording, 0)
        film = film or self.film(recording)
        return self.independent.frames(
            model, recording, times, device, batch_size, balance, film and film.reader()
        )

    def film(self, recording: Recording) -> RecordedFilm | None:
        """The recording's frames, with their estimated ``response``, if the settings use them."""
        return RecordedFilm(recording, self.settings) if self.settings.frames else None

    def is_video(self, flow: FlowSource | None = None) -> bool:
        """Whether windows are fused over time. With given flow, that has to be asked for."""
        settings = self.settings
        return settings.effective_mode != "independent" and not (flow and settings.mode is None)

    def segments(
        self,
        recording: Recording,
        times: Sequence[float],
        *,
        device: torch.device | str = "cpu",
        flow: FlowSource | None = None,
        film: RecordedFilm | None = None,
    ) -> list[Segment]:
        """A video in pieces that do not depend on each other, for ``evinv.video.run_segments``."""
        self._check(recording, list(times), flow)
        model, film = self._model_for(recording, flow, device), film or self.film(recording)
        if model is self.reconstructor:
            canvas = canvas_for(recording.size)
            return plan_segments(self.video.engine, recording, times, canvas, film)
        return plan_segments(self._video(model).engine, recording, times, None, film)

    def _check(self, recording: Recording, times: list[float], flow: FlowSource | None) -> None:
        settings = self.settings
        check_output_size(recording.size, settings.scale)
        if isinstance(self.reconstructor, AdaptedReconstructor):
            self.reconstructor.check_sensor(recording.size)
        first, last = recording.t_first, recording.t_last
        for time in times:
            if not first - _TIME_SLACK <= time <= last + _TIME_SLACK:
                raise InputError(
                    f"{recording.path}: the time {time:.6f} s is outside the recording, whose "
                    f"events run from {first:.6f} to {last:.6f} s"
                )
        if any(later < earlier for earlier, later in itertools.pairwise(times)):
            raise InputError("frame times must be ascending")
        if (settings.rectify or settings.gyroscope) and recording.camera is None:
            need = "rectifying" if settings.rectify else "motion from the gyroscope"
            raise InputError(f"{recording.path}: {need} needs a calibration, and there is none")
        if flow:
            warn_unused(settings.given("motion"), "the flow is given")
            if clash := settings.given("gyroscope", "layers", "laplacian"):
                raise InputError(f"given flow does not go with {clash[0]}")

    def _model_for(
        self, recording: Recording, flow: FlowSource | None, device: torch.device | str
    ) -> Reconstructor:
        if flow is not None:
            return self.reconstructor.with_motion(_GivenFlow(flow))
        if not self.settings.gyroscope:
            return self.reconstructor
        gyroscope = GyroscopeMotion.from_recording(recording)
        return self.reconstructor.with_motion(gyroscope.to(device))

    def _video(self, model: Reconstructor) -> VideoReconstructor:
        settings = self.settings
        return VideoReconstructor(
            model,
            causal=settings.mode == "causal",
            window_events=settings.window_events,
            window_seconds=settings.window_seconds,
            filter_noise=settings.filter_noise is not False,
            fast=settings.fast,
            frames=settings.frames,
        )

    def _deliver(self, recording: Recording, frames: Iterator[Frame]) -> Iterator[Frame]:
        confidences = []
        for frame in frames:
            confidences.append(frame.confidence)
            yield self.rectified(frame, recording)
        if not self.settings.frames:
            warn_if_doubtful(recording, confidences)

    def rectified(self, frame: Frame, recording: Recording) -> Frame:
        """The frame without the lens's distortion, if the settings ask for that."""
        if not self.settings.rectify:
            return frame
        assert recording.camera is not None
        camera = recording.camera.scaled(self.settings.scale)
        names = ("image", "log_brightness", "layers", "masks", "certainty")
        planes = {name: value for name in names if (value := getattr(frame, name)) is not None}
        changed: dict[str, Any] = {
            name: rectify(value.to(frame.image.dtype).flatten(0, -3)[None], camera).view(
                value.shape
            )
            for name, value in planes.items()
        }
        return replace(frame, **changed)


def _in_order(segments: list[Segment], device: torch.device, rows: int | None) -> Iterator[Frame]:
    """One segment after the other, so that no frame has to wait in memory for earlier ones."""
    for _, _, outcome in run_segments(segments, device, rows, streams=1):
        if isinstance(outcome, Exception):
            raise outcome
        yield outcome


def warn_if_doubtful(recording: Recording, confidences: Sequence[float]) -> None:
    doubtful = sum(confidence <= _DOUBTFUL for confidence in confidences)
    if 2 * doubtful > len(confidences):
        warn(
            f"{recording.path}: the motion could not be trusted in {doubtful} of "
            f"{len(confidences)} frames, so expect poor images; try another window length or "
            "motion model"
        )


def reconstruct_recording(
    recording: Recording,
    settings: Settings | None = None,
    times: Sequence[float] | None = None,
    *,
    device: torch.device | str = "cpu",
    flow: FlowSource | None = None,
    batch_size: int | None = None,
) -> Iterator[Frame]:
    """:meth:`RecordingReconstructor.frames` in one call."""
    model = RecordingReconstructor(settings).to(device)
    return model.frames(recording, times, device=device, flow=flow, batch_size=batch_size)
