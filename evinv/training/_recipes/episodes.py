"""Takes, cut into steps in every way that streams are: short, long, unfinished and across gaps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from random import Random

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from evinv.events import Events
from evinv.imaging.grid import upsample
from evinv.imaging.thresholds import balanced_thresholds
from evinv.training._recipes.takes import MARKS_PER_STEP, Take
from evinv.training.samples import log_uniform, misjudged
from evinv.video.state import CELL, StepInput

# The marks in a whole step, of which an episode draws one for each, and how often it is so.
_STRIDES = {(2, 2, 3, 3, 4): 48, (1, 2, 2, 3): 20, (1,): 10, (1 / 3,): 6, (4, 5, 6, 8): 16}
_BRIEF, _GIVEN, _GAPPY, _RESTLESS = 0.55, 0.12, 0.15, 0.1  # Shares of the episodes.
_UNFINISHED, _GAP, _REST, _WRONG = 0.08, 0.2, 0.3, 0.25  # Shares of their steps.
_UNEVEN = 0.6  # The share of the episodes whose balance of ON and OFF is not even.
_LOSSY, _NOISY = 0.2, 0.25  # And whose sensor drops events, or adds many of its own.
_MOST_STEPS, _COUNTED = 120, 30


@dataclass(frozen=True)
class _Span:
    """A step, from one mark to another. They may be fractional, and at rest they are equal."""

    start: float
    end: float
    length: float
    is_blind: bool


class Episode:
    """A stretch of a take, mirrored at random, in a number of steps that ``multiple`` divides."""

    def __init__(self, takes: Sequence[Take], multiple: int, random: Random) -> None:
        self.spans: list[_Span] = []
        while not self.spans:
            self.take = take = random.choice(takes)
            spans = _spans(len(take["index"]) - 1, random)
            count = min(len(spans), _MOST_STEPS) // multiple
            count = multiple * (min(count, 1) if random.random() < _BRIEF else count)
            first = random.randint(0, len(spans) - count)
            self.spans = [] if spans[first % len(spans)].is_blind else spans[first:][:count]
        is_free = not take["upright"]
        self.flips = [dim for dim in (-1, -2)[: 1 + is_free] if random.random() < 0.5]
        self.sign = -1 if is_free and random.random() < 0.3 else 1
        self.is_given = random.random() < _GIVEN
        self._random, self._whole = random, (0.0, 0.0)
        self._generator = torch.Generator().manual_seed(random.getrandbits(31))
        self._delivered = random.uniform(0.3, 0.9) if random.random() < _LOSSY else 1.0
        self._added = log_uniform(random, 0.05, 0.6) * (random.random() < _NOISY)
        self._on_share = random.uniform(0.3, 0.8)
        self._unevenness = log_uniform(random, 0.015, 0.12) * (random.random() < _UNEVEN)
        knots = torch.tensor([random.gauss(0, 1) for _ in range(9)]).view(1, 1, 3, 3)
        self._bias = interpolate(knots, take["truth"].shape[2:], mode="bicubic", align_corners=True)
        self._by_light, self._by_time = random.gauss(0, 1), 0.0
        # A recording's balance is known ahead, and a stream's only as it goes.
        self._counts = torch.zeros(2)
        if random.random() < 0.7:
            self._count(self._events(self.spans[0].start, self.spans[:_COUNTED][-1].end))

    def _at(self, name: str, mark: float) -> Tensor:
        rows, below = self.take[name], math.floor(mark + 1e-6)
        row = rows[below].to(torch.promote_types(rows.dtype, torch.float32))
        return row if mark - below < 1e-6 else row.lerp(rows[below + 1].to(row), mark - below)

    def _events(self, start: float, end: float) -> Events:
        first, stop = (round(float(self._at("index", mark))) for mark in (start, end))
        x, y, on = self.take["events"][:, first:stop].float()
        height, width = self.take["truth"].shape[2:]
        x, y = width - 1 - x if -1 in self.flips else x, height - 1 - y if -2 in self.flips else y
        columns = torch.stack([x, y, (on - 0.5) * self.sign])
        if self._delivered < 1:
            columns = columns[:, torch.rand(len(x), generator=self._generator) < self._delivered]
        return self._with_noise(columns, round(self._added * columns.shape[1]))

    def _with_noise(self, columns: Tensor, count: int) -> Events:
        """Events from their x, y and polarity, with ``count`` of noise among them."""
        (height, width), own = self.take["truth"].shape[2:], columns.shape[1]
        if count:
            x, y, draw, order = torch.rand(4, count, generator=self._generator)
            noise = torch.stack([(x * width).floor(), (y * height).floor(), self._on_share - draw])
            order = torch.cat([torch.linspace(0, 1, own), order]).argsort()
            columns = torch.cat([columns, noise], 1)[:, order]
        t, (x, y, p) = torch.linspace(0, 1, own + count, dtype=torch.float64), columns
        return Events(t, x, y, p, (height, width), span=(0, 1), validate=False)

    def _count(self, events: Events) -> None:
        self._counts += (len(events) + events.p.sum() * torch.tensor([1, -1])) / 2

    def truth(self, mark: float) -> Tensor:
        """``(1, 1, H, W)`` in thresholds."""
        return self.sign * self._delivered * self._at("truth", mark).flip(self.flips)[None]

    def travel(self, span: _Span) -> Tensor:
        """``(1, 2, h, w)`` in pixels."""
        signs = torch.tensor([-1 if dim in self.flips else 1 for dim in (-1, -2)]).view(2, 1, 1)
        travel = self._at("travel", span.end) - self._at("travel", span.start)
        return (signs * travel.flip(self.flips))[None]

    def step(self, span: _Span) -> StepInput:
        """The filter's input for one of the ``spans``, which must come in order."""
        events = self._events(span.start, span.end)
        seconds = float(self._at("time", span.end) - self._at("time", span.start))
        if span.start == span.end:
            count = round(math.prod(events.size) * self._random.uniform(0.3, 1))
            events = self._with_noise(torch.empty(3, 0), count)
            seconds = (self._whole[1] or 1) * log_uniform(self._random, 1, 50)
        whole = (len(events) + 1) / span.length, (seconds + 1e-9) / span.length
        if span.is_blind:
            events, whole = events.select(slice(0)).replace(span=events.span), self._whole
        ratios = np.divide(whole, self._whole if self._whole[0] else whole)
        length = (seconds + 1e-9) / whole[1]
        self._whole = whole
        self._count(events)
        events = events.replace(weight=self._weights(events, span))
        numbers = [length, np.clip(ratios[0], 0.5, 2), ratios[1], span.is_blind, self.is_given]
        threshold = balanced_thresholds(self._counts[:1], self._counts[1:], 1.0)
        step = StepInput(
            events.batched(), threshold, *torch.tensor(numbers).float().view(-1, 1, 1, 1, 1)
        )
        return replace(step, displacement=upsample(self._misjudged(self.travel(span)), CELL))

    def _weights(self, events: Events, span: _Span) -> Tensor:
        """A real sensor's balance drifts over its area, with the light and in time."""
        light = self.truth(span.end)
        self._by_time = 0.8 * self._by_time + self._random.gauss(0, 0.4)
        bias = self._bias + self._by_light * (light - light.mean()) / (light.std() + 0.1)
        bias = bias[0, 0, events.y.long(), events.x.long()]
        bias = bias - bias.sum() / max(len(bias), 1) + self._by_time
        return 1 + (self._unevenness * bias).clamp(-0.5, 0.5) * events.p

    def _misjudged(self, travel: Tensor) -> Tensor:
        """Given flow is a little off, and at times all one shift or quite wrong."""
        random, size = self._random, travel.norm(dim=1).mean() + 1e-3
        if not self.is_given:
            return travel
        if random.random() < _WRONG:
            shift = travel.flatten(2).median(2).values[..., None, None].expand_as(travel)
            travel = random.choice((shift, 0 * travel, travel * random.uniform(-1, 2.5)))
        return size * misjudged(travel / size, random)


def _spans(marks: int, random: Random) -> list[_Span]:
    strides = random.choices(list(_STRIDES), list(_STRIDES.values()))[0]
    spans: list[_Span] = []
    has_gaps, start = random.random() < _GAPPY, float(random.randrange(MARKS_PER_STEP))
    has_rests = random.random() < _RESTLESS
    while True:
        if has_rests and random.random() < _REST:
            spans.append(_Span(start, start, 1.0, False))
            continue
        stride, length = random.choice(strides), 1.0
        is_blind = has_gaps and random.random() < _GAP and not has_rests
        is_blind = is_blind and bool(spans) and not spans[-1].is_blind
        if is_blind:
            length = math.ceil(log_uniform(random, 0.3, 5) * stride) / stride
        elif random.random() < _UNFINISHED:
            length = (
                random.randrange(1, int(stride)) / stride if stride > 1 else random.uniform(0.1, 1)
            )
        if (end := start + length * stride) > marks:
            return spans
        spans.append(_Span(start, end, length, is_blind))
        start = end
