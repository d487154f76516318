"""Small ready scenes, for tests, documentation and first experiments."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from evinv._tensors import pixel_grid
from evinv.camera import Camera
from evinv.errors import InputError
from evinv.simulate.images import dead_leaves
from evinv.simulate.scene import Layer, Scene
from evinv.simulate.sensor import Sensor
from evinv.simulate.simulation import Simulation, simulate
from evinv.simulate.trajectory import CameraRotation, Path, Trajectory

_MOTIONS = ("translation", "rotation", "zoom", "camera", "shake", "depth", "object")
_MARGIN = 16


def example(
    motion: str = "translation",
    size: tuple[int, int] = (48, 64),
    *,
    duration: float = 0.1,
    speed: float = 60.0,
    sensor: Sensor | None = None,
    seed: int = 0,
    density: int = 2,
) -> Simulation:
    """A dead-leaves picture in motion, filmed from time 0.

    Args:
        motion: "translation"; "rotation" or "zoom" about the middle; "camera" (a turning camera
            with a distorting lens, which the events carry); "shake" (stalls and reversals, with
            a period of one second); "depth" (three planes with parallax); or "object" (a disc
            that moves against its background).
        speed: The typical speed in pixels per second.
        sensor: An ideal one if omitted. With a Bayer filter the picture is in colour.
        density: The picture's pixels per sensor pixel: at least the scale of the truth you need.

    >>> simulation = example("rotation", size=(24, 32))
    >>> simulation.flow().shape, simulation.log_brightness(scale=2).shape
    (torch.Size([1, 2, 24, 32]), torch.Size([1, 1, 48, 64]))
    """
    if motion not in _MOTIONS:
        raise InputError(f"motion must be one of {_MOTIONS}, not {motion!r}")
    canvas = ((size[0] + 2 * _MARGIN) * density, (size[1] + 2 * _MARGIN) * density)
    channels = 3 if sensor is not None and sensor.bayer else 1
    layers = []
    for index, (path, mask) in enumerate(_layout(motion, size, speed, canvas, density)):
        image = dead_leaves(canvas, seed + 1000 * index, channels, smallest=3.0 * density)
        layers.append(Layer(image, path, mask, density))
    return simulate(Scene(layers, size), duration, sensor, seed=seed)


def _layout(
    motion: str, size: tuple[int, int], speed: float, canvas: tuple[int, int], density: int
) -> list[tuple[Path, Tensor | None]]:
    """The motion and the mask of each layer."""
    height, width = size
    x, y = (pixel_grid(canvas, torch.empty(0))[0] + 0.5).split(1)
    x, y = (x - canvas[1] / 2) / density, (y - canvas[0] / 2) / density

    def drift(factor: float) -> Trajectory:
        return Trajectory(velocity=(0.8 * factor * speed, 0.6 * factor * speed))

    if motion == "depth":
        middle, near = y + 0.2 * x > -0.1 * height, x - 0.3 * y > 0.18 * width
        return [(drift(0.6), None), (drift(1.0), middle), (drift(1.6), near)]
    if motion == "object":
        disc = torch.hypot(x, y) < 0.28 * min(size)
        return [(drift(1.0), None), (Trajectory(velocity=(-1.2 * speed, 0.5 * speed)), disc)]
    rate, focal = 3 * speed / max(size), 0.85 * width
    lens = Camera(focal, focal, (width - 1) / 2, (height - 1) / 2, k1=-0.2, k2=0.05)
    turn = speed / focal
    sway = (speed / math.tau, speed / math.tau / 2)
    paths: dict[str, Path] = {
        "translation": drift(1.0),
        "rotation": Trajectory(spin=rate),
        "zoom": Trajectory(zoom=rate),
        "camera": CameraRotation((0.6 * turn, -0.8 * turn, 0.7 * turn), lens),
        # Both axes stop together at 0.25 s and 0.75 s; in between the direction sweeps around.
        "shake": Trajectory(sway=sway, sway_frequency=(1, 2), sway_phase=(0, math.pi / 2)),
    }
    return [(paths[motion], None)]
