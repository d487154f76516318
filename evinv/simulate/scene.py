"""Moving pictures stacked in depth, and what an ideal camera sees of them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import conv2d, grid_sample, pad

from evinv._tensors import check_finite, check_shape, pixel_grid
from evinv.errors import EvinvWarning, InputError
from evinv.simulate.trajectory import Path, Trajectory, flow_of

# Black has no logarithm.
_DARKEST = 1e-3
_SPEED_PROBES = 257


@dataclass(frozen=True)
class Layer:
    """A picture and its motion.

    Args:
        image: Linear brightness ``(C, h, w)``, with 1 or 3 channels. At time 0 its middle is at
            the sensor's. It is mirrored beyond its edges.
        motion: A :class:`Trajectory` or a :class:`CameraRotation`.
        mask: Opacity ``(1, h, w)`` in [0, 1], for an object in front of other layers.
        density: The picture's pixels per sensor pixel. Above 1 it holds detail that only
            super-resolution can recover.
    """

    image: Tensor
    motion: Path = field(default_factory=Trajectory)
    mask: Tensor | None = None
    density: float = 1.0

    def __post_init__(self) -> None:
        check_shape("a layer's image", self.image, "C", "h", "w")
        if self.image.shape[0] not in (1, 3) or not self.image.is_floating_point():
            raise InputError("a layer's image must be floating point, with 1 or 3 channels")
        check_finite("a layer's image", self.image)
        if self.mask is not None:
            check_shape("a layer's mask", self.mask, 1, *self.image.shape[1:])
        if not self.density > 0:
            raise InputError(f"density must be positive, not {self.density}")


class Scene:
    """Layers, from the farthest to the nearest, before a sensor of ``size=(H, W)``."""

    def __init__(self, layers: Layer | Sequence[Layer], size: tuple[int, int]) -> None:
        self.layers = (layers,) if isinstance(layers, Layer) else tuple(layers)
        if not self.layers:
            raise InputError("a scene needs at least one layer")
        if self.layers[0].mask is not None:
            message = "the first layer's mask is not used, since nothing lies behind it"
            warnings.warn(message, EvinvWarning, stacklevel=2)
        if len(size) != 2 or min(size) < 1:
            raise InputError(f"size must be (height, width), both positive, not {size}")
        self.size = (size[0], size[1])

    def render(self, t: Tensor | float, scale: int = 1) -> Tensor:
        """Linear brightness ``(T, C, scale H, scale W)``, averaged over each pixel's area."""
        colours = [self._view(layer, layer.image, t, scale, "reflection") for layer in self.layers]
        seen = colours[0]
        for layer, colour in zip(self.layers[1:], colours[1:], strict=True):
            seen = seen + self._opacity(layer, t, scale) * (colour - seen)
        return seen.clamp(min=_DARKEST)

    def labels(self, t: Tensor | float, threshold: float = 0.5) -> Tensor:
        """The index ``(T, 1, H, W)`` of the nearest layer that covers more than ``threshold``."""
        like = self.layers[0].image
        labels = like.new_zeros(len(self._times(t)), 1, *self.size, dtype=torch.int64)
        for index, layer in enumerate(self.layers[1:], start=1):
            labels = torch.where(self._opacity(layer, t, 1) > threshold, index, labels)
        return labels

    def flow(self, t: Tensor | float, layer: int | None = None) -> Tensor:
        """Velocity ``(T, 2, H, W)`` in pixels per second, of what is visible or of one layer."""
        if layer is not None:
            x, y = self._pixels(1)
            return flow_of(self.layers[layer].motion, x, y, self._times(t), self.size).to(x.dtype)
        flow, labels = self.flow(t, 0), self.labels(t)
        for index in range(1, len(self.layers)):
            flow = torch.where(labels == index, self.flow(t, index), flow)
        return flow.contiguous()

    def top_speed(self, start: float, end: float) -> float:
        """The speed of the fastest layer between two times, probed at the sensor's corners."""
        x, y = (axis[[0, -1]][:, [0, -1]] for axis in self._pixels(1))
        times = self._times(torch.linspace(start, end, _SPEED_PROBES, dtype=torch.float64))
        flows = torch.cat([flow_of(layer.motion, x, y, times, self.size) for layer in self.layers])
        return float(flows.norm(dim=1).max())

    def _times(self, t: Tensor | float) -> Tensor:
        device = self.layers[0].image.device
        return torch.as_tensor(t, dtype=torch.float64, device=device).reshape(-1, 1, 1)

    def _pixels(self, scale: int) -> tuple[Tensor, Tensor]:
        """The pixel centres of a grid ``scale`` times as fine, in sensor pixels."""
        fine = pixel_grid((self.size[0] * scale, self.size[1] * scale), self.layers[0].image)
        x, y = (fine[0] + 0.5) / scale - 0.5
        return x, y

    def _opacity(self, layer: Layer, t: Tensor | float, scale: int) -> Tensor:
        mask = torch.ones_like(layer.image[:1]) if layer.mask is None else layer.mask
        return self._view(layer, mask.to(layer.image), t, scale, "zeros")

    def _view(
        self, layer: Layer, picture: Tensor, t: Tensor | float, scale: int, beyond: str
    ) -> Tensor:
        """One of a layer's pictures as the sensor sees it, ``(T, C, scale H, scale W)``."""
        places = layer.motion.locate(*self._pixels(scale), self._times(t), self.size)
        middle = places.new_tensor([self.size[1] - 1, self.size[0] - 1]) / 2
        extent = places.new_tensor([picture.shape[2], picture.shape[1]]) / (2 * layer.density)
        picture = _box_filter(picture, layer.density / scale).expand(len(places), -1, -1, -1)
        grid = (places - middle) / extent
        return grid_sample(picture, grid, padding_mode=beyond, align_corners=False)


def _box_filter(picture: Tensor, width: float) -> Tensor:
    """The mean of ``(C, h, w)`` over a square of ``width`` pixels, which may be fractional."""
    if width <= 1:
        return picture
    radius = math.ceil((width - 1) / 2)
    offsets = torch.arange(-radius, radius + 1, device=picture.device, dtype=picture.dtype)
    taps = ((width + 1) / 2 - offsets.abs()).clamp(0, 1) / width
    padded = pad(picture.unsqueeze(1), (radius,) * 4, mode="replicate")
    return conv2d(padded, torch.outer(taps, taps)[None, None]).squeeze(1)
