"""A camera's own frame, and how its values and its clock relate to the events'."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from evinv._containers import TensorContainer
from evinv._tensors import has_values
from evinv.errors import InputError
from evinv.imaging.colour import luma

__all__ = ["CameraFrame", "Response"]


@dataclass(frozen=True)
class CameraFrame(TensorContainer):
    """A picture on the event sensor's pixel grid, or a batch of them.

    Attributes:
        image: ``(C, H, W)`` or ``(B, C, H, W)``, grey or RGB, from 0 (black) to 1 (saturated).
        time: The middle of the exposure in seconds: a number, or ``(B,)`` in float64.
        exposure: Its length in seconds, likewise. At 0 the frame counts as sharp.
    """

    image: Tensor
    time: Tensor | float
    exposure: Tensor | float = 0.0

    def check(self, size: tuple[int, int] | None) -> None:
        """Raise unless it can go with events of this ``(H, W)``. No tensor's values are read."""
        image = self.image
        if not isinstance(image, Tensor) or not image.is_floating_point():
            kind = getattr(image, "dtype", type(image).__name__)
            raise InputError(f"a frame's image must be a float tensor from 0 to 1, not {kind}")
        if image.ndim not in (3, 4) or image.shape[-3] not in (1, 3):
            raise InputError(
                "a frame's image must be (C, H, W) or (B, C, H, W) with 1 or 3 channels, "
                f"not {tuple(image.shape)}"
            )
        if size is not None and image.shape[-2:] != size:
            raise InputError(
                f"the frames are {image.shape[-1]}x{image.shape[-2]}, but the event sensor is "
                f"{size[1]}x{size[0]}: warp them onto its pixels, or correct its size with --size"
            )
        if not isinstance(self.time, Tensor) and not math.isfinite(self.time):
            raise InputError(f"a frame's time must be finite, not {self.time}")
        if not isinstance(self.exposure, Tensor) and not 0 <= self.exposure < math.inf:
            raise InputError(f"an exposure must be zero or positive, not {self.exposure}")

    def check_values(self) -> None:
        """Raise for NaN, and for values in other units. This waits for the device."""
        if has_values(self.image) and not (peak := float(self.image.detach().abs().max())) <= 2:
            raise InputError(f"a frame's values must run from 0 to 1, not to {peak:g}")


@dataclass(frozen=True)
class Response:
    """What an event means in the frames. :func:`calibrate` estimates it.

    Attributes:
        on, off: The change of ``log(value + dark)`` for one event of each polarity. Gradients
            reach tensors, which hold one value or one for each packet.
        offset: Seconds by which the events' clock is ahead: it reads ``t + offset`` at the
            frames' time ``t``.
        lag: Seconds by which sums of events trail on top of that, since a pixel fires only once
            a whole threshold has passed.
        dark: Added to the frames' values before the logarithm. It stands for the sensor's dark
            current and the frames' tone curve.
        blur: The Gaussian, in pixels, under which event sums match the frames best.
        correlation: Of event sums with the changes between frames. None if it was not measured.
    """

    on: Tensor | float = 0.22
    off: Tensor | float = 0.22
    offset: float = 0.0
    lag: float = 0.0
    dark: float = 0.03
    blur: float = 0.7
    correlation: float | None = None

    def __post_init__(self) -> None:
        for name in ("on", "off", "dark"):
            value = getattr(self, name)
            if not isinstance(value, Tensor) and not 0 < value < math.inf:
                raise InputError(f"a response's {name} must be positive, not {value}")
        if not (math.isfinite(self.offset + self.lag) and 0 <= self.blur < math.inf):
            raise InputError(f"a response needs finite times and a blur of 0 or more: got {self}")

    @property
    def delay(self) -> float:
        """Seconds from a frame's time to that of the event sums which match it."""
        return self.offset + self.lag


def clipping(image: Tensor) -> Tensor:
    """``(..., 2, H, W)`` from 0 to 1: how far each pixel is saturated, and how far it is black."""
    grey = luma(image)
    return torch.cat([(grey - 0.975) / 0.02, (0.004 - grey) / 0.003], -3).clamp(0, 1)
