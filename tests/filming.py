"""Simulated cameras that take frames too."""

import functools

import h5py
import torch

from evinv import CameraFrame
from evinv.simulate import Layer, Scene, Sensor, Trajectory, dead_leaves, simulate

SIZE = (40, 52)
TIMES = (0.04, 0.12, 0.2)
DURATION = 0.24


@functools.cache
def moving(channels=1, gain=1.0, seed=0):
    picture = dead_leaves((80, 104), seed + 2, channels, smallest=5.0) * gain
    path = Trajectory(velocity=(80.0, 45.0), spin=0.5, sway=(1.5, 1.5), sway_frequency=(3, 4))
    return simulate(Scene(Layer(picture, path, density=2), SIZE), DURATION, Sensor.realistic())


def photographs(simulation, times=TIMES, exposure=0.0, early=0.0):
    """8-bit frames, whose clock may be ``early``."""
    instants = torch.linspace(-0.5, 0.5, 25, dtype=torch.float64) * exposure
    images = (simulation.brightness(instants + time).mean(0).clamp(0, 1) for time in times)
    pairs = zip(images, times, strict=True)
    return [CameraFrame((x * 255).round() / 255, time - early, exposure) for x, time in pairs]


def stored(frame):
    return (frame.image * 255).round().byte().permute(1, 2, 0).squeeze(2).numpy()


def save(path, events, frames, state_exposure=True):
    with h5py.File(path, "w") as file:
        file.attrs["sensor_resolution"] = events.size
        file["events/ts"], file["events/ps"] = events.t.numpy(), (events.p > 0).numpy()
        file["events/xs"], file["events/ys"] = (
            v.numpy().astype("i2") for v in (events.x, events.y)
        )
        for number, frame in enumerate(frames):
            image = file.create_dataset(f"images/image{number:09}", data=stored(frame))
            image.attrs["timestamp"] = frame.time
            if state_exposure:
                image.attrs["exposure"] = frame.exposure
    return path


def psnr(image, truth):
    error = (image.detach() - truth.clamp(0, 1))[..., 4:-4, 4:-4]
    return float(-10 * error.square().mean().log10())
