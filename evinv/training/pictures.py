"""The pictures that the shipped networks are trained on: procedural ones and free photographs."""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Sequence
from pathlib import Path
from random import Random

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample, interpolate

from evinv.errors import EvinvError, InputError
from evinv.imaging.grid import blur
from evinv.simulate import dead_leaves, shapes, text
from evinv.simulate.images import fractal_noise

# The files in scikit-image's wheel that its documentation gives as CC0 or public domain, and how
# often each is drawn: everyday scenes more often than textures.
_PHOTOGRAPHS = {
    "astronaut.png": 4,
    "camera.png": 4,
    "coffee.png": 3,
    "chelsea.png": 2,
    "rocket.jpg": 2,
    "coins.png": 1,
    "text.png": 1,
    "brick.png": 1,
    "grass.png": 1,
    "gravel.png": 2,
    "ihc.png": 1,
}
_SUFFIXES = (".png", ".jpg", ".jpeg")


def load_photographs() -> list[Tensor]:
    """scikit-image's free photographs as grey ``(1, H, W)`` in [0, 1], some of them repeated."""
    package = importlib.util.find_spec("skimage")
    if package is None or package.origin is None:
        raise EvinvError(
            "the training photographs come with scikit-image: pip install scikit-image"
        )
    photographs = []
    for name, repeats in _PHOTOGRAPHS.items():
        photographs += [_grey(Path(package.origin).parent / "data" / name)] * repeats
    return photographs


def read_photographs(folder: Path) -> list[Tensor]:
    """All PNG and JPEG pictures below a folder as grey ``(1, H, W)``, ordered by path."""
    paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES)
    if not paths:
        raise InputError(f"no PNG or JPEG photographs in {folder}")
    return [_grey(path) for path in paths]


def _grey(path: Path) -> Tensor:
    with Image.open(path) as file:
        return torch.from_numpy(np.array(file.convert("L")))[None] / 255


def random_view(side: int, random: Random, photographs: Sequence[Tensor]) -> Tensor:
    """A well exposed picture ``(1, side, side)`` in (0, 1], as a screen would be sent it."""

    def source() -> Tensor:
        if photographs and random.random() < 0.72:
            return _crop(random.choice(photographs), side, random) + 0.02
        level = _source(side, random, ()) * random.uniform(0.4, 1)
        return (level - level.max()).exp() * random.uniform(0.6, 1)

    def wall() -> Tensor:
        return _wall(side, random).exp() * random.uniform(0.1, 1) ** 0.6

    view = wall() if random.random() < 0.12 else source()
    for _ in range(random.choice((0, 0, 0, 1, 2)) + 2 * bool(view.std() < 0.06)):
        patch = wall() if random.random() < 0.4 else source()
        outline = shapes((side // 2, side // 2), _seed(random), count=random.randint(1, 8))[None]
        view = torch.lerp(view, patch, _cut_out(outline, side, random))
    return view / view.max()


def random_outline(side: int, random: Random, extent: float) -> Tensor:
    """The opacity ``(1, side, side)`` of a lump or a post, about ``extent`` of the side across."""
    generator = torch.Generator().manual_seed(_seed(random))
    axis, angle = torch.linspace(-0.5, 0.5, side), random.uniform(0, math.tau)
    x, y = axis - random.uniform(-0.3, 0.3), axis[:, None] - random.uniform(-0.25, 0.25)
    long = random.choice((1, 1, 1.5, 2, 5))
    along, across = (
        math.cos(angle) * x + math.sin(angle) * y,
        math.cos(angle) * y - math.sin(angle) * x,
    )
    distance = torch.hypot(along / long, across * long**0.5)
    ragged = random.uniform(0, 0.3) * fractal_noise((side, side), generator, slope=2.2)
    return ((extent / 2 * (1 + ragged) - distance) * side).clamp(0, 1)[None]


def random_picture(side: int, random: Random, photographs: Sequence[Tensor] = ()) -> Tensor:
    """Linear brightness ``(1, side, side)``: one picture, or a collage with plain areas."""
    level = _source(side, random, photographs)
    for _ in range(random.choice((0, 0, 1, 2, 3))):
        plain = random.random() < 0.45
        patch = _wall(side, random) if plain else _source(side, random, photographs)
        outline = shapes((side // 2, side // 2), _seed(random), count=random.randint(1, 4))[None]
        level = torch.lerp(level, patch + random.gauss(0, 0.6), _cut_out(outline, side, random))
    level = (level - level.median()) * random.uniform(0.8, 1.6)
    # As in a well exposed view, white is two to five times as bright as the typical pixel.
    headroom = random.uniform(0.5, 2.0)
    level = torch.where(level > 0, headroom * torch.tanh(level / headroom), level)
    return (level - level.max()).exp()


def _seed(random: Random) -> int:
    return random.getrandbits(31)


def _source(side: int, random: Random, photographs: Sequence[Tensor]) -> Tensor:
    """Log brightness with zero mean."""
    kinds = ("photograph", "leaves", "shapes", "text")
    kind = random.choices(kinds, (10 * bool(photographs), 4, 3, 1))[0]
    size, seed = (side, side), _seed(random)
    if kind == "photograph":
        picture = _crop(random.choice(photographs), side, random) ** random.uniform(1.0, 2.0) + 0.02
    elif kind == "leaves":
        picture = dead_leaves(size, seed, smallest=side * random.uniform(0.015, 0.08))
    elif kind == "shapes":
        picture = shapes(size, seed, count=random.randint(3, 14))
    else:
        picture = text(size, seed)
    if kind != "photograph" and random.random() < 0.4:
        picture = _crop(picture, side, random, slanted=True)
    return picture.log() - picture.log().mean()


def _wall(side: int, random: Random) -> Tensor:
    generator = torch.Generator().manual_seed(_seed(random))
    return random.uniform(0, 0.15) * fractal_noise((side, side), generator, slope=2.2)[None]


def _cut_out(outline: Tensor, side: int, random: Random) -> Tensor:
    """An opacity ``(1, side, side)``: a few shapes, or one side of a straight edge."""
    if random.random() < 0.5:
        angle, axis = random.uniform(0, math.tau), torch.arange(side) - side / 2
        distance = math.cos(angle) * axis + math.sin(angle) * axis[:, None]
        return (distance - random.uniform(-0.1, 0.3) * side).clamp(0, 1)[None]
    mask = ((outline.log() - outline.log().median()).abs() > 0.3).float()
    return interpolate(mask, (side, side), mode="bilinear")[0]


def _crop(picture: Tensor, side: int, random: Random, slanted: bool = False) -> Tensor:
    """A square of a random size, place and angle."""
    height, width = picture.shape[1:]
    extent = min(height, width) * random.uniform(0.45, 1.3)
    angle = random.uniform(0, math.tau) if slanted or random.random() < 0.4 else 0.0
    squeeze = random.uniform(1, 2) if slanted else random.uniform(0.85, 1.15)
    cos, sin = extent * math.cos(angle), extent * math.sin(angle)
    slack_x, slack_y = (max(1 - extent / length, 0.15) for length in (width, height))
    theta = [
        [squeeze * cos / width, -sin / width, random.uniform(-slack_x, slack_x)],
        [squeeze * sin / height, cos / height, random.uniform(-slack_y, slack_y)],
    ]
    grid = affine_grid(torch.tensor([theta]), [1, 1, side, side], align_corners=False)
    smooth = blur(picture[None], 0.4 * extent / side) if extent > 1.3 * side else picture[None]
    return grid_sample(smooth, grid, padding_mode="reflection", align_corners=False)[0]
