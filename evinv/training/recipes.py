"""How each shipped network is trained."""

from __future__ import annotations

import logging
from pathlib import Path
from random import Random

import torch
from torch import Tensor

from evinv.operators.gradient import gradient, gradient_adjoint
from evinv.priors import Tikhonov, TotalVariation
from evinv.priors.learned import LearnedPrior
from evinv.priors.learned_laplacian import LaplacianNetwork
from evinv.runs.group import Group
from evinv.solvers import ConjugateGradient, LaplacianData
from evinv.training.loop import Trainer
from evinv.training.loss import reconstruction_loss
from evinv.training.pool import Recipe, scenes
from evinv.training.problems import draw_problems
from evinv.training.samples import draw_event_planes
from evinv.training.stages import train_prior
from evinv.training.tone import draw_examples, fit_curve, squared_errors

__all__ = ["Recipe", "train_laplacian", "train_prior", "train_tone"]

logger = logging.getLogger(__name__)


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
