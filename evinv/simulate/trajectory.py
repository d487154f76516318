"""How an image moves in front of the sensor.

A motion is anything with ``locate(x, y, t)``: the place, at time 0, of the point that is seen at
pixel ``x, y`` at time ``t``. Rendering and the true flow both follow from that one map.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from evinv.camera import Camera

_TIME_STEP = 1e-6
_PIXEL_STEP = 1e-2


class Path(Protocol):
    def locate(self, x: Tensor, y: Tensor, t: Tensor, size: tuple[int, int]) -> Tensor:
        """``(T, H, W, 2)`` from coordinates ``(H, W)`` and float64 times ``(T, 1, 1)``."""


@dataclass(frozen=True)
class Trajectory:
    """A shift, a turn and a zoom of the image, all zero at time 0.

    Args:
        velocity: Pixels per second, x then y.
        acceleration: Pixels per second squared.
        spin: Radians per second; positive turns x towards y (clockwise on a screen).
        zoom: Growth of the log of the size per second; positive expands.
        centre: The pixel that spin and zoom leave in place at time 0. By default, the middle.
        sway: The amplitudes in pixels of a sinusoidal shake, which stalls and reverses.
        sway_frequency: Its frequencies in hertz. Unequal ones vary the direction.
        sway_phase: Its phases in radians.
    """

    velocity: tuple[float, float] = (0.0, 0.0)
    acceleration: tuple[float, float] = (0.0, 0.0)
    spin: float = 0.0
    zoom: float = 0.0
    centre: tuple[float, float] | None = None
    sway: tuple[float, float] = (0.0, 0.0)
    sway_frequency: tuple[float, float] = (3.0, 2.0)
    sway_phase: tuple[float, float] = (0.0, 0.0)

    def _shift(self, t: Tensor, axis: int) -> Tensor:
        phase = self.sway_phase[axis]
        swing = torch.sin(math.tau * self.sway_frequency[axis] * t + phase) - math.sin(phase)
        return (self.velocity[axis] + self.acceleration[axis] * t / 2) * t + self.sway[axis] * swing

    def locate(self, x: Tensor, y: Tensor, t: Tensor, size: tuple[int, int]) -> Tensor:
        """Where the point seen at ``x, y`` at time ``t`` was at time 0: ``(T, H, W, 2)``."""
        centre_x, centre_y = self.centre or ((size[1] - 1) / 2, (size[0] - 1) / 2)
        x = x - (centre_x + self._shift(t, 0)).to(x.dtype)
        y = y - (centre_y + self._shift(t, 1)).to(x.dtype)
        if self.spin or self.zoom:
            shrink = torch.exp(-self.zoom * t)
            cos = (shrink * torch.cos(self.spin * t)).to(x.dtype)
            sin = (shrink * torch.sin(self.spin * t)).to(x.dtype)
            x, y = cos * x + sin * y, cos * y - sin * x
        return torch.stack((x + centre_x, y + centre_y), -1)


@dataclass(frozen=True)
class CameraRotation:
    """A camera that turns at a steady rate before a distant picture, seen through its lens.

    Args:
        angular_velocity: The camera's own, in radians per second about its x (right), y (down)
            and z (forward) axes, as a gyroscope on it would report.
        camera: The lens.
    """

    angular_velocity: tuple[float, float, float]
    camera: Camera

    def locate(self, x: Tensor, y: Tensor, t: Tensor, size: tuple[int, int]) -> Tensor:
        """Where the ray of pixel ``x, y`` at time ``t`` meets the undistorted picture."""
        wx, wy, wz = self.angular_velocity
        generator = t.new_tensor([[0, -wz, wy], [wz, 0, -wx], [-wy, wx, 0]])
        rotations = torch.linalg.matrix_exp(t * generator).to(x.dtype)
        a, b = self.camera.unproject(x, y)
        rays = torch.einsum("tij,hwj->thwi", rotations, torch.stack((a, b, torch.ones_like(a)), -1))
        focal = x.new_tensor([self.camera.fx, self.camera.fy])
        middle = x.new_tensor([self.camera.cx, self.camera.cy])
        return rays[..., :2] / rays[..., 2:].clamp(min=1e-3) * focal + middle


def flow_of(path: Path, x: Tensor, y: Tensor, t: Tensor, size: tuple[int, int]) -> Tensor:
    """The velocity ``(T, 2, H, W)`` that keeps ``locate`` constant, in float64."""
    x, y = x.double(), y.double()

    def slope(dx: float, dy: float, dt: float) -> Tensor:
        ahead = path.locate(x + dx, y + dy, t + dt, size)
        return (ahead - path.locate(x - dx, y - dy, t - dt, size)) / (2 * (dx + dy + dt))

    (a, c), (b, d) = slope(_PIXEL_STEP, 0, 0).unbind(-1), slope(0, _PIXEL_STEP, 0).unbind(-1)
    u, v = slope(0, 0, _TIME_STEP).unbind(-1)
    return torch.stack((b * v - d * u, c * u - a * v), 1) / (a * d - b * c).unsqueeze(1)
