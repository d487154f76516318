"""The smoother: later steps, carried back to a time within an earlier one.

The gradient takes two filters, whose information adds. The level is smoothed as by Rauch, Tung and
Striebel, since it holds its own past. So a *future* is the gradient from later events alone, and
the level from all.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from evinv._tensors import full_precision
from evinv.pipelines.image import Reconstructor
from evinv.video.predict import event_sum, predict, predict_back
from evinv.video.state import Estimate, Filtered, GradientInformation, StepInput, Transition


def no_future(step: Filtered) -> Estimate:
    """The future at the end of the last step."""
    nothing = (torch.zeros_like(each) for each in (step.observed.matrix, step.observed.vector))
    return Estimate(GradientInformation(*nothing), step.state.image.level)


def _with_own(step: Filtered, future: Estimate | None) -> Estimate:
    if future is None:
        return Estimate(step.observed, step.state.image.level)
    return Estimate(future.gradient + step.observed, future.level)


def look_back(step: Filtered, future: Estimate | None) -> Estimate:
    """The future at a step's start, from that at its end."""
    with full_precision(step.before.level):
        back = predict_back(_with_own(step, future), step.transition)
    return replace(back, level=torch.lerp(step.before.level, back.level, step.transition.backward))


def part_of(
    model: Reconstructor, given: StepInput, step: Transition, start: Tensor, stop: Tensor
) -> Transition:
    """A step from one ``(B,)`` share of it to a later one."""
    events, first, last = given.events, start.unsqueeze(1), stop.unsqueeze(1)
    within = ((events.t > first) | (first <= 0)) & (events.t <= last) & (last > 0)
    share = model.per_colour(stop - start).to(step.change).view(-1, 1, 1, 1)
    return replace(
        step,
        displacement=step.displacement * share,
        change=event_sum(model, events.replace(valid=events.mask & within), given.threshold),
        noise=step.noise * share,
        kept=1 + (step.kept - 1) * share,
        kept_back=1 + (step.kept_back - 1) * share,
        backward=1 + (step.backward - 1) * share,
        turn=step.turn * share,
    )


def smoothed(
    model: Reconstructor, given: StepInput, step: Filtered, future: Estimate | None, share: Tensor
) -> Estimate:
    """The image from all events, when a ``(B,)`` share of a step has passed."""
    with full_precision(step.before.level):
        passed = part_of(model, given, step.transition, torch.zeros_like(share), share)
        rest = part_of(model, given, step.transition, share, torch.ones_like(share))
        past, later = predict(step.before, passed), predict_back(_with_own(step, future), rest)
    level = torch.lerp(past.level, later.level, rest.backward)
    return Estimate(past.gradient + later.gradient, level)
