"""How each shipped network is trained."""

from __future__ import annotations

import json
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from random import Random
from typing import TypeVar

import torch
from torch import Tensor

from evinv.errors import InputError
from evinv.operators.gradient import gradient, gradient_adjoint
from evinv.priors.learned import STEPS, LearnedPrior
from evinv.priors.learned_laplacian import LaplacianNetwork
from evinv.runs.group import Group
from evinv.solvers import ConjugateGradient, LaplacianData
from evinv.training.loop import Trainer, save_atomically
from evinv.training.loss import reconstruction_loss
from evinv.training.pictures import load_photographs
from evinv.training.pool import (
    as_measured,
    augment,
    draw_event_planes,
    draw_problems,
    temper,
    unpack,
)

logger = logging.getLogger(__name__)

Drawn = TypeVar("Drawn")

_SCENES_PER_FILE = 25


@dataclass(frozen=True)
class Recipe:
    """A training run.

    Attributes:
        steps: Gradient steps in all.
        scenes: Simulated pictures, each of which gives several samples.
        size: The samples' ``(H, W)``.
        single_steps: For the prior: the first gradient steps, which go through one step of HQS
            only and cost half as much.
    """

    steps: int
    scenes: int
    size: tuple[int, int]
    batch_size: int
    single_steps: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        if min(self.steps, self.scenes, self.batch_size) < 1:
            raise InputError("steps, scenes and batch_size must be at least 1")
        if any(side < 16 or side % 4 for side in self.size):
            raise InputError(f"size must be multiples of 4, from 16 up, not {self.size}")


def train_prior(
    recipe: Recipe, folder: Path, device: torch.device | str = "cpu", group: Group | None = None
) -> None:
    """Train a :class:`LearnedPrior` through its solver, or resume. It ends in ``weights.pt``."""
    pool = defaultdict(list)
    for problems in _scenes(draw_problems, recipe, folder, group or Group()):
        for kind, problem in problems:
            pool[kind].append(as_measured(kind, problem))
    torch.manual_seed(recipe.seed)
    prior = LearnedPrior(weights=None).to(device)

    def loss(step: int, random: Random) -> Tensor:
        kind = random.choices(list(pool), [len(problems) for problems in pool.values()])[0]
        batch = torch.stack(random.choices(pool[kind], k=recipe.batch_size)).to(device)
        batch, unrolled = augment(kind, batch, random), step >= recipe.single_steps
        data, start, truth = unpack(kind, temper(kind, batch, random) if unrolled else batch)
        prior.steps = STEPS if unrolled else 1
        prior.log_couplings.requires_grad_(unrolled)
        return reconstruction_loss(prior.refine(data, start).log_brightness, truth)

    Trainer(prior, loss, folder, recipe.seed, group=group).run(recipe.steps)


def train_laplacian(
    recipe: Recipe, folder: Path, device: torch.device | str = "cpu", group: Group | None = None
) -> None:
    """Train a :class:`LaplacianNetwork`, or resume. It ends in ``weights.pt``."""
    scenes = _scenes(draw_event_planes, recipe, folder, group or Group())
    pool = [pair for pairs in scenes for pair in pairs]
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


def _scenes(
    draw: Callable[[tuple[int, int], Random, Sequence[Tensor]], Drawn],
    recipe: Recipe,
    folder: Path,
    group: Group,
) -> Iterator[Drawn]:
    """The samples of each scene, simulated once and then kept in the run's folder."""
    group.by_leader(lambda: _claim(folder, {"samples": draw.__name__, **asdict(recipe)}))
    files = {}
    for first in range(0, recipe.scenes, _SCENES_PER_FILE):
        last = min(first + _SCENES_PER_FILE, recipe.scenes)
        files[folder / f"scenes_{first:06d}_{last:06d}.pt"] = range(first, last)

    def simulate_share() -> None:
        photographs = load_photographs()
        for path in list(files)[group.rank :: group.size]:
            if not path.exists():
                seeds = (Random(f"{recipe.seed} scene {index}") for index in files[path])
                save_atomically([draw(recipe.size, random, photographs) for random in seeds], path)
                logger.info("simulated %d/%d scenes", files[path].stop, recipe.scenes)

    group.together(simulate_share)
    for path in files:
        yield from torch.load(path, weights_only=True)


def _claim(folder: Path, description: dict[str, object]) -> None:
    """Note what the folder is for, and refuse to mix another run into it. Lengths may change."""
    path, description = folder / "run.json", {"format": 1, **description}
    if path.exists():
        before, now = json.loads(path.read_text()), json.loads(json.dumps(description))
        for key in ("format", "samples", "size", "seed"):
            if before.get(key) != now[key]:
                raise InputError(f"{folder} holds a run whose {key} is {before.get(key)}")
    elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is no training run: choose a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(description, indent=2) + "\n")
