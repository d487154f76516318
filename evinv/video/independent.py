"""Frames of a recording from one window each, as in the paper."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from evinv.events import Events
from evinv.frames.film import Film
from evinv.imaging.noise import NoiseFilter
from evinv.imaging.thresholds import polarity_counts
from evinv.io import Recording
from evinv.motion import MotionSegmenter
from evinv.pipelines.image import Reconstructor
from evinv.pipelines.laplacian import LaplacianReconstructor
from evinv.pipelines.layers import LayerReconstructor
from evinv.priors.learned_laplacian import LaplacianNetwork
from evinv.settings import Settings
from evinv.video.frame import Frame, completed
from evinv.video.rows import join
from evinv.video.windows import WindowRule, usual_count


def _spanning(events: Events, start: float, end: float) -> Events:
    return events.replace(span=events.t.new_tensor([start, end]))


def _batches(times: list[float], size: int, film: Film | None) -> Iterator[list[float]]:
    """Times that are solved together. With a film, they draw on equally many of its frames."""
    for first in range(0, len(times), size):
        groups = itertools.groupby(
            times[first : first + size], lambda t: film and len(film.around(t))
        )
        yield from (list(group) for _, group in groups)


class IndependentWindows(nn.Module):
    """Reads a window for each time, and sends batches of them through a one-window pipeline."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        paper = settings.preset == "paper"
        filtered = not paper if settings.filter_noise is None else settings.filter_noise
        self.filter = NoiseFilter() if filtered else nn.Identity()
        self.adapts = not (paper or settings.window_events or settings.window_seconds)
        self.rule = WindowRule(stretch=2 if settings.fast else 1)
        self.network = LaplacianNetwork() if settings.laplacian else None
        self.segmenter = MotionSegmenter(settings.layers) if settings.layers else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        for old, new in (("laplacian", "network"), ("layers", "segmenter")):  # Up to evinv 0.6.
            if old in state["_modules"]:
                state["_modules"][new] = getattr(state["_modules"].pop(old), new)
            elif old in state:
                state[new] = state.pop(old)
        super().__setstate__(state)

    @torch.no_grad()
    def frames(
        self,
        model: Reconstructor,
        recording: Recording,
        times: list[float],
        device: torch.device | str,
        batch_size: int,
        polarities: tuple[float, float],
        film: Film | None = None,
    ) -> Iterator[Frame]:
        """``polarities`` are ON and OFF counts from a longer stretch, to steady the balance."""
        for some in _batches(times, batch_size, film):
            own = some
            if film is not None:
                own = [min(max(t + film.shift, recording.t_first), recording.t_last) for t in some]
            packets = [self._window(recording, time) for time in own]
            events = self.filter(Events.stack(packets).to(device))
            t_ref = events.t.new_tensor(own)
            layers: list[tuple[Tensor | None, Tensor | None]] = [(None, None)] * len(some)
            if self.network is not None:
                laplacian = LaplacianReconstructor(model.prior, network=self.network)
                laplacian.tone_map = model.tone_map
                result = laplacian(events, t_ref)
            elif self.segmenter is not None:
                result = LayerReconstructor(self.segmenter, model)(events, t_ref=t_ref)
                layers = list(zip(result.layers, result.masks, strict=True))
            else:
                window = model.window(events, t_ref=t_ref)
                on, off = polarity_counts(events)
                threshold = model.thresholds(on + polarities[0], off + polarities[1])
                carried = join([film.carried(t, events.device) if film else None for t in some])
                result = model.solve(
                    window, threshold, evidence=carried.fuse() if carried else None
                )
            spans = torch.stack(events.window(), 1).tolist()
            for index, confidence in enumerate(result.confidence.tolist()):
                images = (result.image[index], result.log_brightness[index])
                certainty = None if result.certainty is None else result.certainty[index]
                span = tuple(spans[index])
                frame = Frame(some[index], *images, confidence, span, *layers[index], certainty)
                yield completed(frame, film)

    def _count(self, recording: Recording, index: int) -> int:
        """The events in the window around an index, or before it."""
        if not self.adapts:
            return self.settings.window_events or usual_count(recording.size)
        before = self.rule.typical(recording, index, back=True)
        if self.settings.past_only:
            return before
        after = self.rule.typical(recording, index)
        # A search that ran into an end of the recording tells only that the window is longer.
        found = [n for n, room in ((before, index), (after, len(recording) - index)) if n < room]
        return sum(found) // len(found) if found else len(recording)

    def _window(self, recording: Recording, time: float) -> Events:
        """Centred on the time, and moved inwards where it would leave the recording."""
        seconds, past_only = self.settings.window_seconds, self.settings.past_only
        first, last = recording.t_first, recording.t_last
        if seconds:
            end = time if past_only else min(max(time + seconds / 2, first + seconds), last)
            start = min(max(end - seconds, first), end)
            return _spanning(recording.read(start, math.nextafter(end, math.inf)), start, end)
        stop = recording.index_at(math.nextafter(time, math.inf))
        count = self._count(recording, stop)
        if not past_only:
            stop = min(max(stop + count // 2, count), len(recording))
        events = recording.read_count(max(stop - count, 0), stop)
        start, end = (float(t) for t in events.window()) if len(events) else (time, time)
        return _spanning(events, min(start, time), max(end, time))
