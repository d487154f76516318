"""The picture that ``evinv demo`` films: shaded balls on a chequered floor, under a title."""

from __future__ import annotations

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from evinv._tensors import pixel_grid

_HEIGHT, _WIDTH, _HORIZON = 528, 624, 270
_BALLS = ((470, 320, 58, 0.3), (170, 335, 78, 0.95), (335, 400, 50, 0.6))  # x, y, radius, tone
_LIGHT = (-0.45, -0.6, 0.66)


def poster() -> Tensor:
    """Linear brightness ``(1, 528, 624)``."""
    x, y = pixel_grid((_HEIGHT, _WIDTH), torch.empty(0))[0]
    depth = 1 / (y - _HORIZON + 130).clamp(min=1)
    squares = (((x - _WIDTH / 2) * 3.6 * depth).floor() + (1700 * depth).floor()) % 2
    image = torch.where(y > _HORIZON, 0.2 + 0.45 * squares, 0.5)
    title = Image.new("L", (_WIDTH, _HEIGHT))
    font = ImageFont.load_default(170)
    ImageDraw.Draw(title).text((_WIDTH / 2, 212), "evinv", 255, font, "ms", stroke_width=4)
    image = image * (1 - 0.8 * torch.from_numpy(np.array(title)) / 255)
    for centre_x, centre_y, radius, tone in _BALLS:
        across, down = (x - centre_x) / radius, (y - centre_y) / radius
        shadow = torch.sigmoid(8 * (1 - torch.hypot(across - 0.35, 3 * (down - 0.85))))
        inside = 1 - across.square() - down.square()
        lit = _LIGHT[0] * across + _LIGHT[1] * down + _LIGHT[2] * inside.clamp(min=0).sqrt()
        ball = tone * (0.15 + 0.8 * lit.clamp(min=0)) + 0.5 * lit.clamp(min=0) ** 60
        image = torch.where(inside > 0, ball, image * (1 - 0.65 * shadow))
    return (image / image.max()).unsqueeze(0)
