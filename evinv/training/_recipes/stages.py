"""The learned prior's training: first the network for levels, and then that for detail.

Neither stage differentiates through a solver, which would more than double its cost.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from random import Random

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from evinv.evaluation.metrics import LPIPS
from evinv.operators.gradient import gradient
from evinv.priors.denoisers import Denoiser, integrated
from evinv.priors.learned import LearnedPrior
from evinv.runs.group import Group
from evinv.solvers import DataTerm
from evinv.training._recipes.loop import Trainer
from evinv.training._recipes.pool import Recipe, scenes
from evinv.training._recipes.problems import (
    Problem,
    as_measured,
    augment,
    draw_problems,
    unevenly_balanced,
    unpack,
)
from evinv.training.loss import prior_loss

Pool = dict[tuple[str, int], list[Tensor]]  # Problems by their kind and height.
Perceptual = Callable[[Tensor, Tensor], Tensor] | None

_UNEVEN_SHARE = 0.6
_FINE_EMPHASIS = 1.6  # Super-resolution has the fewest samples for what there is to learn.
# The coarsest errors are the largest and the least foreseeable, and would drown out the rest.
_RESTRAINT = 3.0
_CROP = (72, 96)  # Detail is local, and many crops teach more of it than a few whole images.


def train_prior(
    recipe: Recipe, folder: Path, device: torch.device | str = "cpu", group: Group | None = None
) -> None:
    """Train a :class:`LearnedPrior`, or resume. It ends in ``weights.pt``."""
    perceptual = None if recipe.lpips_backbone is None else LPIPS(recipe.lpips_backbone).to(device)
    pool, held_out = (
        _batchable(scenes(draw_problems, recipe, folder, group or Group(), validation))
        for validation in (False, True)
    )
    torch.manual_seed(recipe.seed)
    prior = LearnedPrior(weights=None).to(device)
    assert isinstance(prior.denoiser, Denoiser)
    prior.denoiser.restraint, levels = _RESTRAINT, prior.denoiser.levels
    prior.log_couplings.requires_grad_(False)
    level_steps = min(recipe.single_steps or 2 * recipe.steps // 3, recipe.steps)

    def loss(step: int, random: Random) -> Tensor:
        if step < level_steps:
            return _level_loss(prior, pool, recipe, random)
        return _detail_loss(prior, pool, recipe, random, perceptual)

    def validate(model: nn.Module) -> float:
        assert isinstance(model, LearnedPrior)
        return _validation_loss(model, held_out, recipe.batch_size, perceptual)

    trainer = Trainer(prior, loss, folder, recipe.seed, group=group, validate=validate)
    trainer.run(level_steps)
    if trainer.step < recipe.steps:
        if trainer.step == level_steps:  # The checkpoint that is kept must have both networks.
            trainer.best = math.inf
        levels.requires_grad_(False)
        _advance(prior, pool, recipe.batch_size)
        trainer.run(recipe.steps, since=level_steps)


def _batchable(drawn: Iterable[list[Problem]]) -> Pool:
    pool, random = defaultdict(list), Random(0)
    for problems in drawn:
        for kind, _, _, planes in problems:
            if kind == "plain" and random.random() < _UNEVEN_SHARE:
                planes = unevenly_balanced(planes, random)
            pool[kind, planes.shape[1]].append(as_measured(kind, planes))
    return pool


def _choose_kind(pool: Pool, random: Random) -> tuple[str, int]:
    shares = [len(each) * _FINE_EMPHASIS ** (kind == "fine2") for (kind, _), each in pool.items()]
    return random.choices(list(pool), shares)[0]


def _stacked(problems: list[Tensor], prior: LearnedPrior) -> Tensor:
    return torch.stack(problems).to(prior.log_couplings)


def _reachable(data: DataTerm, start: Tensor, truth: Tensor) -> Tensor:
    """The truth, as far as the data's pull lets it be reached."""
    return start + integrated(gradient(truth - start), data, _RESTRAINT)


def _level_loss(prior: LearnedPrior, pool: Pool, recipe: Recipe, random: Random) -> Tensor:
    kind, height = _choose_kind(pool, random)
    count = max(round(recipe.batch_size * (recipe.size[0] / height) ** 2), 1)
    batch = augment(kind, _stacked(random.choices(pool[kind, height], k=count), prior), random)
    data, start, truth = unpack(kind, batch)
    image, wanted = prior.denoise(start, 0, data), _reachable(data, start, truth)
    side = 2 if min(recipe.size) >= 32 else 1
    return prior_loss(avg_pool2d(image, side), avg_pool2d(wanted, side))


@torch.no_grad()
def _advance(prior: LearnedPrior, pool: Pool, batch_size: int) -> None:
    """Put what the second network is given in place of each start, and its goal for the truth."""
    for (kind, _), problems in pool.items():
        for first in range(0, len(problems), batch_size):
            some = problems[first : first + batch_size]
            data, start, truth = unpack(kind, _stacked(some, prior))
            given = prior.quadratic_step(data, prior.denoise(start, 0, data), 1).value
            pairs = torch.cat([_reachable(data, start, truth), given], 1)
            for problem, pair in zip(some, pairs, strict=True):
                problem[:2] = pair


def _detail_loss(
    prior: LearnedPrior, pool: Pool, recipe: Recipe, random: Random, perceptual: Perceptual
) -> Tensor:
    kind, height = _choose_kind(pool, random)
    chosen = random.choices(pool[kind, height], k=2 * recipe.batch_size)
    crops = _stacked([_crop(problem, random) for problem in chosen], prior)
    data, given, wanted = unpack(kind, augment(kind, crops, random))
    half = slice(recipe.batch_size)  # LPIPS costs nearly as much as the network.
    partly = perceptual and (lambda shown, truth: perceptual(shown[half], truth[half]))
    return prior_loss(prior.denoise(given, 1, data), wanted, partly)


def _crop(problem: Tensor, random: Random) -> Tensor:
    for dim, side in enumerate(_CROP, 1):
        spare = max(problem.shape[dim] - side, 0)
        problem = problem.narrow(dim, random.randint(0, spare), problem.shape[dim] - spare)
    return problem


def _validation_loss(
    prior: LearnedPrior, pool: Pool, batch_size: int, perceptual: Perceptual
) -> float:
    total = 0.0
    for (kind, _), problems in pool.items():
        for batch in _stacked(problems, prior).split(batch_size):
            data, start, truth = unpack(kind, batch)
            image = prior.refine(data, start).log_brightness
            total += len(batch) * float(
                prior_loss(image, _reachable(data, start, truth), perceptual)
            )
    return total / sum(map(len, pool.values()))
