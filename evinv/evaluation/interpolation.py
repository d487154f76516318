"""The plain ways to get an image between two frames, as baselines."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from evinv.errors import InputError
from evinv.evaluation.clips import Clip, to_unit_range
from evinv.evaluation.methods import Method, Output
from evinv.evaluation.protocols import Protocol
from evinv.evaluation.withholding import check_has_frames
from evinv.frames.recorded import RecordedFilm
from evinv.settings import Settings

__all__ = ["CrossFade", "EventIntegral"]


class CrossFade(Method):
    """The two nearest frames, weighted by time. A causal protocol leaves it the earlier one."""

    def run(
        self, clip: Clip, frames: Sequence[int], protocol: Protocol, device: torch.device
    ) -> Iterator[Output]:
        check_has_frames(clip)
        times, order = np.unique(clip.recording.frame_times, return_index=True)
        for time in (clip.times[index] for index in frames):
            place = float(np.interp(time, times, np.arange(len(times))))
            pair = [int(place), int(place if protocol.causal else np.ceil(place))]
            before, after = (to_unit_range(clip.recording.frame(order[k])) for k in pair)
            yield Output(before.lerp(after, place % 1).to(device), tuple(times[pair].tolist()))


class EventIntegral(Method):
    """The event double integral (Pan et al. 2019) from the two nearest frames, weighted by time.

    It gets the thresholds, clock offset and blur that evinv estimates, and no hot pixels.

    Args:
        exposure: In seconds; by default what the file says.
    """

    rehearsed = True

    def __init__(self, exposure: float | None = None) -> None:
        self.exposure = Settings(frames=True, exposure=exposure).exposure

    def run(
        self, clip: Clip, frames: Sequence[int], protocol: Protocol, device: torch.device
    ) -> Iterator[Output]:
        check_has_frames(clip)
        settings = Settings(frames=True, exposure=self.exposure, past_only=protocol.causal)
        film = RecordedFilm(clip.recording, settings)
        for time in (clip.times[index] for index in frames):
            if (carried := film.carried(time, device, follow=False)) is None:
                raise InputError(f"no frame is near enough to {time:.6f} s")
            weight = 1 / (carried.apart + 1e-9)
            images = (carried.level + carried.change + carried.tint).exp() - film.response_at(
                time
            ).dark
            image = (images.clamp(0, 1) * weight).sum(1) / weight.sum(1)
            yield Output(image, film.span(time))
