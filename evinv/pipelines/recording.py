"""Whole recordings: which events each frame draws on, and which pipeline they go through."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from evinv.errors import InputError
from evinv.events import Events
from evinv.io import Recording
from evinv.io.limits import check_frame_count, check_output_size
from evinv.iwe import polarity_counts
from evinv.motion import GyroscopeMotion, MotionEstimator
from evinv.pipelines.diagnosis import warn
from evinv.pipelines.formulation import Formulation
from evinv.pipelines.frame import Frame
from evinv.pipelines.image import Reconstructor
from evinv.pipelines.independent import IndependentWindows
from evinv.pipelines.tracking import UNTRUSTED
from evinv.pipelines.video import VideoReconstructor, VideoState
from evinv.pipelines.windows import usual_count
from evinv.priors import PlugAndPlay, Prior, Tikhonov, load_denoiser
from evinv.rectify import rectify
from evinv.settings import Settings
from evinv.solvers import ConjugateGradient

__all__ = ["RecordingReconstructor", "reconstruct_recording"]

FlowSource = Callable[[float, float], Tensor]

# Usual windows before a frame at which video may start: older events have faded from the belief.
_WARM_UP = 16
# Events from which the polarities' balance is taken, where the future may be used.
_BALANCE_EVENTS = 1_000_000
_TIME_SLACK = 1e-6
_FAST_TOLERANCE = 0.02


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
        if prior is None and settings.denoiser:
            denoiser = load_denoiser(settings.denoiser)
            weight = settings.weight
            prior = PlugAndPlay(denoiser) if weight is None else PlugAndPlay(denoiser, weight)
        time_varying = settings.preset != "paper" and not settings.fast
        self.reconstructor = Reconstructor(
            prior or settings.effective_prior,
            weight=None if prior else settings.weight,
            preset=formulation or settings.preset,
            scale=settings.scale,
            bayer=settings.bayer,
            motion=MotionEstimator(settings.motion, time_varying=time_varying, fast=settings.fast),
            threshold=settings.threshold,
        )
        if settings.fast and prior is None and isinstance(self.reconstructor.prior, Tikhonov):
            self.reconstructor.prior.solver = ConjugateGradient(_FAST_TOLERANCE)
        self.independent = IndependentWindows(settings, self.reconstructor)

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
        phase = 1.0 if settings.past_only or settings.mode == "causal" else 0.5
        if settings.window_seconds:
            check_frame_count((last - first) / settings.window_seconds, "the window's duration")
            count = max(1, math.ceil((last - first) / settings.window_seconds - 1e-9))
            return [min(first + (k + phase) * settings.window_seconds, last) for k in range(count)]
        total = len(recording)
        count = max(1, round(total / (settings.window_events or usual_count(recording.size))))
        check_frame_count(count, "the window's length")
        indices = (min(int((k + phase) * total / count), total - 1) for k in range(count))
        return [recording.time_at(index) for index in indices]

    def frames(
        self,
        recording: Recording,
        times: Sequence[float] | None = None,
        *,
        device: torch.device | str = "cpu",
        flow: FlowSource | None = None,
        batch_size: int = 8,
    ) -> Iterator[Frame]:
        """One frame for each time, computed as they are consumed and without gradients.

        Args:
            times: Ascending seconds on the recording's clock; by default :meth:`times`.
            flow: Maps a window's start and end to ``(1, 2, H, W)`` flow in pixels per second.
            batch_size: Windows that are solved together.
        """
        settings = self.settings
        times = self.times(recording) if times is None else [float(time) for time in times]
        self._check(recording, times, flow)
        model = self._model_for(recording, flow, device)
        if settings.effective_mode == "independent" or (flow and settings.mode is None):
            balance = (0.0, 0.0) if settings.past_only else _polarities(recording, 0)
            frames = self.independent.frames(model, recording, times, device, batch_size, balance)
        else:
            frames = self._video(model, recording, times, device, batch_size)
        return self._deliver(recording, frames)

    def _check(self, recording: Recording, times: list[float], flow: FlowSource | None) -> None:
        settings = self.settings
        check_output_size(recording.size, settings.scale)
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
        if flow and (settings.gyroscope or settings.layers or settings.laplacian):
            raise InputError(
                "given flow does not go with a gyroscope, layers or the Laplacian path"
            )

    def _model_for(
        self, recording: Recording, flow: FlowSource | None, device: torch.device | str
    ) -> Reconstructor:
        if flow is not None:
            return self.reconstructor.with_motion(_GivenFlow(flow))
        if not self.settings.gyroscope:
            return self.reconstructor
        gyroscope = GyroscopeMotion.from_recording(recording)
        return self.reconstructor.with_motion(gyroscope.to(device))

    def _video(
        self,
        model: Reconstructor,
        recording: Recording,
        times: list[float],
        device: torch.device | str,
        batch_size: int,
    ) -> Iterator[Frame]:
        settings = self.settings
        causal = settings.mode == "causal"
        video = VideoReconstructor(
            model,
            causal=causal,
            window_events=settings.window_events,
            window_seconds=settings.window_seconds,
            filter_noise=settings.filter_noise is not False,
            fast=settings.fast,
            batch_size=batch_size,
        )
        chunk = max(settings.window_events or 0, usual_count(recording.size))
        for first, run in _runs(recording, times, _WARM_UP * chunk):
            state = VideoState() if causal else VideoState(_polarities(recording, first))
            asked = 0
            while asked < len(run) or state.times:
                events = recording.read_count(first, first + chunk).to(device)
                first += chunk
                final = first >= len(recording)
                due = len(run) if final else bisect.bisect_right(run, recording.time_at(first))
                state = yield from video.stream(events, run[asked:due], state, final=final)
                asked = due

    def _deliver(self, recording: Recording, frames: Iterator[Frame]) -> Iterator[Frame]:
        count = doubtful = 0
        while True:
            # A generator must not hold no_grad while its caller runs.
            with torch.no_grad():
                frame = next(frames, None)
                if frame is None:
                    break
                frame = self._rectified(frame, recording) if self.settings.rectify else frame
            count, doubtful = count + 1, doubtful + (frame.confidence <= UNTRUSTED)
            yield frame
        if 2 * doubtful > count:
            warn(
                f"{recording.path}: the motion could not be trusted in {doubtful} of {count} "
                "frames, so expect poor images; try another window length or motion model"
            )

    def _rectified(self, frame: Frame, recording: Recording) -> Frame:
        assert recording.camera is not None
        camera = recording.camera.scaled(self.settings.scale)
        image, log_brightness = rectify(torch.stack([frame.image, frame.log_brightness]), camera)
        layers, masks = (
            None if planes is None else rectify(planes.to(image.dtype), camera)
            for planes in (frame.layers, frame.masks)
        )
        return replace(
            frame, image=image, log_brightness=log_brightness, layers=layers, masks=masks
        )


def _polarities(recording: Recording, first: int) -> tuple[float, float]:
    """The numbers of ON and OFF events in a long stretch from an index on."""
    on = off = 0.0
    piece = _BALANCE_EVENTS // 10
    for start in range(first, min(first + _BALANCE_EVENTS, len(recording)), piece):
        counts = polarity_counts(recording.read_count(start, start + piece))
        on, off = on + float(counts[0]), off + float(counts[1])
    if min(on, off) == 0:
        warn(f"{recording.path}: its events have one polarity only, so images will be ramps")
    return on, off


def _runs(recording: Recording, times: list[float], warm_up: int) -> list[tuple[int, list[float]]]:
    """Groups of nearby times, each with the index of the event at which to start for it."""
    runs: list[tuple[int, list[float]]] = []
    previous = -math.inf
    for time in times:
        index = recording.index_at(time)
        if index - previous > 2 * warm_up:
            runs.append((max(index - warm_up, 0), []))
        runs[-1][1].append(time)
        previous = index
    return runs


def reconstruct_recording(
    recording: Recording,
    settings: Settings | None = None,
    times: Sequence[float] | None = None,
    *,
    device: torch.device | str = "cpu",
    flow: FlowSource | None = None,
    batch_size: int = 8,
) -> Iterator[Frame]:
    """:meth:`RecordingReconstructor.frames` in one call."""
    model = RecordingReconstructor(settings).to(device)
    return model.frames(recording, times, device=device, flow=flow, batch_size=batch_size)
