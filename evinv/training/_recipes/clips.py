"""Random clips of what video finds hard, on which its filter is trained and validated.

Unlike in `footage`, times are seconds, and speeds are those of real recordings.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from random import Random

import torch
from torch import Tensor

from evinv._tensors import pixel_grid
from evinv.errors import InputError
from evinv.imaging.grid import blur
from evinv.simulate import (
    Billboard,
    Drive,
    Ground,
    Layer,
    Limb,
    Ripple,
    Scene,
    Sensor,
    Trajectory,
    shapes,
    simulate,
)
from evinv.simulate.images import fractal_noise
from evinv.simulate.trajectory import Path as Motion
from evinv.training._recipes.footage import Footage, _heading, random_sensor
from evinv.training.pictures import _seed, _wall, random_outline, random_view, read_photographs
from evinv.training.samples import log_uniform

_Point = tuple[float, float]

FIRST_VALIDATION_SEED = 1_000_000
_TRAVEL = 150.0  # Pixels in a clip, at a pace of 1.
_RUN_UP = 0.03  # Of a clip, so that each pixel remembers a plausible past.
_DENSITY, _MARGIN = 1.25, 24
_CAMERA_HEIGHT = 18.0  # In pixels of the road's picture.

# How the fields of a sensor depend on the unit of time, and those that a clean one has at 0.
_SECONDS = ("refractory_period", "time_constant", "jitter", "readout_period", "gap_period")
_RATES = ("noise_rate", "hot_pixel_rate", "flicker_frequency", "burst_rate")
_FAULTS = (
    *("mismatch", "threshold_noise", "refractory_period", "time_constant", "jitter"),
    *("noise_rate", "shot_noise", "hot_pixels", "flicker", "readout_period", "burst_share"),
)


def clip(
    kind: str,
    seed: int,
    size: tuple[int, int] = (96, 128),
    photos: str | Path | Sequence[Tensor] | None = None,
    severity: float | None = None,
) -> Footage:
    """A recording of 0.75 to 3 seconds, centred on time 0.

    Args:
        kind: One of ``KINDS``.
        seed: Training keeps below ``FIRST_VALIDATION_SEED``.
        photos: A folder of photographs, or grey ``(1, H, W)`` ones. Without, all is procedural.
        severity: Of the sensor's faults, from 0 for none to 1 for a DAVIS240's. It is drawn by
            default, and leaves the scene as it is.
    """
    if kind not in KINDS:
        raise InputError(f"kind must be one of {KINDS}, not {kind!r}")
    if severity is not None and not 0 <= severity <= 1:
        raise InputError(f"severity must be from 0 to 1, not {severity}")
    photographs = _photographs(Path(photos)) if isinstance(photos, str | Path) else photos or ()
    random = Random(f"{kind} {seed}")
    studio = _Studio(size, random, photographs)
    scene = Scene(_SCENES[kind](studio), size)
    drawn = min(max(random.uniform(-0.35, 1.35), 0), 1)
    brightness = float(scene.render(0.0).mean())
    sensor = _sensor(random, brightness, studio.speed, drawn if severity is None else severity)
    half, run_up = studio.duration / 2, _RUN_UP * studio.duration
    simulation = simulate(
        scene,
        2 * half + run_up,
        sensor,
        start=-half - run_up,
        seed=_seed(random),
        pixels_per_step=1.25,
    )
    return Footage(simulation.window(-half, half), kind, studio.gamma)


_photographs = functools.lru_cache(maxsize=1)(read_photographs)


def _sensor(random: Random, brightness: float, speed: float, severity: float) -> Sensor:
    """A sensor of `footage`, for this many pixels per second, with its faults scaled down."""
    sensor = random_sensor(random, brightness, duration=0)  # No events are lost in gaps.
    fields = dict(vars(sensor))
    fields |= {name: fields[name] / speed for name in _SECONDS}
    fields |= {name: fields[name] * speed for name in _RATES}
    fields |= {name: fields[name] * severity for name in _FAULTS}
    threshold = math.sqrt(sensor.threshold_on * sensor.threshold_off)
    imbalance = (sensor.threshold_on / threshold) ** severity
    fields |= {"threshold_on": threshold * imbalance, "threshold_off": threshold / imbalance}
    return Sensor(**fields)


class _Studio:
    """Draws the pictures, outlines and motions of one clip. Places are pixels of the sensor."""

    def __init__(
        self, size: tuple[int, int], random: Random, photographs: Sequence[Tensor]
    ) -> None:
        self.size, self.random, self.photographs = size, random, photographs
        self.duration = log_uniform(random, 0.75, 3)
        self.speed = _TRAVEL / self.duration
        self.gamma = random.uniform(1.2, 2.4)
        self.defocus = random.uniform(0.05, 0.55) * _DENSITY
        self.side = round((max(size) + 2 * _MARGIN) * _DENSITY)
        x, y = (pixel_grid((self.side, self.side), torch.empty(0)) - (self.side - 1) / 2)[0]
        self.x, self.y = x / _DENSITY + (size[1] - 1) / 2, y / _DENSITY + (size[0] - 1) / 2

    def view(self) -> Tensor:
        """The busier of two, since other kinds of clip bring the plain areas."""
        views = [random_view(self.side, self.random, self.photographs) for _ in range(2)]
        return max(views, key=lambda view: float(view.log().diff().abs().sqrt().mean()))

    def plain(self, low: float, high: float) -> Tensor:
        """A faintly shaded surface, whose tone on a screen lies between two."""
        return (_wall(self.side, self.random) / 2).exp() * self.random.uniform(low, high)

    def surface(self) -> Tensor:
        """What a thing looks like: often nearly of one tone, as fur and clothes are."""
        return torch.lerp(self.view(), self.plain(0.1, 1), self.random.choice((0, 0, 0.4, 0.75)))

    def noise(self, slope: float) -> Tensor:
        generator = torch.Generator().manual_seed(_seed(self.random))
        return fractal_noise((self.side, self.side), generator, slope)

    def layer(
        self, picture: Tensor, motion: Motion, mask: Tensor | None = None, density: float = _DENSITY
    ) -> Layer:
        image = blur(picture[None].clamp(0.02, 1) ** self.gamma, self.defocus)[0]
        mask = None if mask is None else blur(mask[None], self.defocus)[0]
        return Layer(image, motion, mask, density)

    def capsule(self, start: _Point, end: _Point, radius: float, ragged: float = 0.0) -> Tensor:
        """The opacity of all within ``radius`` of a line."""
        x, y, dx, dy = self.x - start[0], self.y - start[1], end[0] - start[0], end[1] - start[1]
        along = ((x * dx + y * dy) / (dx * dx + dy * dy + 1e-6)).clamp(0, 1)
        reach = radius * (1 + ragged * self.noise(1.8)) if ragged else radius
        return ((reach - torch.hypot(x - along * dx, y - along * dy)) * _DENSITY).clamp(0, 1)[None]

    def beyond(self, point: _Point, angle: float) -> Tensor:
        """The opacity of the side of a straight edge that lies in the direction ``angle``."""
        distance = math.cos(angle) * (self.x - point[0]) + math.sin(angle) * (self.y - point[1])
        return (distance * _DENSITY).clamp(0, 1)[None]

    def point(self, margin: float) -> _Point:
        y, x = (length * self.random.uniform(margin, 1 - margin) for length in self.size)
        return x, y

    def swaying(
        self, pace: float, roll: float = 1.0, cycles: tuple[float, float] = (1.5, 4.5)
    ) -> Trajectory:
        """Hand-held motion at ``pace`` times ``speed``, with stalls and reversals."""
        random, speed = self.random, pace * self.speed
        rate = log_uniform(random, *cycles)
        # In step, both axes stall at once.
        in_step, phase = random.random() < 0.35, random.uniform(0, math.tau)
        rates = rate, rate * (1 if in_step else log_uniform(random, 0.5, 1.6))
        frequency = rates[0] / self.duration, rates[1] / self.duration
        x, y = _heading(random, 1.4 * speed / math.tau)
        return Trajectory(
            velocity=_heading(random, speed * random.uniform(0, 0.05 if in_step else 0.3)),
            spin=random.gauss(0, 0.4 * roll) * speed / max(self.size),
            zoom=random.gauss(0, 0.1 * roll) * speed / max(self.size),
            sway=(x / frequency[0], y / frequency[1]),
            sway_frequency=frequency,
            sway_phase=(phase, phase + (0 if in_step else random.uniform(0, math.tau))),
        )

    def panning(self, pace: float) -> Trajectory:
        """Along one of the sensor's axes, or nearly."""
        random, speed = self.random, pace * self.speed
        angle = random.choice((0, 0, 1, 2, 2, 3)) * math.pi / 2 + random.gauss(0, 0.06)
        x, y = speed * math.cos(angle), speed * math.sin(angle)
        gain = random.uniform(-0.8, 0.8) / self.duration
        tremor = self.swaying(pace * log_uniform(random, 0.01, 0.12))
        return replace(tremor, velocity=(x, y), acceleration=(gain * x, gain * y))

    def creature(self, pace: float, limbs: int) -> list[Layer]:
        """A rippling body with swinging limbs, which crosses the view or sways in it."""
        random, speed = self.random, pace * self.speed
        centre, radius = self.point(0.3), min(self.size) * random.uniform(0.12, 0.3)
        path = replace(self.swaying(0.6 * pace), centre=centre)
        if random.random() < 0.5:
            path = replace(self.swaying(0.3 * pace), centre=centre)
            path = replace(path, velocity=_heading(random, 0.55 * speed))
        body: Motion = path
        for _ in range(2):
            amplitude, wavelength = (
                radius * random.uniform(0.1, 0.25),
                radius * random.uniform(3, 7),
            )
            frequency = speed * random.uniform(0.15, 0.35) / (math.tau * amplitude)
            body = Ripple(body, amplitude, wavelength, frequency, self.angle(), self.angle())
        spine = _heading(random, radius * random.uniform(0.1, 0.9))
        ends = [(centre[0] + s * spine[0], centre[1] + s * spine[1]) for s in (-1, 1)]
        picture = self.surface()
        layers = [self.layer(picture, body, self.capsule(ends[0], ends[1], radius, 0.12))]
        for index in range(limbs):
            length, swing = radius * random.uniform(1.8, 2.8), random.uniform(0.3, 0.8)
            joint, (x, y) = ends[index % 2], _heading(random, length)
            frequency = speed * random.uniform(0.4, 0.8) / (math.tau * swing * length)
            limb = Limb(path, joint, swing, frequency, random.uniform(0, 2) / length, self.angle())
            outline = self.capsule(
                joint, (joint[0] + x, joint[1] + y), radius * random.uniform(0.2, 0.4)
            )
            shaded = picture * random.uniform(0.7, 1.1)
            layers.insert(random.choice((0, len(layers))), self.layer(shaded, limb, outline))
        return layers

    def angle(self) -> float:
        return self.random.uniform(0, math.tau)

    def room(self) -> Tensor:
        """Large bright and dark plain areas with sharp edges, and a few things among them."""
        random = self.random
        tones = [(0.75, 1.0), (0.08, 0.3)]
        random.shuffle(tones)
        picture = self.view() if random.random() < 0.8 else self.plain(0.3, 0.7)
        angle = random.randrange(4) * math.pi / 2
        for tone in tones[: random.choice((1, 2, 2))]:
            angle += random.choice((math.pi / 2, math.pi)) + random.gauss(0, 0.25)
            point, corner = self.point(0.3), random.choice((0, 0, random.uniform(1, 2)))
            area = self.beyond(point, angle) * self.beyond(point, angle + corner)
            picture = torch.lerp(picture, self.plain(*tone), area)
        for _ in range(random.randint(1, 4)):
            outline = random_outline(self.side, random, log_uniform(random, 0.06, 0.22))
            picture = torch.lerp(picture, self.surface(), outline)
        return picture

    def backdrop(self) -> Tensor:
        return self.room() if self.random.random() < 0.3 else self.view()

    def road(self) -> Tensor:
        """From above: asphalt with patches, a dashed and two solid lines, and verges."""
        random = self.random
        across = self.x - self.x.mean() + random.uniform(-8, 8)
        half_width, line = random.uniform(18, 40), random.uniform(0.6, 1.3)
        patches = shapes((self.side, self.side), _seed(random), count=25)
        grain = random.uniform(0.04, 0.2) * self.noise(0.8)
        asphalt = (patches / patches.median()) ** random.uniform(0, 0.3) * grain.exp()
        verge = self.view() * (random.uniform(0.05, 0.3) * self.noise(0.8)).exp()
        edge = across.abs() - half_width
        picture = torch.lerp(asphalt * random.uniform(0.2, 0.55), verge, (edge - 3).clamp(0, 1))
        dashes = (self.y / random.uniform(25, 60)) % 1 < 0.45
        lane = (across - random.choice((-0.4, 0.4)) * half_width).abs()
        paint = (line + 0.5 - edge.abs()).clamp(0, 1) + dashes * (line + 0.5 - lane).clamp(0, 1)
        return torch.lerp(picture, self.plain(0.7, 1), paint.clamp(max=1))


