"""Measures of what images are good for, and of how they look where there is no reference."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d

from evinv._tensors import at_least_float32, check_shape
from evinv.errors import InputError
from evinv.evaluation.intensity import stretch
from evinv.events import Events

__all__ = ["Checkerboard", "metric_q"]

# From a gray (1, 1, H, W) image, its recording's name and its time to named figures.
Task = Callable[[Tensor, str, float], Mapping[str, float]]

_PATCH = 8
_COHERENT = 0.234  # Noise alone passes this in one patch of a thousand.
_SMALLEST_SIDE = 360  # OpenCV misses squares of a few pixels.


def metric_q(images: Tensor) -> Tensor:
    """Clear structure in ``(B, C, H, W)`` images, which blur and noise both lower.

    This is Zhu and Milanfar's (2010) Q: ``s1 (s1 - s2) / (s1 + s2)`` from the singular values of a
    patch's gradients, or 0 if they have no clear direction. Patches are pooled by their root mean
    square, which ranks slight blur better than their mean. Images are first given a deviation of
    1, so that contrast earns nothing. Compare it only between images of one scene.
    """
    check_shape("images", images, "B", "C", "H", "W")
    if min(images.shape[2:]) < _PATCH:
        raise InputError(f"Q needs {_PATCH} pixels each way, not {tuple(images.shape[2:])}")
    images = at_least_float32(images)
    down, across = torch.gradient(
        images / images.std((1, 2, 3), keepdim=True).clamp(min=1e-4), dim=(2, 3)
    )
    xx, yy, xy = (avg_pool2d(p, _PATCH) for p in (across**2, down**2, across * down))
    mean, spread = (xx + yy) / 2, (((xx - yy) / 2) ** 2 + xy**2 + 1e-24).sqrt()
    major, minor = (_PATCH * (mean + sign * spread).clamp(min=1e-12).sqrt() for sign in (1, -1))
    coherence = (major - minor) / (major + minor)
    return (major * coherence * (coherence > _COHERENT)).square().mean((1, 2, 3)).sqrt()


def idle_flicker(image: Tensor, previous: Tensor, events: Events) -> Tensor | None:
    """The mean change of two stretched images where no event between them says that any happened.

    It needs no flow, so it favours no method's idea of the motion. None if no pixel was idle.
    """
    fired = image.new_zeros(events.size)
    fired[events.y.long(), events.x.long()] = 1
    idle = 1 - max_pool2d(fired[None, None], 3, 1, 1)
    change = (stretch(image) - stretch(previous)).abs()
    return (change * idle).sum() / idle.sum() if idle.any() else None


@dataclass(frozen=True)
class Checkerboard:
    """A task: look for a board with so many inner corners, by OpenCV's sector-based detector.

    It gives ``board_found``, 0 or 1, and then ``board_error``: the root mean square of the pixels
    between the corners and a plane grid's best projection. Lens distortion adds to that.
    """

    columns: int
    rows: int

    def __post_init__(self) -> None:
        if min(self.columns, self.rows) < 3:
            raise InputError("a checkerboard needs at least 3 inner corners each way")
        if find_spec("cv2") is None:
            raise InputError("finding a board needs OpenCV: pip install 'evinv[checkerboard]'")

    def __call__(self, image: Tensor, recording: str = "", time: float = 0.0) -> dict[str, float]:
        import cv2

        check_shape("image", image, 1, 1, "H", "W")
        zoom = -(-_SMALLEST_SIDE // min(image.shape[2:]))
        large = interpolate(stretch(image), scale_factor=zoom, mode="bicubic").clamp(0, 1)
        pixels = (large[0, 0] * 255).round().byte().cpu().numpy()
        found, corners = cv2.findChessboardCornersSB(pixels, (self.columns, self.rows))
        if not found:
            return {"board_found": 0.0}
        grid = np.mgrid[: self.columns, : self.rows].T.reshape(-1, 1, 2).astype(np.float32)
        corners = corners.reshape(grid.shape)
        misses = cv2.perspectiveTransform(grid, cv2.findHomography(grid, corners)[0]) - corners
        return {"board_found": 1.0, "board_error": float(np.sqrt(2 * np.mean(misses**2)) / zoom)}
