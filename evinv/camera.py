"""Pinhole intrinsics with radial-tangential distortion. Importing this does not load torch."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass
from typing import TYPE_CHECKING

from evinv.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

__all__ = ["Camera"]

_NEWTON_STEPS = 6


@dataclass(frozen=True)
class Camera:
    """A lens, with its numbers in the order of the Event Camera Dataset's ``calib.txt``.

    Pixel centres lie at integer coordinates. A ray ``(a, b)`` is the direction ``(a, b, 1)``,
    with x to the right, y down and z forward.
    """

    fx: float
    fy: float
    cx: float
    cy: float
    k1: float = 0.0
    k2: float = 0.0
    p1: float = 0.0
    p2: float = 0.0
    k3: float = 0.0

    def __post_init__(self) -> None:
        if not all(map(math.isfinite, astuple(self))) or min(self.fx, self.fy) <= 0:
            raise InputError(f"a calibration needs finite values and positive fx, fy: got {self}")

    def project(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The pixel coordinates ``x, y`` at which rays land."""
        r2 = a * a + b * b
        radial = 1 + r2 * (self.k1 + r2 * (self.k2 + r2 * self.k3))
        bent_a = a * radial + 2 * self.p1 * a * b + self.p2 * (r2 + 2 * a * a)
        bent_b = b * radial + 2 * self.p2 * a * b + self.p1 * (r2 + 2 * b * b)
        return self.fx * bent_a + self.cx, self.fy * bent_b + self.cy

    def jacobian(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The derivatives of :meth:`project`: ``dx/da, dx/db, dy/da, dy/db``."""
        r2 = a * a + b * b
        radial = 1 + r2 * (self.k1 + r2 * (self.k2 + r2 * self.k3))
        slope = 2 * (self.k1 + r2 * (2 * self.k2 + 3 * r2 * self.k3))
        mixed = a * b * slope + 2 * self.p1 * a + 2 * self.p2 * b
        along_a = radial + a * a * slope + 2 * self.p1 * b + 6 * self.p2 * a
        along_b = radial + b * b * slope + 2 * self.p2 * a + 6 * self.p1 * b
        return self.fx * along_a, self.fx * mixed, self.fy * mixed, self.fy * along_b

    def unproject(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The rays ``a, b`` that land at pixel coordinates, by Newton's method."""
        a, b = (x - self.cx) / self.fx, (y - self.cy) / self.fy
        for _ in range(_NEWTON_STEPS):
            landed_x, landed_y = self.project(a, b)
            xa, xb, ya, yb = self.jacobian(a, b)
            # Past the radius where a fitted polynomial folds over, there is no inverse to find.
            determinant = (xa * yb - xb * ya).clamp(min=0.05 * self.fx * self.fy)
            miss_x, miss_y = x - landed_x, y - landed_y
            a = a + (yb * miss_x - xb * miss_y) / determinant
            b = b + (xa * miss_y - ya * miss_x) / determinant
        return a, b

    def scaled(self, factor: float) -> Camera:
        """The same lens on a grid ``factor`` times as fine."""
        cx, cy = ((centre + 0.5) * factor - 0.5 for centre in (self.cx, self.cy))
        return Camera(self.fx * factor, self.fy * factor, cx, cy, *astuple(self)[4:])
