"""Single windows of random pictures, before random, faulty sensors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from evinv.imaging.grid import blur
from evinv.operators.gradient import centred_gradient
from evinv.priors.learned_laplacian import event_planes
from evinv.simulate import Layer, Scene, Sensor, Simulation, Trajectory, simulate
from evinv.training.pictures import random_picture

NOMINAL_THRESHOLD = 0.3
_MARGIN = 12
_TRUTH_BLUR = 0.5  # In the picture's pixels: enough to hide the steps of drawn outlines.
# Pixels travelled before a window opens, so that each pixel remembers a plausible past.
_RUN_UP = 4.0


def log_uniform(random: Random, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


@dataclass(frozen=True)
class Stage:
    """A picture and a sensor. Scenes move at about one pixel per second, so times are distances."""

    picture: Tensor
    defocus: float
    density: float
    size: tuple[int, int]
    sensor: Sensor

    @staticmethod
    def draw(
        size: tuple[int, int], random: Random, photographs: Sequence[Tensor] = (), scale: int = 1
    ) -> Stage:
        """A random stage, with enough detail for a grid ``scale`` times as fine as ``size``."""
        density = 1.5 * scale
        picture = random_picture(round((max(size) + 2 * _MARGIN) * density), random, photographs)
        defocus = random.uniform(0.1, 0.8) * density / math.sqrt(scale)
        sensor = _random_sensor(random, float(picture.median()))
        return Stage(picture, defocus, density, size, sensor)

    def truth(self, scale: int = 1) -> Tensor:
        """Log brightness ``(1, 1, scale H, scale W)`` at time 0, in focus and with zero mean."""
        return self.in_nominal_units(self._scene(Trajectory(), _TRUTH_BLUR).render(0, scale).log())

    def in_nominal_units(self, level: Tensor) -> Tensor:
        """Log brightness as if the threshold were the nominal one, since no event tells it."""
        threshold = math.sqrt(self.sensor.threshold_on * self.sensor.threshold_off)
        return (level - level.mean()) * (NOMINAL_THRESHOLD / threshold)

    def travel_for(self, events_per_pixel: float) -> float:
        """About how far the picture must move to fire that many events."""
        slope = float(centred_gradient(self.truth()).abs().mean())
        return events_per_pixel * NOMINAL_THRESHOLD / max(0.6 * slope, 1e-4)

    def film(self, heading: float, travel: float, random: Random) -> Simulation:
        """A window of ``travel`` pixels, centred on time 0, with some roll, zoom and curve."""
        reach = max(self.size)
        roll = random.choices((0.15, 0.6, 3.0), (12, 6, 1))[0] / reach
        motion = Trajectory(
            velocity=(math.cos(heading), math.sin(heading)),
            acceleration=(random.gauss(0, 0.1) / travel, random.gauss(0, 0.1) / travel),
            spin=random.gauss(0, roll),
            zoom=random.gauss(0, roll / 2),
        )
        simulation = simulate(
            self._scene(motion, self.defocus),
            travel + _RUN_UP,
            self.sensor,
            start=-travel / 2 - _RUN_UP,
            seed=random.getrandbits(31),
            pixels_per_step=0.65,
        )
        return simulation.window(-travel / 2, travel / 2)

    def _scene(self, motion: Trajectory, sigma: float) -> Scene:
        picture = blur(self.picture[None], sigma)[0]
        return Scene(Layer(picture, motion, density=self.density), self.size)


def _random_sensor(random: Random, typical_brightness: float) -> Sensor:
    threshold = NOMINAL_THRESHOLD * log_uniform(random, 0.5, 1.3)
    imbalance = math.exp(random.gauss(0.07, 0.09))
    return Sensor(
        threshold_on=threshold * imbalance,
        threshold_off=threshold / imbalance,
        mismatch=random.uniform(0.03, 0.2),
        threshold_noise=random.uniform(0.02, 0.25),
        refractory_period=log_uniform(random, 0.07, 0.8),
        time_constant=log_uniform(random, 0.02, 0.3) * typical_brightness,
        jitter=log_uniform(random, 0.02, 0.3),
        dark_level=log_uniform(random, 0.002, 0.1) * typical_brightness,
        noise_rate=log_uniform(random, 1e-4, 4e-2),
        hot_pixels=random.choice((0, 0, 1)) * log_uniform(random, 5e-5, 1e-3),
        hot_pixel_rate=log_uniform(random, 0.3, 4),
    )


def misjudged(flow: Tensor, random: Random) -> Tensor:
    """The flow with the smooth errors of an estimate: a few percent, and now and then a fifth."""
    generator = torch.Generator().manual_seed(random.getrandbits(31))
    knots = random.randint(2, 4)
    error = torch.randn(1, 2, knots, knots, generator=generator)
    error = interpolate(error, flow.shape[-2:], mode="bicubic", align_corners=True)
    return flow + log_uniform(random, 0.01, 0.12) * error


@torch.no_grad()
def draw_event_planes(
    size: tuple[int, int], random: Random, photographs: Sequence[Tensor] = ()
) -> list[Tensor]:
    """Samples for the Laplacian network, ``(10, H, W)``: the truth, then the network's input.

    They are one window and its mirror images, most of them for its middle.
    """
    stage = Stage.draw(size, random, photographs)
    travel = _travel(stage, random)
    window = stage.film(random.uniform(0, math.tau), travel, random)
    samples = []
    for flipped in ((), (2,), (3,), (2, 3)):
        t_ref = travel * random.choice((0, 0, 0, 0.5, random.uniform(-0.5, 0.5)))
        events = window.events
        x = size[1] - 1 - events.x if 3 in flipped else events.x
        y = size[0] - 1 - events.y if 2 in flipped else events.y
        truth = stage.in_nominal_units(window.log_brightness(t_ref)).flip(flipped)
        samples.append(torch.cat([truth, event_planes(events.replace(x=x, y=y), t_ref)], 1))
    return [sample[0].half() for sample in samples]


def _travel(stage: Stage, random: Random) -> float:
    """A window's length in pixels: by its count of events, within limits."""
    travel = stage.travel_for(log_uniform(random, 0.4, 1.8))
    return min(max(travel, random.uniform(2, 4)), random.uniform(6, 14))