def _shake(studio: _Studio) -> list[Layer]:
    return [studio.layer(studio.view(), studio.swaying(0.65, roll=1.5))]


def _pan(studio: _Studio) -> list[Layer]:
    return [studio.layer(studio.view(), studio.panning(0.7))]


def _two_speeds(studio: _Studio) -> list[Layer]:
    camera = studio.swaying(log_uniform(studio.random, 0.06, 0.3))
    return [studio.layer(studio.backdrop(), camera), *studio.creature(1.4, limbs=3)]


def _bending(studio: _Studio) -> list[Layer]:
    layers = [studio.layer(studio.backdrop(), Trajectory())]
    for pace, limbs in studio.random.choice(([(1, 3)], [(0.5, 0), (1, 2)], [(0.7, 1), (1, 1)])):
        layers += studio.creature(pace, limbs)
    return layers


def _plain(studio: _Studio) -> list[Layer]:
    """The camera stays near one place, so that no edge ever sweeps the middle of an area."""
    random = studio.random
    camera = studio.swaying(random.uniform(0.4, 0.8), roll=0.2, cycles=(4.5, 9))
    camera = replace(camera, velocity=_heading(random, 0.03 * studio.speed))
    layers = [studio.layer(studio.room(), camera)]
    return layers + (studio.creature(0.7, limbs=0) if random.random() < 0.5 else [])


