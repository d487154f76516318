"""Procedural pictures: linear brightness ``(C, H, W)`` in (0, 1], fixed by a seed."""

from __future__ import annotations

import math
import string
from random import Random

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn.functional import interpolate

from evinv._tensors import pixel_grid
from evinv.errors import InputError

_MOST_LEAVES = 4000


def dead_leaves(
    size: tuple[int, int], seed: int = 0, channels: int = 1, smallest: float | None = None
) -> Tensor:
    """Overlapping shaded leaves whose radii follow a power law, as in natural images.

    Args:
        smallest: The least radius in pixels; by default a fortieth of the picture's side.

    >>> dead_leaves((32, 48), seed=1, channels=3).shape
    torch.Size([3, 32, 48])
    """
    canvas = _Canvas(size, seed, channels)
    if smallest is not None and not smallest > 0:
        raise InputError(f"smallest must be positive, not {smallest}")
    low = smallest or max(canvas.side / 40, 1.5)
    high = max(canvas.side / 2, 2 * low)
    radii: list[float] = []
    area = 0.0
    while area < 1.5 * canvas.side**2 and len(radii) < _MOST_LEAVES:
        # Density 1/r^3 gives every octave of size the same share of the picture.
        radii.append((low**-2 + canvas.random.random() * (high**-2 - low**-2)) ** -0.5)
        area += 2 * radii[-1] ** 2
    for radius in radii:
        canvas.add_shape(radius)
    return canvas.paint(contrast=2.0, shading=0.3, texture=0.12)


def shapes(size: tuple[int, int], seed: int = 0, channels: int = 1, count: int = 12) -> Tensor:
    """Plain polygons, stars, ellipses and bars on a plain ground."""
    canvas = _Canvas(size, seed, channels)
    for radius in sorted(canvas.random.uniform(0.05, 0.22) for _ in range(count))[::-1]:
        canvas.add_shape(radius * canvas.side)
    return canvas.paint(contrast=2.0, shading=0.1, texture=0.0)


def text(size: tuple[int, int], seed: int = 0, channels: int = 1) -> Tensor:
    """Lines of random letters, of several heights, over a few panels."""
    canvas = _Canvas(size, seed, channels)
    for _ in range(3):
        canvas.add_shape(0.4 * canvas.side)
    top = 0.0
    while top < size[0]:
        height = max(canvas.side * canvas.random.uniform(0.07, 0.22), 6)
        canvas.add_line(top, height)
        top += height * canvas.random.uniform(1.0, 1.8)
    return canvas.paint(contrast=2.2, shading=0.1, texture=0.02)


def fractal_noise(size: tuple[int, int], generator: torch.Generator, slope: float = 1.0) -> Tensor:
    """Noise ``(H, W)`` of unit variance, whose amplitude falls as frequency to the ``-slope``."""
    frequency = torch.hypot(torch.fft.fftfreq(size[0])[:, None], torch.fft.rfftfreq(size[1]))
    spectrum = torch.randn(frequency.shape, generator=generator, dtype=torch.complex64)
    noise = torch.fft.irfft2(spectrum * (frequency + 1 / max(size)) ** -slope, s=size)
    return (noise - noise.mean()) / noise.std(correction=0).clamp(min=1e-12)


class _Canvas:
    """A map of which figure lies on top at each pixel. Colour is added at the end, all at once."""

    def __init__(self, size: tuple[int, int], seed: int, channels: int) -> None:
        if len(size) != 2 or min(size) < 1 or channels not in (1, 3):
            raise InputError(f"need a positive (H, W) and 1 or 3 channels, not {size}, {channels}")
        self.size, self.channels, self.side = size, channels, math.sqrt(size[0] * size[1])
        self.random, self.generator = Random(seed), torch.Generator().manual_seed(seed)
        self.image = Image.new("I", size[::-1])
        self.draw = ImageDraw.Draw(self.image)
        self.draw.fontmode = "1"
        self.figures = [(size[1] / 2, size[0] / 2, self.side / 2)]  # x, y and radius of each

    def add_shape(self, radius: float) -> None:
        random = self.random
        x, y = random.uniform(0, self.size[1]), random.uniform(0, self.size[0])
        kind = random.choices(("ellipse", "box", "bar", "polygon", "star"), (4, 3, 1, 2, 1))[0]
        corners = {"ellipse": 24, "polygon": random.randint(3, 6), "star": 10}.get(kind, 4)
        long, short = (2.5, 0.15) if kind == "bar" else (1.1, random.uniform(0.6, 1.1))
        turn = random.uniform(0, math.tau)
        cos, sin = math.cos(turn), math.sin(turn)
        outline = []
        for corner in range(corners):
            angle = math.tau * (corner + 0.5) / corners
            reach = radius * (0.45 if kind == "star" and corner % 2 else 1)
            along, across = reach * long * math.cos(angle), reach * short * math.sin(angle)
            outline.append((x + cos * along - sin * across, y + sin * along + cos * across))
        self.draw.polygon(outline, fill=len(self.figures))
        self.figures.append((x, y, radius))

    def add_line(self, top: float, height: float) -> None:
        alphabet = string.ascii_letters + string.digits + " " * 12
        line = "".join(self.random.choices(alphabet, k=int(2 * self.size[1] / height) + 1))
        self.draw.text(
            (self.random.uniform(-height, self.size[1] / 4), top),
            line,
            fill=len(self.figures),
            font=ImageFont.load_default(round(height)),
            stroke_width=round(height / 30),
        )
        self.figures.append((self.size[1] / 2, top, self.side))

    def paint(self, contrast: float, shading: float, texture: float) -> Tensor:
        """Give each figure a tone, a ramp and a grain. The arguments are in log brightness."""
        count, generator = len(self.figures), self.generator
        index = torch.from_numpy(np.array(self.image)).long()
        figures = torch.tensor(self.figures)
        ramp = shading * torch.randn(count, 2, generator=generator) / figures[:, 2:]
        tone = -contrast * torch.rand(count, generator=generator) - (ramp * figures[:, :2]).sum(1)
        grain = texture * torch.randn(count, generator=generator)
        x, y = pixel_grid(self.size, tone)[0]
        level = tone.take(index) + ramp[:, 0].take(index) * x + ramp[:, 1].take(index) * y
        if texture:
            level += grain.take(index) * fractal_noise(self.size, generator)
        light = shading / 2 * torch.randn(1, 1, 3, 3, generator=generator)
        level = level + interpolate(light, self.size, mode="bicubic", align_corners=True)[0]
        if self.channels == 3:
            level = level + 0.4 * torch.randn(3, count, generator=generator)[:, index]
        return (level - level.max()).exp()
