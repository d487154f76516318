"""What a benchmark measured, and how frames add up to sequences and to one figure."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

from torch import Tensor

from evinv.errors import InputError
from evinv.evaluation.protocols import Protocol

__all__ = ["Difference", "FrameScore", "Point", "Results", "Sample", "Summary"]

_FAILURES_SHOWN = 3
IMAGE_METRICS = (
    *("mse", "psnr", "ssim", "lpips", "detail", "flicker"),
    *("eq_mse", "eq_psnr", "eq_ssim", "eq_lpips", "q", "idle_flicker"),
)


@dataclass(frozen=True)
class FrameScore:
    """One method on one reference frame. ``None`` means that the method does not tell.

    Attributes:
        frame: The index among the recording's frames.
        time: The frame's time on the recording's clock.
        history: Seconds from the earliest event that the method saw to the frame.
        look_ahead: Seconds from the frame to the latest event that it saw; 0 if causal.
        seconds: The wall time since the method's previous frame, reading included.
    """

    method: str
    recording: str
    frame: int
    time: float
    history: float | None
    look_ahead: float | None
    seconds: float | None
    metrics: Mapping[str, float]


@dataclass(frozen=True)
class Summary:
    """One method on one sequence, or on all of them.

    Attributes:
        saw_future: Whether any frame used events from after its time.
        warm_up: Seconds of events before a recording's first scored frame, as a mean.
        seconds: The mean wall time per frame, the warm-up's included.
    """

    frames: int
    saw_future: bool | None
    warm_up: float | None
    seconds: float | None
    metrics: Mapping[str, float]


@dataclass(frozen=True)
class Point:
    """One method over all sequences, at one value of a sweep."""

    sweep: str
    value: float
    method: str
    frames: int
    metrics: Mapping[str, float]


@dataclass(frozen=True)
class Difference:
    """A method's figure less another's, and the ends of its 95% interval over sequences."""

    mean: float
    low: float
    high: float
    sequences: int


@dataclass
class Sample:
    """One frame for the report: 8-bit ``(H, W)`` images as the metrics saw them."""

    recording: str
    frame: int
    time: float
    reference: Tensor | None
    images: dict[str, Tensor] = field(default_factory=dict)


@dataclass
class Results:
    """Every score of a run.

    Attributes:
        hardware: What the times were measured on.
        notes: What was left out, and why.
        failures: One message for each method and recording that could not be scored.
        curves: The points of any sweeps.
    """

    protocol: Protocol
    methods: list[str]
    recordings: list[str]
    hardware: str = ""
    scores: list[FrameScore] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    curves: list[Point] = field(default_factory=list)

    @property
    def metrics(self) -> list[str]:
        """The names of the metrics that were measured."""
        return _metrics_of(self.scores)

    def describe_failures(self) -> str:
        """The first few failures, as the end of a message."""
        more = len(self.failures) - _FAILURES_SHOWN
        return "; ".join(self.failures[:_FAILURES_SHOWN]) + f"; and {more} more" * (more > 0)

    def by_sequence(self) -> dict[str, dict[str, Summary]]:
        """Summaries by sequence, then by method."""
        groups: dict[str, dict[str, list[FrameScore]]] = defaultdict(lambda: defaultdict(list))
        for score in self.scores:
            groups[self.protocol.sequence_of(score.recording)][score.method].append(score)
        return {
            sequence: {method: self._summarise(scores) for method, scores in methods.items()}
            for sequence, methods in groups.items()
        }

    def overall(self) -> dict[str, Summary]:
        """Summaries by method. One that missed a recording that others scored has none."""
        sequences = self.by_sequence().values()
        scored = {score.recording for score in self.scores}
        summaries = {}
        for method in self.methods:
            scores = [score for score in self.scores if score.method == method]
            if not scores or {score.recording for score in scores} != scored:
                continue
            pooled = self._summarise(scores)
            parts = [sequence[method] for sequence in sequences]
            metrics = {name: self._combine(parts, name) for name in pooled.metrics}
            summaries[method] = Summary(
                pooled.frames, pooled.saw_future, pooled.warm_up, pooled.seconds, metrics
            )
        return summaries

    def of(self, recordings: Collection[str]) -> Results:
        """The scores on some of the recordings."""
        scores = [score for score in self.scores if score.recording in recordings]
        return replace(self, recordings=list(recordings), scores=scores)

    def differences(self, baseline: str) -> dict[str, dict[str, Difference]]:
        """Each other method less this one, by metric, where both have two sequences or more.

        Frames of one sequence are far from independent, so sequences are the samples of a paired
        Student's interval. They weigh as they do in :meth:`overall`.
        """
        if baseline not in self.methods:
            raise InputError(f"no method is called {baseline}")
        rows = [row for row in self.by_sequence().values() if baseline in row]
        found: dict[str, dict[str, Difference]] = defaultdict(dict)
        for method, name in product(self.methods, self.metrics):
            pairs = [(row[method], row[baseline]) for row in rows if method in row]
            pairs = [(a, b) for a, b in pairs if name in a.metrics and name in b.metrics]
            if method != baseline and len(pairs) > 1:
                gaps = [a.metrics[name] - b.metrics[name] for a, b in pairs]
                weights = [a.frames if self.protocol.weighted else 1 for a, _ in pairs]
                found[method][name] = _interval(gaps, weights)
        return dict(found)

    def _combine(self, parts: Sequence[Summary], metric: str) -> float:
        parts = [part for part in parts if metric in part.metrics]
        weights = [part.frames if self.protocol.weighted else 1 for part in parts]
        return statistics.fmean([part.metrics[metric] for part in parts], weights)

    def _summarise(self, scores: Sequence[FrameScore]) -> Summary:
        average = statistics.median if self.protocol.statistic == "median" else statistics.fmean
        values = {m: [s.metrics[m] for s in scores if m in s.metrics] for m in _metrics_of(scores)}
        first_frames = {score.recording: score for score in reversed(scores)}.values()
        look_ahead = _mean([score.look_ahead for score in scores])
        return Summary(
            frames=len(scores),
            saw_future=None if look_ahead is None else look_ahead > 0,
            warm_up=_mean([score.history for score in first_frames]),
            seconds=_mean([score.seconds for score in scores]),
            # The median of a task's successes would be 0 or 1.
            metrics={
                name: (average if name in IMAGE_METRICS else statistics.fmean)(column)
                for name, column in values.items()
            },
        )


def _metrics_of(scores: Sequence[FrameScore]) -> list[str]:
    present = dict.fromkeys(name for score in scores for name in score.metrics)
    return [name for name in dict.fromkeys([*IMAGE_METRICS, *present]) if name in present]


def _interval(gaps: Sequence[float], weights: Sequence[int]) -> Difference:
    from scipy.special import stdtrit

    count, mean = len(gaps), statistics.fmean(gaps, weights)
    spread = math.hypot(*(w * (gap - mean) for gap, w in zip(gaps, weights, strict=True)))
    half = float(stdtrit(count - 1, 0.975)) * spread / sum(weights) * (count / (count - 1)) ** 0.5
    return Difference(mean, mean - half, mean + half, count)


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if len(known) == len(values) else None