def _layers(studio: _Studio) -> list[Layer]:
    random = studio.random
    camera = studio.swaying(0.7, roll=0.5) if random.random() < 0.5 else studio.panning(0.7)

    def at(nearness: float) -> Trajectory:
        """Nearness scales the camera's shift, and not its roll."""
        x, y = zip(camera.velocity, camera.acceleration, camera.sway, strict=True)
        velocity, acceleration, sway = (
            (nearness * a, nearness * b) for a, b in zip(x, y, strict=True)
        )
        return replace(camera, velocity=velocity, acceleration=acceleration, sway=sway)

    layers = [studio.layer(studio.view(), at(random.uniform(0.25, 0.6)))]
    for nearness in sorted(random.uniform(0.7, 1.5) for _ in range(random.randint(2, 3))):
        outline = random_outline(studio.side, random, log_uniform(random, 0.18, 0.45))
        layers.append(studio.layer(studio.surface(), at(nearness), outline))
    return layers


def _driving(studio: _Studio) -> list[Layer]:
    random, (height, width) = studio.random, studio.size
    x, horizon = width * random.uniform(0.35, 0.65), height * random.uniform(0.35, 0.55)
    focal = width * random.uniform(0.7, 1.1)
    # The nearest ground in view sets the pace.
    speed = 2.4 * studio.speed * focal * _CAMERA_HEIGHT / (height - horizon) / (0.7 * width)
    shake = studio.swaying(log_uniform(random, 0.03, 0.2), roll=0.3)
    drive = Drive(speed, focal, (x, horizon), shake)
    skyline = horizon - height * (random.uniform(0.02, 0.12) + 0.04 * studio.noise(1.6)[0])
    far = torch.lerp(studio.plain(0.7, 1), 0.7 * studio.view(), (studio.y - skyline).clamp(0, 1))
    layers = [studio.layer(far, shake), studio.layer(studio.road(), Ground(drive, _CAMERA_HEIGHT))]
    way = speed * studio.duration
    for depth in (way * share * random.uniform(0.85, 1.15) for share in (2.2, 1.4, 0.95)):
        unit = focal * _CAMERA_HEIGHT / depth  # The camera's height there, in pixels.
        outline = torch.zeros_like(far)
        for side in random.choice(((-1,), (1,), (-1, 1), (-1, 1))):
            radius = unit * random.uniform(0.5, 1.3)
            foot = (x + side * (unit * random.uniform(1.2, 3) + radius), horizon + unit)
            top = (foot[0], foot[1] - unit * random.uniform(1, 3))
            if random.random() < 0.6:  # A tree or a sign, else a building.
                thing = studio.capsule(top, top, radius, random.choice((0, 0.25, 0.25)))
                thing = thing.maximum(studio.capsule(foot, top, max(0.12 * unit, 1.2)))
            else:
                thing = studio.capsule(foot, top, radius) * studio.beyond(top, math.pi / 2)
            outline = outline.maximum(thing * studio.beyond(foot, -math.pi / 2))
        layers.append(studio.layer(0.8 * studio.surface(), Billboard(drive, depth), outline))
    return layers


_SCENES: dict[str, Callable[[_Studio], list[Layer]]] = {
    "shake": _shake,
    "pan": _pan,
    "two_speeds": _two_speeds,
    "bending": _bending,
    "driving": _driving,
    "plain": _plain,
    "layers": _layers,
}
KINDS = tuple(_SCENES)
