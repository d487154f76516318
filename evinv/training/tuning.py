"""Fit each pixel's thresholds to a camera, from a recording without frames."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from statistics import fmean

import torch
from torch import Tensor

from evinv.errors import EvinvWarning, InputError
from evinv.imaging.noise import NoiseFilter
from evinv.io import Recording
from evinv.motion import estimate_motion
from evinv.pipelines.adapted import Adaptation, weighted
from evinv.pipelines.image import Reconstructor
from evinv.priors import LearnedPrior
from evinv.runs.group import Group
from evinv.training.self_supervision import prediction_misfit
from evinv.training.thresholds import count_events, fit_thresholds
from evinv.video.windows import WindowRule

__all__ = ["Outcome", "adapt"]

_WINDOWS = 24
_TRUSTED = 0.6  # The least confidence in the motion of a window that is scored.


@dataclass(frozen=True)
class Outcome:
    """An adaptation, and how well its thresholds serve events that they were not fitted to.

    Attributes:
        before, after: The misfit, from 0 to 2, with even and with fitted thresholds: one minus the
            correlation of a window's late events with what the image of its early ones predicts.
            Each window's thresholds are fitted without its part of the recording.
    """

    adaptation: Adaptation
    before: float
    after: float


@torch.no_grad()
def adapt(
    recording: Recording,
    *,
    steps: int = 0,
    seed: int = 0,
    device: torch.device | str = "cpu",
    group: Group | None = None,
    progress: Callable[[str, int, int], object] = lambda stage, done, total: None,
) -> Outcome:
    """What ``evinv adapt`` runs. The recording should be of a camera that moves.

    Args:
        steps: Above 0 it gives a warning, since the prior is not tuned.
        seed: Chooses the windows that are scored. The thresholds do not depend on it.
        device: Where those windows are reconstructed. Events are counted on the CPU.
        group: Processes that share those windows. All get the same outcome.
        progress: Told each stage's name, and how much of it is done.
    """
    if steps < 0:
        raise InputError(f"steps must be zero or positive, not {steps}")
    if steps:
        message = f"steps={steps} (--steps) has no effect: only the thresholds are fitted"
        warnings.warn(message, EvinvWarning, stacklevel=3)  # Past the wrapper of no_grad.
    if min(recording.size) < 16:
        raise InputError(f"{recording.path}: adapting needs a sensor of 16x16 pixels or more")
    group, random = group or Group(), Random(seed)
    counts = count_events(recording, lambda done, total: progress("counting", done, total))
    model = Reconstructor("cnn", validate=False).to(device)
    firsts = [int((k + random.random()) * len(recording) / _WINDOWS) for k in range(_WINDOWS)]

    def score_share() -> list[tuple[float, ...] | None]:
        own, scores = firsts[group.rank :: group.size], []
        for done, first in enumerate(own):
            progress("scoring", done, len(own))
            scores.append(_misfits(recording, first, counts, model, device))
        return scores

    scores = [pair for share in group.gather(group.together(score_share)) for pair in share if pair]
    if not scores:
        raise InputError(
            f"{recording.path}: too little motion can be followed in it to adapt from; record a "
            "few seconds of the camera moving in several directions before a textured scene"
        )
    before, after = map(fmean, zip(*scores, strict=True))
    return Outcome(Adaptation(fit_thresholds(counts), LearnedPrior()), before, after)


def _misfits(
    recording: Recording,
    first: int,
    counts: Tensor,
    model: Reconstructor,
    device: torch.device | str,
) -> tuple[float, ...] | None:
    """Of the window from an index on, without and with thresholds, if its motion is trusted."""
    stop = first + WindowRule().typical(recording, first)
    events = NoiseFilter(radius=0)(recording.read_count(first, stop).to(device))
    motion = estimate_motion(events)
    if motion.confidence.item() < _TRUSTED:
        return None
    others = counts.clone()
    others[first * len(counts) // len(recording) : -(-stop * len(counts) // len(recording))] = 0
    both = events, weighted(events, fit_thresholds(others))
    return tuple(prediction_misfit(each, motion.flow, model).item() for each in both)
