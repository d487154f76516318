"""Scenes and measures that the motion tests and benchmarks/motion.py share."""

import functools
import itertools

import numpy as np
import torch

from evinv.camera import Camera
from evinv.imaging.grid import blur, splat
from evinv.imaging.warp import warp_events
from evinv.motion.models import rotation_basis
from evinv.simulate import Sensor, example

WINDOW = 0.1


@functools.cache
def scene(motion, pixels, size=(60, 80), seed=0):
    """A noisy sensor's window of about ``pixels`` of travel, once its pixels have warmed up."""
    start = WINDOW * 3 / pixels
    options = {"speed": pixels / WINDOW, "duration": start + WINDOW, "seed": seed}
    return example(motion, size, sensor=Sensor.realistic(), **options).window(start, start + WINDOW)


def endpoint_error(flow, simulation):
    """The mean over all pixels, in pixels per window."""
    return (flow.cpu() - simulation.flow()).norm(dim=1).mean().item() * WINDOW


def log_brightness_error(log_brightness, simulation):
    """The root mean square, once the unknown constant is removed."""
    return (log_brightness - simulation.log_brightness()).std().item()


def right_layer(labels, truth):
    """The share of the scene's events that got the right layer, under the best naming."""
    namings = itertools.permutations(range(int(truth.max()) + 1))
    return max(
        (torch.tensor(n)[labels] == truth)[truth >= 0].float().mean().item() for n in namings
    )


def sharpness(events, flow, share):
    """The variance of the IWE at a reference ``share`` of the way through the window."""
    start, end = events.window()
    x, y = warp_events(events, flow, start + share * (end - start))
    return blur(splat(x, y, events.p[None], events.size), 1.0).var().item()


def in_the_authors_convention(angular_velocity, events, rectified):
    """The rate that the paper's code would report for the same image motion.

    It moves events to a ``rectified`` camera with a shorter focal length, but relates rotation to
    flow by the raw calibration. Its rates are therefore about an eighth below the camera's.
    """
    raw = events.camera
    x, y = rectified.project(*raw.unproject(events.x.double(), events.y.double()))
    flow = angular_velocity.double() @ rotation_basis(rectified, x, y).flatten(1)
    assumed = rotation_basis(Camera(raw.fx, raw.fy, raw.cx, raw.cy), x, y).flatten(1)
    return torch.linalg.lstsq(assumed.T, flow[:, None]).solution[:, 0]


def published_rotation(folder):
    """A scene's published angular velocity and rectified camera."""
    rate = torch.from_numpy(np.loadtxt(folder / "reference/angular_velocity.txt"))
    return rate, Camera(*np.loadtxt(folder / "reference/rectified_camera.txt").tolist())


def relative_error(value, truth):
    return ((value - truth).norm() / truth.norm()).item()
