"""A training run's recipe and folder, in which its scenes are simulated once and then kept."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from random import Random
from typing import TypeVar

import torch
from torch import Tensor

from evinv.errors import InputError
from evinv.runs.group import Group
from evinv.training._recipes.loop import save_atomically
from evinv.training.pictures import load_photographs, read_photographs

logger = logging.getLogger(__name__)

Drawn = TypeVar("Drawn")

_FORMATS = {"draw_event_planes": 1, "draw_problems": 4}
_SCENES_PER_FILE = 25
_HELD_OUT = slice(None, None, 8)  # Of the user's photographs.
_SCENES_PER_VALIDATION, _MOST_VALIDATION = 10, 75


@dataclass(frozen=True)
class Recipe:
    """A training run.

    Attributes:
        steps: Gradient steps in all.
        scenes: Simulated pictures, each of which gives several samples.
        size: The samples' ``(H, W)``.
        single_steps: For the prior: the first gradient steps, which train the first step of HQS.
            The rest train the second. 0 stands for two thirds of all.
        photos: A folder of photographs to film besides scikit-image's.
        lpips_backbone: For the prior: torchvision's AlexNet weights, which add a perceptual loss.
    """

    steps: int
    scenes: int
    size: tuple[int, int]
    batch_size: int
    single_steps: int = 0
    seed: int = 0
    photos: Path | None = None
    lpips_backbone: Path | None = None

    def __post_init__(self) -> None:
        if min(self.steps, self.scenes, self.batch_size) < 1:
            raise InputError("steps, scenes and batch_size must be at least 1")
        if any(side < 16 or side % 4 for side in self.size):
            raise InputError(f"size must be multiples of 4, from 16 up, not {self.size}")


def scenes(
    draw: Callable[[tuple[int, int], Random, Sequence[Tensor]], Drawn],
    recipe: Recipe,
    folder: Path,
    group: Group,
    validation: bool = False,
) -> Iterator[Drawn]:
    """The samples of each scene. Those for validation show no photograph that the others do."""
    own = [] if recipe.photos is None else read_photographs(recipe.photos)
    description = {"format": _FORMATS[draw.__name__], "samples": draw.__name__, **asdict(recipe)}
    description |= {"photos": len(own) or None, "lpips_backbone": bool(recipe.lpips_backbone)}
    group.by_leader(lambda: _claim(folder, description))
    name, word, count = "scenes", "scene", recipe.scenes
    if validation:
        name = word = "validation"
        count = min(-(-count // _SCENES_PER_VALIDATION), _MOST_VALIDATION)
    files = {}
    for first in range(0, count, _SCENES_PER_FILE):
        last = min(first + _SCENES_PER_FILE, count)
        files[folder / f"{name}_{first:06d}_{last:06d}.pt"] = range(first, last)

    def simulate_share() -> None:
        held_out = own[_HELD_OUT]
        del own[_HELD_OUT]
        photographs = held_out if validation else own + load_photographs()
        for path in list(files)[group.rank :: group.size]:
            if not path.exists():
                seeds = (Random(f"{recipe.seed} {word} {index}") for index in files[path])
                save_atomically([draw(recipe.size, random, photographs) for random in seeds], path)
                logger.info("simulated %d/%d %s", files[path].stop, count, name)

    group.together(simulate_share)
    for path in files:
        yield from torch.load(path, weights_only=True)


def _claim(folder: Path, description: dict[str, object]) -> None:
    """Note what the folder is for, and refuse to mix another run into it. Lengths may change."""
    path = folder / "run.json"
    if path.exists():
        before, now = json.loads(path.read_text()), json.loads(json.dumps(description))
        for key in ("samples", "format", "size", "seed", "photos"):
            if before.get(key) != now[key]:
                raise InputError(f"{folder} holds a run whose {key} is {before.get(key)}")
    elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is no training run: choose a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(description, indent=2) + "\n")
