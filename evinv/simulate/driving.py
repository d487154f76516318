"""What a pinhole camera sees as it drives forward: the ground, and upright things beside it."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from evinv.errors import InputError
from evinv.simulate.trajectory import Trajectory

_NEAREST = 0.02  # Of a billboard's depth at time 0.


@dataclass(frozen=True)
class Drive:
    """A camera that moves along its axis. Lengths are in any one unit.

    Args:
        speed: Lengths per second.
        focal: The focal length in pixels.
        vanishing_point: The pixel that it heads for, x then y. The horizon runs through it.
        shake: The image motion that steering and bumps add. It is all that the sky does.
    """

    speed: float
    focal: float
    vanishing_point: tuple[float, float]
    shake: Trajectory = field(default_factory=Trajectory)

    def __post_init__(self) -> None:
        if not self.focal > 0:
            raise InputError(f"focal must be positive, not {self.focal}")

    def offsets(
        self, x: Tensor, y: Tensor, t: Tensor, size: tuple[int, int]
    ) -> tuple[Tensor, Tensor]:
        """Pixels to the right of the vanishing point and below it, without the shake."""
        x, y = self.shake.locate(x, y, t, size).unbind(-1)
        return x - self.vanishing_point[0], y - self.vanishing_point[1]


@dataclass(frozen=True)
class Ground:
    """A level plane, which shows below the horizon only.

    The layer's picture is a view from above, with the way ahead upwards and the camera over its
    middle at time 0. At a density of 1, its pixel is the drive's unit of length.

    Args:
        height: The camera's, above the plane.
    """

    drive: Drive
    height: float

    def __post_init__(self) -> None:
        if not self.height > 0:
            raise InputError(f"height must be positive, not {self.height}")

    def locate(self, x: Tensor, y: Tensor, t: Tensor, size: tuple[int, int]) -> Tensor:
        """Where the ray of pixel ``x, y`` at time ``t`` meets the plane."""
        right, below = self.drive.offsets(x, y, t, size)
        reach = self.height / _positive(below)
        ahead = self.drive.focal * reach + (self.drive.speed * t).to(x.dtype)
        return torch.stack(((size[1] - 1) / 2 + right * reach, (size[0] - 1) / 2 - ahead), -1)

    def coverage(
        self, x: Tensor, y: Tensor, t: Tensor, size: tuple[int, int]
    ) -> tuple[Tensor, Tensor]:
        """The share of each pixel below the horizon, and the length of ground that it spans."""
        _, below = self.drive.offsets(x, y, t, size)
        return (below + 0.5).clamp(0, 1), self.drive.focal * self.height / _positive(below) ** 2


@dataclass(frozen=True)
class Billboard:
    """An upright plane that faces the camera. The layer's picture is its look at time 0.

    Args:
        depth: Its distance at time 0. It stops just short of the camera, so put it off the axis.
    """

    drive: Drive
    depth: float

    def __post_init__(self) -> None:
        if not self.depth > 0:
            raise InputError(f"depth must be positive, not {self.depth}")

    def locate(self, x: Tensor, y: Tensor, t: Tensor, size: tuple[int, int]) -> Tensor:
        """Where the point seen at ``x, y`` at time ``t`` was at time 0."""
        right, below = self.drive.offsets(x, y, t, size)
        shrink = (1 - self.drive.speed * t / self.depth).clamp(min=_NEAREST).to(x.dtype)
        centre_x, centre_y = self.drive.vanishing_point
        return torch.stack((centre_x + shrink * right, centre_y + shrink * below), -1)


def _positive(below: Tensor) -> Tensor:
    """Bent within a pixel of the horizon, so that depth and flow stay finite across it."""
    return (below + (below * below + 1).sqrt()) / 2
