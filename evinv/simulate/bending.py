"""Motions that bend a layer on top of another motion.

Each is a shear, along lines or along circles. It keeps areas, so a layer never folds over itself
and its flow is defined at any amplitude.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from evinv.errors import InputError
from evinv.simulate.trajectory import Path


@dataclass(frozen=True)
class Ripple:
    """A transverse wave that runs through the layer, as through cloth. Nest them for more ways.

    Args:
        motion: What carries the layer as a whole.
        amplitude, wavelength: In pixels.
        frequency: In hertz.
        direction: The way that the wave runs, in radians from x towards y.
        phase: In radians.
    """

    motion: Path
    amplitude: float
    wavelength: float
    frequency: float
    direction: float = 0.0
    phase: float = 0.0

    def __post_init__(self) -> None:
        if not self.wavelength > 0:
            raise InputError(f"wavelength must be positive, not {self.wavelength}")

    def locate(self, x: Tensor, y: Tensor, t: Tensor, size: tuple[int, int]) -> Tensor:
        """Where the point seen at ``x, y`` at time ``t`` lies in the unbent layer."""
        x, y = self.motion.locate(x, y, t, size).unbind(-1)
        cos, sin = math.cos(self.direction), math.sin(self.direction)
        phase = (self.phase - math.tau * self.frequency * t).to(x.dtype)
        across = self.amplitude * torch.sin(
            (cos * x + sin * y) * (math.tau / self.wavelength) + phase
        )
        return torch.stack((x + sin * across, y - cos * across), -1)


@dataclass(frozen=True)
class Limb:
    """A swing about a joint, which the layer's far parts follow late, so that it curls.

    Args:
        motion: What carries the joint: the body's motion.
        joint: Its pixel in the unbent layer, x then y.
        swing: The amplitude in radians.
        frequency: In hertz.
        lag: Radians of phase for each pixel from the joint. At 0 the limb is stiff.
        phase: In radians.
    """

    motion: Path
    joint: tuple[float, float]
    swing: float
    frequency: float
    lag: float = 0.0
    phase: float = 0.0

    def locate(self, x: Tensor, y: Tensor, t: Tensor, size: tuple[int, int]) -> Tensor:
        """Where the point seen at ``x, y`` at time ``t`` lies in the unbent layer."""
        x, y = self.motion.locate(x, y, t, size).unbind(-1)
        x, y = x - self.joint[0], y - self.joint[1]
        phase = (self.phase + math.tau * self.frequency * t).to(x.dtype)
        angle = self.swing * torch.sin(phase - self.lag * (x * x + y * y).sqrt())
        cos, sin = angle.cos(), angle.sin()
        return torch.stack(
            (cos * x + sin * y + self.joint[0], cos * y - sin * x + self.joint[1]), -1
        )
