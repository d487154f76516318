"""How each shipped network is trained."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from random import Random

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from evinv.evaluation.metrics import LPIPS
from evinv.operators.gradient import gradient, gradient_adjoint
from evinv.priors import Tikhonov, TotalVariation
from evinv.priors.denoisers import integrated
from evinv.priors.learned import STEPS, LearnedPrior
from evinv.priors.learned_laplacian import LaplacianNetwork
from evinv.runs.group import Group
from evinv.solvers import ConjugateGradient, LaplacianData
from evinv.training.loop import Trainer
from evinv.training.loss import prior_loss, reconstruction_loss
from evinv.training.pool import Recipe, scenes
from evinv.training.problems import (
    Problem,
    as_measured,
    augment,
    draw_problems,
    unevenly_balanced,
    unpack,
)
from evinv.training.samples import draw_event_planes
from evinv.training.tone import draw_examples, fit_curve, squared_errors

__all__ = ["Recipe", "train_laplacian", "train_prior", "train_tone"]

logger = logging.getLogger(__name__)

_UNEVEN_SHARE = 0.6
_TOLERANCE = 4e-3  # Of conjugate gradients in training. The batch's own noise is far larger.
_FINE_EMPHASIS = 1.6  # Super-resolution has the fewest samples for what there is to learn.


def _batchable(drawn: Iterable[list[Problem]]) -> dict[tuple[str, int], list[Tensor]]:
    """Problems by their kind and height."""
    pool, random = defaultdict(list), Random(0)
    for problems in drawn:
        for kind, _, _, planes in problems:
            if kind == "plain" and random.random() < _UNEVEN_SHARE:
                planes = unevenly_balanced(planes, random)
            pool[kind, planes.shape[1]].append(as_measured(kind, planes))
    return pool


def _answers(prior: LearnedPrior, kind: str, problems: Tensor) -> tuple[Tensor, Tensor]:
    """The prior's images, and the truth as far as the data's pull lets it be reached."""
    data, start, truth = unpack(kind, problems)
    wanted = start + integrated(gradient(truth - start), data)
    return prior.refine(data, start).log_brightness, wanted


def train_prior(
    recipe: Recipe, folder: Path, device: torch.device | str = "cpu", group: Group | None = None
) -> None:
    """Train a :class:`LearnedPrior` through its solver, or resume. It ends in ``weights.pt``."""
    perceptual = None if recipe.lpips_backbone is None else LPIPS(recipe.lpips_backbone).to(device)
    pool, held_out = (
        _batchable(scenes(draw_problems, recipe, folder, group or Group(), validation))
        for validation in (False, True)
    )
    shares = [len(each) * _FINE_EMPHASIS ** (kind == "fine2") for (kind, _), each in pool.items()]
    torch.manual_seed(recipe.seed)
    prior = LearnedPrior(weights=None).to(device)
    prior.solver = ConjugateGradient(_TOLERANCE)
    prior.log_couplings.requires_grad_(False)  # They hardly move, and cost a solve each.

    def loss(step: int, random: Random) -> Tensor:
        kind, height = random.choices(list(pool), shares)[0]
        count = max(round(recipe.batch_size * (recipe.size[0] / height) ** 2), 1)
        batch = torch.stack(random.choices(pool[kind, height], k=count)).to(device)
        prior.steps = STEPS if step >= recipe.single_steps else 1
        image, truth = _answers(prior, kind, augment(kind, batch, random))
        if prior.steps == STEPS or min(recipe.size) < 32:
            return prior_loss(image, truth, perceptual)
        return prior_loss(avg_pool2d(image, 2), avg_pool2d(truth, 2))

    def validation_loss(model: nn.Module) -> float:
        assert isinstance(model, LearnedPrior)
        total = 0.0
        for (kind, _), problems in held_out.items():
            for batch in torch.stack(problems).split(recipe.batch_size):
                answers = _answers(model, kind, batch.to(device).float())
                total += len(batch) * float(prior_loss(*answers, perceptual))
        return total / sum(map(len, held_out.values()))

    trainer = Trainer(prior, loss, folder, recipe.seed, group=group, validate=validation_loss)
    trainer.run(recipe.steps)


def train_tone(recipe: Recipe, folder: Path, group: Group | None = None) -> Tensor:
    """The display's coefficients, from the scenes and the weights of :func:`train_prior`."""
    cnn = LearnedPrior(weights=folder / "weights.pt")
    priors, group = [cnn, cnn, TotalVariation(), Tikhonov()], group or Group()
    examples = [
        draw_examples(scenes(draw_problems, recipe, folder, group, held_out), priors, Random(0))
        for held_out in (False, True)
    ]
    curve = fit_curve(examples[0])
    logger.info("validation MSE %.4f", float(squared_errors(curve, examples[1]).mean()))
    return curve


def train_laplacian(
    recipe: Recipe, folder: Path, device: torch.device | str = "cpu", group: Group | None = None
) -> None:
    """Train a :class:`LaplacianNetwork`, or resume. It ends in ``weights.pt``."""
    drawn = scenes(draw_event_planes, recipe, folder, group or Group())
    pool = [pair for pairs in drawn for pair in pairs]
    torch.manual_seed(recipe.seed)
    network = LaplacianNetwork(weights=None).to(device)

    def loss(step: int, random: Random) -> Tensor:
        batch = torch.stack(random.choices(pool, k=recipe.batch_size)).to(device).float()
        truth, slopes = batch[:, :1], network.slopes(batch[:, 1:])
        # Without the first term, the part of the slopes that integration drops would be free.
        error = (slopes - gradient(truth)).square().mean().sqrt()
        data = LaplacianData(-gradient_adjoint(slopes))
        image = data.solve(ConjugateGradient(), shift=1e-6).value
        return error + reconstruction_loss(image, truth) / 3

    Trainer(network, loss, folder, recipe.seed, group=group).run(recipe.steps)
