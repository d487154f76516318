"""Random recordings for the learned prior: cameras, scenes and sensors as they are met in use.

Scenes move at about one pixel per second, so times are distances. `benchmarks/sensor_gap.py` holds
the ranges against real recordings.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from random import Random

from torch import Tensor

from evinv.imaging.grid import blur
from evinv.simulate import Layer, Scene, Sensor, Simulation, Trajectory, simulate
from evinv.training.pictures import random_outline, random_view
from evinv.training.samples import log_uniform

# How often each kind of shot is drawn.
SHOTS = {"pan": 40, "shake": 35, "forward": 6, "parallax": 10, "rest": 9}
_MARGIN = 16
_RUN_UP = 3.0  # So that each pixel remembers a plausible past.


@dataclass(frozen=True)
class Footage:
    """A recording, centred on time 0.

    Attributes:
        shot: One of ``SHOTS``.
        gamma: The power that takes the scene's picture, as a screen is sent it, to brightness.
    """

    simulation: Simulation
    shot: str
    gamma: float

    @property
    def duration(self) -> float:
        start, end = self.simulation.events.window()
        return float(end - start)

    def truth(self, time: float, scale: int = 1) -> Tensor:
        """The log brightness ``(1, 1, H, W)`` that the pixels respond to, at the lamp's mean."""
        return (self.simulation.brightness(time, scale) + self.simulation.sensor.dark_level).log()


def film(
    size: tuple[int, int], random: Random, photographs: Sequence[Tensor] = (), scale: int = 1
) -> Footage:
    """A random recording, with enough detail for a grid ``scale`` times as fine as ``size``."""
    shot = random.choices(list(SHOTS), list(SHOTS.values()))[0]
    is_packet = random.random() < {"pan": 0.7, "shake": 0.1, "rest": 0.15}.get(shot, 0.4)
    duration = log_uniform(random, 3.5, 14) if is_packet else random.uniform(16, 36)
    gamma, density = random.uniform(1.2, 2.4), 1.25 * scale
    side = round((max(size) + 2 * _MARGIN) * density)
    defocus = random.uniform(0.05, 0.55) * density / math.sqrt(scale)

    def picture() -> Tensor:
        return blur(random_view(side, random, photographs)[None] ** gamma, defocus)[0]

    camera = _camera_motion(shot, size, duration, random)
    layers = [Layer(picture(), camera, density=density)]
    objects = {"parallax": (1, 1, 1, 2), "rest": (1, 1, 2), "forward": (0, 1)}.get(shot, (0,))
    for _ in range(random.choice(objects)):
        outline = random_outline(side, random, log_uniform(random, 0.12, 0.55))
        motion = _object_motion(shot, camera, size, duration, random)
        layers.append(Layer(picture(), motion, blur(outline[None], defocus)[0], density))
    simulation = simulate(
        Scene(layers, size),
        duration + _RUN_UP,
        random_sensor(random, float(layers[0].image.mean()), duration),
        start=-duration / 2 - _RUN_UP,
        seed=random.getrandbits(31),
        pixels_per_step=0.7,
    )
    return Footage(simulation.window(-duration / 2, duration / 2), shot, gamma)


def _heading(random: Random, speed: float = 1.0) -> tuple[float, float]:
    angle = random.uniform(0, math.tau)
    if random.random() < 0.3:  # Along the scene's own edges, which then fire nothing.
        angle = random.randrange(4) * math.pi / 2 + random.gauss(0, 0.08)
    return speed * math.cos(angle), speed * math.sin(angle)


def _swaying(motion: Trajectory, duration: float, random: Random) -> Trajectory:
    """With a shake that stalls, reverses and turns."""
    frequencies = [log_uniform(random, 0.5, 2.0) / max(duration, 15) for _ in range(2)]
    speeds = [random.uniform(0.9, 1.4), random.uniform(0.15, 1.4)]
    random.shuffle(speeds)
    x, y = (speed / (math.tau * f) for speed, f in zip(speeds, frequencies, strict=True))
    return replace(
        motion,
        sway=(x, y),
        sway_frequency=(frequencies[0], frequencies[1]),
        sway_phase=(random.uniform(0, math.tau), random.uniform(0, math.tau)),
    )


