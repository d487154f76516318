"""Fit the thresholds and the learned prior to a camera, from a recording without frames."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from evinv.errors import InputError
from evinv.io import Recording
from evinv.pipelines.adapted import Adaptation
from evinv.priors import LearnedPrior
from evinv.runs.group import Group
from evinv.training._recipes.loop import average_gradients, step_generator
from evinv.training.forecasts import draw_samples, mirror, plan_stretches, unpack
from evinv.training.loss import fine_detail
from evinv.training.self_supervision import image_misfit
from evinv.training.thresholds import estimate_thresholds

__all__ = ["Outcome", "adapt"]

STEPS = 200
_STRETCHES = 5
_FEWEST_SAMPLES = 8
_BATCH, _RATE, _WARM_UP_STEPS = 4, 5e-5, 10
_LEVELS = 4  # Pixels. Events say little of levels over longer distances, so these are held.


@dataclass(frozen=True)
class Outcome:
    """An adaptation, and how well its prior foretells events that it was not tuned on.

    Attributes:
        before, after: The shipped and the adapted prior's misfit, from 0 to 2. They are equal if
            tuning brought nothing, and the adaptation then holds the shipped prior.
    """

    adaptation: Adaptation
    before: float
    after: float


def adapt(
    recording: Recording,
    *,
    steps: int = STEPS,
    seed: int = 0,
    device: torch.device | str = "cpu",
    group: Group | None = None,
    progress: Callable[[str, int, int], object] = lambda stage, done, total: None,
) -> Outcome:
    """What ``evinv adapt`` runs. The recording should be of a camera that moves.

    Args:
        steps: Gradient steps on the prior's network. With 0, only the thresholds are adapted.
        group: Processes that share the reading and average their gradients.
        progress: Told each stage's name, and how much of it is done.
    """
    if steps < 0:
        raise InputError(f"steps must be zero or positive, not {steps}")
    if min(recording.size) < 16:
        raise InputError(f"{recording.path}: adapting needs a sensor of 16x16 pixels or more")
    group, device = group or Group(), torch.device(device)
    shipped = Adaptation(estimate_thresholds(recording), LearnedPrior().to(device))
    samples = _samples(recording, shipped, device, group, progress)
    training, held_out = samples.split(math.ceil(0.75 * len(samples)))

    priors = [shipped.prior]
    if steps:
        priors.append(_tuned(shipped.prior, training, steps, seed, group, progress))
    # Devices may round differently, and all processes must come to the same choice.
    misfits = group.gather([_mean_misfit(prior, held_out) for prior in priors])[0]
    best = priors[misfits.index(min(misfits))].cpu()
    return Outcome(Adaptation(shipped.thresholds, best), misfits[0], min(misfits))


def _samples(
    recording: Recording,
    adaptation: Adaptation,
    device: torch.device,
    group: Group,
    progress: Callable[[str, int, int], object],
) -> Tensor:
    """All stretches' samples, in order of time. Each process draws some, and gets them all."""
    stretches = list(enumerate(plan_stretches(recording, _STRETCHES)))[group.rank :: group.size]

    def draw_share() -> dict[int, list[Tensor]]:
        drawn: dict[int, list[Tensor]] = {}
        for number, edges in stretches:
            progress("tracking", len(drawn), len(stretches))
            drawn[number] = draw_samples(recording, edges, adaptation, device)
        return drawn

    shares = {k: v for share in group.gather(group.together(draw_share)) for k, v in share.items()}
    samples = [sample for number in sorted(shares) for sample in shares[number]]
    if len(samples) < _FEWEST_SAMPLES:
        raise InputError(
            f"{recording.path}: too little motion can be followed in it to adapt from; record a "
            "few seconds of the camera moving in several directions before a textured scene"
        )
    return torch.stack(samples).to(device)


def _solve(prior: LearnedPrior, samples: Tensor) -> tuple[Tensor, Tensor]:
    """The images, and how badly each foretells its next window."""
    data, iwe, displacement = unpack(samples)
    image = prior(data).log_brightness
    return image, image_misfit(image, iwe, displacement)


@torch.no_grad()
def _mean_misfit(prior: LearnedPrior, samples: Tensor) -> float:
    return float(torch.cat([_solve(prior, some)[1] for some in samples.split(16)]).mean())


def _tuned(
    start: LearnedPrior,
    samples: Tensor,
    steps: int,
    seed: int,
    group: Group,
    progress: Callable[[str, int, int], object],
) -> LearnedPrior:
    with torch.no_grad():
        images = torch.cat([_solve(start, some)[0] for some in samples.split(16)])
    prior, samples = copy.deepcopy(start), torch.cat([samples, images], 1)
    # Events say too little of coarse levels to improve the network that sets them.
    details = prior.requires_grad_(False).get_submodule("denoiser.details").requires_grad_()
    optimizer = torch.optim.Adam(details.parameters(), _RATE)
    for step in range(steps):
        progress("tuning", step, steps)
        random = step_generator(seed, step, group)
        batch = mirror(samples[random.choices(range(len(samples)), k=_BATCH)], random)
        with torch.enable_grad():
            (image, misfit), before = _solve(prior, batch[:, :-1]), batch[:, -1:]
            optimizer.zero_grad()
            (misfit + _departure(image, before)).mean().backward()
        average_gradients(prior, group)
        optimizer.param_groups[0]["lr"] = _RATE * min((step + 1) / _WARM_UP_STEPS, 1 - step / steps)
        if nn.utils.clip_grad_norm_(details.parameters(), 1.0).isfinite():
            optimizer.step()
    return prior.requires_grad_()


def _departure(image: Tensor, before: Tensor) -> Tensor:
    """How far levels and the amount of detail have moved, which the misfit alone would spoil."""
    pixels, detail = (1, 2, 3), fine_detail(before)
    drift = avg_pool2d(image - before, _LEVELS).var(pixels) / (before.var(pixels) + 0.01)
    return drift + (fine_detail(image) - detail).abs().mean(pixels) / (detail.mean(pixels) + 0.01)
