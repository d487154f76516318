"""Frames of a recording from one window each, as in the paper."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from evinv.events import Events
from evinv.io import Recording
from evinv.iwe import polarity_counts
from evinv.motion import MotionEstimator
from evinv.noise import NoiseFilter
from evinv.pipelines.frame import Frame
from evinv.pipelines.image import Reconstructor, Window
from evinv.pipelines.laplacian import LaplacianReconstructor
from evinv.pipelines.tracking import UNTRUSTED
from evinv.pipelines.windows import adapted_count, spanning, travel, usual_count
from evinv.settings import Settings


class IndependentWindows(nn.Module):
    """Reads a window for each time, and sends batches of them through a one-window pipeline."""

    def __init__(self, settings: Settings, reconstructor: Reconstructor) -> None:
        super().__init__()
        self.settings = settings
        paper = settings.preset == "paper"
        filtered = not paper if settings.filter_noise is None else settings.filter_noise
        self.filter = NoiseFilter() if filtered else nn.Identity()
        fixed = settings.window_events or settings.window_seconds
        self.adapts = not (paper or fixed or settings.fast)
        self.laplacian = LaplacianReconstructor(reconstructor.prior) if settings.laplacian else None
        self.layers = None
        if settings.layers:
            from evinv.pipelines.layers import LayerReconstructor

            self.layers = LayerReconstructor(settings.layers, reconstructor)

    def frames(
        self,
        model: Reconstructor,
        recording: Recording,
        times: list[float],
        device: torch.device | str,
        batch_size: int,
        polarities: tuple[float, float],
    ) -> Iterator[Frame]:
        """``polarities`` are ON and OFF counts from a longer stretch, to steady the balance."""
        for first in range(0, len(times), batch_size):
            some = times[first : first + batch_size]
            counts = [self.settings.window_events or usual_count(recording.size)] * len(some)
            events = self._read(recording, some, counts, device)
            t_ref = events.t.new_tensor(some)
            layers: list[tuple[Tensor | None, Tensor | None]] = [(None, None)] * len(some)
            if self.laplacian is not None:
                result = self.laplacian(events, t_ref)
            elif self.layers is not None:
                result = self.layers(events, t_ref=t_ref)
                layers = list(zip(result.layers, result.masks, strict=True))
            else:
                window = model.window(events, t_ref=t_ref)
                if self.adapts and isinstance(model.motion, MotionEstimator):
                    better = self._adapted(window, counts[0], len(recording))
                    if better != counts:
                        events = self._read(recording, some, better, device)
                        window = model.window(events, t_ref=t_ref)
                on, off = polarity_counts(events)
                result = model.solve(
                    window, model.thresholds(on + polarities[0], off + polarities[1])
                )
            spans = torch.stack(events.window(), 1).tolist()
            for index, confidence in enumerate(result.confidence.tolist()):
                images = (result.image[index], result.log_brightness[index])
                yield Frame(some[index], *images, confidence, tuple(spans[index]), *layers[index])

    @staticmethod
    def _adapted(window: Window, count: int, available: int) -> list[int]:
        counts = []
        for moved, confidence in zip(
            travel(window).tolist(), window.confidence.tolist(), strict=True
        ):
            better = min(adapted_count(count, moved, window.events.size), available)
            worthwhile = confidence > UNTRUSTED and not 0.8 < better / min(count, available) < 1.25
            counts.append(better if worthwhile else count)
        return counts

    def _read(
        self,
        recording: Recording,
        times: list[float],
        counts: list[int],
        device: torch.device | str,
    ) -> Events:
        packets = [self._window(recording, *pair) for pair in zip(times, counts, strict=True)]
        return self.filter(Events.stack(packets).to(device))

    def _window(self, recording: Recording, time: float, count: int) -> Events:
        """Centred on the time, and moved inwards where it would leave the recording."""
        seconds, past_only = self.settings.window_seconds, self.settings.past_only
        first, last = recording.t_first, recording.t_last
        if seconds:
            end = time if past_only else min(max(time + seconds / 2, first + seconds), last)
            start = min(max(end - seconds, first), end)
            return spanning(recording.read(start, math.nextafter(end, math.inf)), start, end)
        stop = recording.index_at(math.nextafter(time, math.inf))
        if not past_only:
            stop = min(max(stop + count // 2, count), len(recording))
        events = recording.read_count(max(stop - count, 0), stop)
        start, end = (float(t) for t in events.window()) if len(events) else (time, time)
        return spanning(events, min(start, time), max(end, time))