def _camera_motion(shot: str, size: tuple[int, int], duration: float, random: Random) -> Trajectory:
    reach = max(size)
    if shot == "rest":
        return Trajectory()
    if shot == "forward":
        centre = (size[1] * random.uniform(0.2, 0.8), size[0] * random.uniform(0.2, 0.8))
        zoom = random.choice((1, 1, 1, -1)) * random.uniform(1.5, 2.2) / reach
        return Trajectory(_heading(random, random.uniform(0, 0.3)), zoom=zoom, centre=centre)
    roll = random.choices((0.15, 0.6, 2.0), (10, 7, 2))[0] / reach
    bend = log_uniform(random, 0.03, 0.5) / max(duration, 15)
    motion = Trajectory(
        velocity=_heading(random, {"shake": 0.2, "parallax": 0.7}.get(shot, 1.0)),
        acceleration=(random.gauss(0, bend), random.gauss(0, bend)),
        spin=random.gauss(0, roll),
        zoom=random.gauss(0, roll / 3),
    )
    return _swaying(motion, duration, random) if shot == "shake" else motion


def _object_motion(
    shot: str, camera: Trajectory, size: tuple[int, int], duration: float, random: Random
) -> Trajectory:
    """A near layer that moves as the camera's motion has it, or a thing with its own."""
    if shot != "rest" and random.random() < 0.7:
        nearness, (x, y) = random.uniform(1.2, 2.2), camera.velocity
        return replace(camera, velocity=(nearness * x, nearness * y), zoom=nearness * camera.zoom)
    spin = random.gauss(0, random.choice((0.3, 1.5))) / max(size)
    if random.random() < 0.35:
        return _swaying(Trajectory(_heading(random, 0.2), spin=spin), duration, random)
    return Trajectory(_heading(random, random.uniform(0.4, 1.3)), spin=spin)


def random_sensor(random: Random, brightness: float, duration: float) -> Sensor:
    """A sensor and its faults, for a scene of this typical brightness."""

    def sometimes(chance: float, low: float, high: float) -> float:
        return log_uniform(random, low, high) * (random.random() < chance)

    threshold = log_uniform(random, 0.13, 0.45)
    imbalance = math.exp(
        random.gauss(0.05, 0.12) + random.choice((1, -1)) * sometimes(0.1, 0.3, 1.3)
    )
    dimness = 1 + sometimes(0.25, 1, 4)
    return Sensor(
        threshold_on=threshold * imbalance,
        threshold_off=threshold / imbalance,
        mismatch=log_uniform(random, 0.03, 0.25),
        threshold_noise=log_uniform(random, 0.03, 0.3),
        refractory_period=log_uniform(random, 0.02, 0.6),
        time_constant=log_uniform(random, 0.01, 0.2) * brightness * dimness,
        jitter=log_uniform(random, 0.01, 0.3),
        dark_level=log_uniform(random, 0.01, 0.12) * brightness * dimness**0.5,
        noise_rate=log_uniform(random, 5e-4, 4e-2),
        noise_on_share=random.choice((0.5, random.uniform(0.2, 1))),
        shot_noise=log_uniform(random, 0.02, 0.15) * threshold * (dimness * brightness) ** 0.5,
        hot_pixels=sometimes(0.6, 5e-5, 2e-3),
        hot_pixel_rate=log_uniform(random, 0.3, 10),
        flicker=sometimes(0.2, 0.1, 0.6) * threshold,
        flicker_frequency=log_uniform(random, 0.08, 0.4),
        readout_period=sometimes(0.25, 0.1, 0.9),
        burst_rate=sometimes(0.15, 0.04, 0.2),
        burst_share=log_uniform(random, 0.01, 0.15),
        gap_period=random.uniform(12, 30),
        gap_share=sometimes(0.15, 0.1, 0.5) * (duration > 15),
    )
