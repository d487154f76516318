"""Moving pictures stacked in depth, and what an ideal camera sees of them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import conv2d, grid_sample, interpolate, pad

from evinv._tensors import check_finite, check_shape, pixel_grid
from evinv.errors import EvinvWarning, InputError
from evinv.simulate.bending import Limb, Ripple
from evinv.simulate.driving import Billboard, Ground
from evinv.simulate.trajectory import Path, Trajectory, flow_of

# Black has no logarithm.
_DARKEST = 1e-3
_SPEED_PROBES = 257
# These are not fastest at the sensor's corners, or not seen there. They are probed on a grid.
_UNEVEN = (Ripple, Limb, Ground, Billboard)
_GRID_PROBES, _GRID_SIDE = 33, 16
_MIP_LEVELS, _MIP_RATIO = 6, 4


@dataclass(frozen=True)
class Layer:
    """A picture and its motion.

    Args:
        image: Linear brightness ``(C, h, w)``, with 1 or 3 channels. At time 0 its middle is at
            the sensor's. It is mirrored beyond its edges.
        motion: A :class:`Trajectory` or a :class:`CameraRotation`; a :class:`Ripple` or a
            :class:`Limb` on top of another; or a :class:`Ground` or a :class:`Billboard`.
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
        return _composite(self._views(t, scale))

    def labels(self, t: Tensor | float, threshold: float = 0.5) -> Tensor:
        """The index ``(T, 1, H, W)`` of the nearest layer that covers more than ``threshold``."""
        return self.render_with_labels(t, threshold)[1]

    def render_with_labels(
        self, t: Tensor | float, threshold: float = 0.5
    ) -> tuple[Tensor, Tensor]:
        """:meth:`render` and :meth:`labels` for the cost of one."""
        views = self._views(t, 1)
        labels = torch.zeros_like(views[0][0][:, :1], dtype=torch.int64)
        for index, (_, opacity) in enumerate(views[1:], start=1):
            labels.masked_fill_(opacity > threshold, index)
        return _composite(views), labels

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
        """The speed of the fastest layer between two times, probed at a few pixels."""
        return max(self._top_speed(index, start, end) for index in range(len(self.layers)))

    def _top_speed(self, index: int, start: float, end: float) -> float:
        layer = self.layers[index]
        is_uneven = isinstance(layer.motion, _UNEVEN)
        probes, side = (_GRID_PROBES, _GRID_SIDE) if is_uneven else (_SPEED_PROBES, 2)
        rows, columns = (torch.linspace(0, n - 1, side).round().long() for n in self.size)
        x, y = (axis[rows][:, columns] for axis in self._pixels(1))
        times = self._times(torch.linspace(start, end, probes, dtype=torch.float64))
        speed = flow_of(layer.motion, x, y, times, self.size).norm(dim=1, keepdim=True)
        if is_uneven and (shows := self._view(index, times, (x, y))[1] > 0).any():
            speed = speed * shows
        return float(speed.max())

    def _times(self, t: Tensor | float) -> Tensor:
        device = self.layers[0].image.device
        return torch.as_tensor(t, dtype=torch.float64, device=device).reshape(-1, 1, 1)

    def _pixels(self, scale: int) -> tuple[Tensor, Tensor]:
        """The pixel centres of a grid ``scale`` times as fine, in sensor pixels."""
        fine = pixel_grid((self.size[0] * scale, self.size[1] * scale), self.layers[0].image)
        x, y = (fine[0] + 0.5) / scale - 0.5
        return x, y

    def _views(self, t: Tensor | float, scale: int) -> list[tuple[Tensor, Tensor]]:
        pixels = self._pixels(scale)
        return [self._view(index, t, pixels, scale) for index in range(len(self.layers))]

    def _view(
        self, index: int, t: Tensor | float, pixels: tuple[Tensor, Tensor], scale: int = 1
    ) -> tuple[Tensor, Tensor]:
        """A layer's colour ``(T, C, h, w)`` and opacity ``(T, 1, h, w)`` at some pixels."""
        layer = self.layers[index]
        image, motion, times = layer.image, layer.motion, self._times(t)
        places = motion.locate(*pixels, times, self.size)
        middle = places.new_tensor([self.size[1] - 1, self.size[0] - 1]) / 2
        extent = places.new_tensor([image.shape[2], image.shape[1]]) / (2 * layer.density)
        grid = (places - middle) / extent

        def sample(picture: Tensor, beyond: str) -> Tensor:
            picture = _box_filter(picture, layer.density / scale).expand(len(places), -1, -1, -1)
            return grid_sample(picture, grid, padding_mode=beyond, align_corners=False)

        if isinstance(motion, Ground):
            opacity, span = (v.unsqueeze(1) for v in motion.coverage(*pixels, times, self.size))
            colour = _blend_levels(sample(_mipmap(image), "reflection"), span * layer.density)
            if layer.mask is not None:
                opacity = opacity * sample(layer.mask.to(image), "zeros")
            return colour, opacity
        colour = sample(image, "reflection")
        if index == 0:
            return colour, torch.ones_like(colour[:, :1])
        mask = torch.ones_like(image[:1]) if layer.mask is None else layer.mask
        return colour, sample(mask.to(image), "zeros")


def _composite(views: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    seen = views[0][0]
    for colour, opacity in views[1:]:
        seen = seen + opacity * (colour - seen)
    return seen.clamp(min=_DARKEST)


def _mipmap(picture: Tensor) -> Tensor:
    """Ever smoother copies ``(levels C, h, w)``, without which distant ground would sparkle.

    A pixel's footprint grows with the square of the depth along the way, and linearly across it.
    """
    height, width = picture.shape[1:]
    levels = [picture[None]]
    for level in range(1, _MIP_LEVELS - 1):
        along = _MIP_RATIO**level
        size = (math.ceil(height / along), math.ceil(width / max(along**0.5 / 2, 1)))
        small = interpolate(picture[None], size, mode="area")
        levels.append(interpolate(small, (height, width), mode="bilinear"))
    levels.append(picture.mean((1, 2), keepdim=True).expand_as(levels[0]))
    return torch.cat(levels).flatten(0, 1)


def _blend_levels(samples: Tensor, span: Tensor) -> Tensor:
    """From samples of :func:`_mipmap`, the mean over ``span`` rows of the picture."""
    level = (span.log() / math.log(_MIP_RATIO) + 0.5).clamp(0, _MIP_LEVELS - 1)
    first, *others = samples.chunk(_MIP_LEVELS, 1)
    for index, smoother in enumerate(others):
        first = torch.lerp(first, smoother, (level - index).clamp(0, 1))
    return first


def _box_filter(picture: Tensor, width: float) -> Tensor:
    """The mean of ``(C, h, w)`` over a square of ``width`` pixels, which may be fractional."""
    if width <= 1:
        return picture
    radius = math.ceil((width - 1) / 2)
    offsets = torch.arange(-radius, radius + 1, device=picture.device, dtype=picture.dtype)
    taps = ((width + 1) / 2 - offsets.abs()).clamp(0, 1) / width
    padded = pad(picture.unsqueeze(1), (radius,) * 4, mode="replicate")
    return conv2d(padded, torch.outer(taps, taps)[None, None]).squeeze(1)
