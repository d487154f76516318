"""Filming a scene with a simulated sensor."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from evinv.errors import InputError
from evinv.events import Events
from evinv.simulate.scene import Scene
from evinv.simulate.sensor import PixelArray, Sensor
from evinv.simulate.trajectory import CameraRotation

_PIXELS_PER_RENDER = 2**19
# An edge's events belong to the nearer layer even where it covers little of the pixel.
_EDGE_OPACITY = 0.02
_STEPS_PER_FLICKER = 16


@dataclass(frozen=True)
class Simulation:
    """Events, and the truth behind them. A time left out is the middle of the recording.

    Attributes:
        events: One packet, sorted by time, with integer coordinates.
        labels: For each event ``(N,)``, the index of the layer that caused it, or -1 for noise.
    """

    events: Events
    labels: Tensor
    scene: Scene
    sensor: Sensor

    def _time(self, t: Tensor | float | None) -> Tensor | float:
        return self.events.reference_time() if t is None else t

    def brightness(self, t: Tensor | float | None = None, scale: int = 1) -> Tensor:
        """Linear brightness ``(T, C, scale H, scale W)``; ``T`` is 1 for a single time."""
        return self.scene.render(self._time(t), scale)

    def log_brightness(self, t: Tensor | float | None = None, scale: int = 1) -> Tensor:
        """The logarithm of :meth:`brightness`."""
        return self.brightness(t, scale).log()

    def flow(self, t: Tensor | float | None = None, layer: int | None = None) -> Tensor:
        """Velocity ``(T, 2, H, W)`` in pixels per second, of what is visible or of one layer."""
        return self.scene.flow(self._time(t), layer)

    def window(self, start: float, end: float) -> Simulation:
        """The part from ``start`` up to, but without, ``end``."""
        inside = (self.events.t >= start) & (self.events.t < end)
        events = self.events.select(inside).replace(span=self.events.t.new_tensor([start, end]))
        return Simulation(events, self.labels[inside], self.scene, self.sensor)


@torch.no_grad()
def simulate(
    scene: Scene,
    duration: float,
    sensor: Sensor | None = None,
    *,
    start: float = 0.0,
    seed: int = 0,
    pixels_per_step: float = 0.25,
) -> Simulation:
    """Film a scene from ``start`` for ``duration`` seconds, on the device of its images.

    Args:
        sensor: An ideal one if omitted.
        seed: Fixes the pixels' thresholds and starting states, and all noise.
        pixels_per_step: The farthest that anything moves between two rendered frames.

    >>> from evinv.simulate import Layer, Trajectory, shapes
    >>> layer = Layer(shapes((40, 40)), Trajectory(velocity=(50.0, 0.0)))
    >>> simulation = simulate(Scene(layer, size=(24, 32)), duration=0.1)
    >>> simulation.flow().mean((0, 2, 3)).round().abs()
    tensor([50.,  0.])
    """
    if not (0 < duration < math.inf and pixels_per_step > 0):
        raise InputError(
            f"duration and pixels_per_step must be positive, not {duration} and {pixels_per_step}"
        )
    if not -(2**63) <= seed < 2**64:
        raise InputError(f"seed must fit in 64 bits, not {seed}")
    sensor, end = sensor or Sensor(), start + duration
    steps = math.ceil(scene.top_speed(start, end) * duration / pixels_per_step)
    if steps <= 1 and sensor.flicker:  # In a scene at rest, it is the lamp that must be followed.
        steps = math.ceil(_STEPS_PER_FLICKER * sensor.flicker_frequency * duration)
    steps = max(1, steps)
    frames = _frames(scene, sensor, torch.linspace(start, end, steps + 1, dtype=torch.float64))
    _, light, layers_before = next(frames)
    array = PixelArray(sensor, light, start, torch.Generator().manual_seed(seed))
    parts = []
    for time, light, layers in frames:
        nearest, layers_before = layers.maximum(layers_before), layers
        parts += [(t, pixels, on, nearest[pixels]) for t, pixels, on in array.advance(light, time)]
    for t, pixels, on in (array.spurious(start, end), *array.bursts(start, end)):
        parts.append((t, pixels, on, torch.full_like(pixels, -1)))
    t, pixels, on, labels = (torch.cat(column) for column in zip(*parts, strict=True))
    height, width = scene.size
    row_share = (pixels // width).double() / height
    t, order = array.stamp(t, row_share).clamp(start, end).sort(stable=True)
    if sensor.gap_share:
        delivered = array.is_delivered(t)
        t, order = t[delivered], order[delivered]
    pixels = pixels[order]
    x, y = (pixels % width).to(light.dtype), (pixels // width).to(light.dtype)
    motion = scene.layers[0].motion
    camera = motion.camera if isinstance(motion, CameraRotation) else None
    events = Events(t, x, y, on[order], scene.size, span=(start, end), camera=camera)
    return Simulation(events.to(light.dtype), labels[order], scene, sensor)


def _frames(scene: Scene, sensor: Sensor, times: Tensor) -> Iterator[tuple[float, Tensor, Tensor]]:
    """Each time with its flattened light and layer indices, rendered a few at once."""
    for chunk in times.split(max(1, _PIXELS_PER_RENDER // math.prod(scene.size))):
        frames, layers = scene.render_with_labels(chunk, _EDGE_OPACITY)
        yield from zip(chunk.tolist(), sensor.receive(frames), layers.flatten(1), strict=True)
