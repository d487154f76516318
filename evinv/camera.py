"""Pinhole intrinsics with the common models of distortion. Importing this does not load torch."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, replace
from typing import TYPE_CHECKING

from evinv.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

__all__ = ["Camera", "FisheyeCamera", "RationalCamera"]

_NEWTON_STEPS = 6
# Nearer to the axis than this, a fisheye is a pinhole, and its formulas are 0 / 0.
_ON_AXIS = 1e-6
_WIDEST_ANGLE = math.radians(89)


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

    def _radial(self, r2: Tensor) -> Tensor:
        """The factor by which a ray's distance from the axis grows, given its square."""
        return 1 + r2 * (self.k1 + r2 * (self.k2 + r2 * self.k3))

    def _radial_slope(self, r2: Tensor) -> Tensor:
        """The derivative of :meth:`_radial` by ``r2``."""
        return self.k1 + r2 * (2 * self.k2 + 3 * r2 * self.k3)

    def project(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The pixel coordinates ``x, y`` at which rays land."""
        r2 = a * a + b * b
        radial = self._radial(r2)
        bent_a = a * radial + 2 * self.p1 * a * b + self.p2 * (r2 + 2 * a * a)
        bent_b = b * radial + 2 * self.p2 * a * b + self.p1 * (r2 + 2 * b * b)
        return self.fx * bent_a + self.cx, self.fy * bent_b + self.cy

    def jacobian(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The derivatives of :meth:`project`: ``dx/da, dx/db, dy/da, dy/db``."""
        r2 = a * a + b * b
        radial = self._radial(r2)
        slope = 2 * self._radial_slope(r2)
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
        return replace(self, fx=self.fx * factor, fy=self.fy * factor, cx=cx, cy=cy)


@dataclass(frozen=True)
class RationalCamera(Camera):
    """OpenCV's and ROS's rational model: the radial factor is divided by one in ``k4 k5 k6``."""

    k4: float = 0.0
    k5: float = 0.0
    k6: float = 0.0

    def _divisor(self, r2: Tensor) -> Tensor:
        return 1 + r2 * (self.k4 + r2 * (self.k5 + r2 * self.k6))

    def _radial(self, r2: Tensor) -> Tensor:
        return super()._radial(r2) / self._divisor(r2)

    def _radial_slope(self, r2: Tensor) -> Tensor:
        divisor_slope = self.k4 + r2 * (2 * self.k5 + 3 * r2 * self.k6)
        return (super()._radial_slope(r2) - self._radial(r2) * divisor_slope) / self._divisor(r2)


@dataclass(frozen=True)
class FisheyeCamera(Camera):
    """Kalibr's and ROS's ``equidistant`` model, which is OpenCV's fisheye.

    A ray at the angle ``w`` from the axis lands at the radius ``w (1 + k1 w^2 + ... + k4 w^8)``.
    The model has no ``p1`` and ``p2``, so give ``k3`` and ``k4`` by name.
    """

    k4: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.p1 or self.p2:
            raise InputError("a fisheye lens has no p1 and p2; give k3 and k4 by name")

    def _radius(self, angle: Tensor) -> tuple[Tensor, Tensor]:
        """Where a ray lands, and the derivative of that by its angle."""
        w2 = angle * angle
        radius = angle * (1 + w2 * (self.k1 + w2 * (self.k2 + w2 * (self.k3 + w2 * self.k4))))
        inner = 5 * self.k2 + w2 * (7 * self.k3 + 9 * w2 * self.k4)
        return radius, 1 + w2 * (3 * self.k1 + w2 * inner)

    def _radial(self, r2: Tensor) -> Tensor:
        r = r2.clamp(min=_ON_AXIS**2).sqrt()
        return self._radius(r.atan())[0] / r

    def _radial_slope(self, r2: Tensor) -> Tensor:
        r2 = r2.clamp(min=_ON_AXIS**2)
        return (self._radius(r2.sqrt().atan())[1] / (1 + r2) - self._radial(r2)) / (2 * r2)

    def unproject(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The rays ``a, b`` that land at pixel coordinates, up to 89 degrees from the axis."""
        a, b = (x - self.cx) / self.fx, (y - self.cy) / self.fy
        wanted = (a * a + b * b).clamp(min=_ON_AXIS**2).sqrt()
        angle = wanted.clamp(max=_WIDEST_ANGLE)
        for _ in range(_NEWTON_STEPS):
            radius, slope = self._radius(angle)
            angle = (angle + (wanted - radius) / slope.clamp(min=0.05)).clamp(0, _WIDEST_ANGLE)
        stretch = angle.tan() / wanted
        return a * stretch, b * stretch
