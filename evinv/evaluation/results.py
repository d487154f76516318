"""What a benchmark measured, and how frames add up to sequences and to one figure."""

from __future__ import annotations

import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from evinv.evaluation.protocols import Protocol

__all__ = ["FrameScore", "Results", "Sample", "Summary"]

_FAILURES_SHOWN = 3
_METRICS = (
    "mse",
    "psnr",
    "ssim",
    "lpips",
    "detail",
    "flicker",
    "eq_mse",
    "eq_psnr",
    "eq_ssim",
    "eq_lpips",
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


@dataclass
class Sample:
    """One frame for the report: 8-bit ``(H, W)`` images as the metrics saw them."""

    recording: str
    frame: int
    time: float
    reference: Tensor
    images: dict[str, Tensor] = field(default_factory=dict)


@dataclass
class Results:
    """Every score of a run.

    Attributes:
        hardware: What the times were measured on.
        notes: What was left out, and why.
        failures: One message for each method and recording that could not be scored.
    """

    protocol: Protocol
    methods: list[str]
    recordings: list[str]
    hardware: str = ""
    scores: list[FrameScore] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    @property
    def metrics(self) -> list[str]:
        """The names of the metrics that were measured."""
        present = {name for score in self.scores for name in score.metrics}
        return [name for name in _METRICS if name in present]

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

    def _combine(self, parts: Sequence[Summary], metric: str) -> float:
        parts = [part for part in parts if metric in part.metrics]
        weights = [part.frames if self.protocol.weighted else 1 for part in parts]
        return statistics.fmean([part.metrics[metric] for part in parts], weights)

    def _summarise(self, scores: Sequence[FrameScore]) -> Summary:
        average = statistics.median if self.protocol.statistic == "median" else statistics.fmean
        values = {m: [s.metrics[m] for s in scores if m in s.metrics] for m in _METRICS}
        first_frames = {score.recording: score for score in reversed(scores)}.values()
        look_ahead = _mean([score.look_ahead for score in scores])
        return Summary(
            frames=len(scores),
            saw_future=None if look_ahead is None else look_ahead > 0,
            warm_up=_mean([score.history for score in first_frames]),
            seconds=_mean([score.seconds for score in scores]),
            metrics={name: average(column) for name, column in values.items() if column},
        )


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if len(known) == len(values) else None
