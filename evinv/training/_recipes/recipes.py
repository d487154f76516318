"""How each shipped network is trained."""

from __future__ import annotations

import logging
from pathlib import Path
from random import Random

import torch
from torch import Tensor

from evinv.operators.gradient import gradient, gradient_adjoint
from evinv.priors import Prior, Tikhonov, TotalVariation
from evinv.priors.learned import LearnedPrior
from evinv.priors.learned_laplacian import LaplacianNetwork
from evinv.runs.group import Group
from evinv.solvers import ConjugateGradient, LaplacianData
from evinv.training._recipes.loop import Trainer
from evinv.training._recipes.pool import Recipe, scenes
from evinv.training._recipes.problems import draw_problems
from evinv.training._recipes.stages import train_prior
from evinv.training._recipes.tone import draw_examples, fit_curve, squared_errors
from evinv.training.loss import reconstruction_loss
from evinv.training.samples import draw_event_planes

__all__ = ["Recipe", "train_laplacian", "train_prior", "train_tone"]

logger = logging.getLogger(__name__)


def train_tone(recipe: Recipe, folder: Path, group: Group | None = None) -> dict[str, Tensor]:
    """The display's curves, from the scenes and the weights of :func:`train_prior`."""
    cnn, group, curves = LearnedPrior(weights=folder / "weights.pt"), group or Group(), {}
    kinds: dict[str, list[Prior]] = {"SHARP": [cnn, cnn, TotalVariation()], "SMOOTH": [Tikhonov()]}
    for name, priors in kinds.items():
        examples, held_out = (
            draw_examples(scenes(draw_problems, recipe, folder, group, held), priors, Random(0))
            for held in (False, True)
        )
        curves[name] = fit_curve(examples)
        error = float(squared_errors(curves[name], held_out).mean())
        logger.info("%s: validation MSE %.4f", name, error)
    return curves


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
