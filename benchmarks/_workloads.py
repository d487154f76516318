"""The events that the speed benchmark runs on, at each size."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import evinv
from evinv.motion import MotionEstimator
from evinv.simulate import Sensor, Simulation, example

SIZE = (180, 240)
EVENTS = 30_000
VIDEO_FRAMES = 16

# Dead leaves have far more edges than a real scene. These thresholds give a real event rate.
_SENSOR = replace(Sensor.realistic(), threshold_on=0.62, threshold_off=0.48)


@dataclass(frozen=True)
class Packet:
    """Events with their flow."""

    events: evinv.Events
    flow: Tensor

    def to(self, device: torch.device) -> Packet:
        return Packet(self.events.to(device), self.flow.to(device))

    def repeated(self, count: int) -> Packet:
        """A batch of copies, so that it is the same work as single calls."""
        return Packet(evinv.Events.stack([self.events] * count), self.flow.repeat(count, 1, 1, 1))

    def denser(self, factor: int) -> Packet:
        """As from a more sensitive sensor: each event several times, a little apart in time."""
        events, (start, end) = self.events, self.events.window()
        copies = events.select(torch.arange(len(events)).repeat(factor))
        jitter = torch.randn(len(copies), generator=torch.Generator().manual_seed(0))
        t = (copies.t + jitter * (end - start) / 50).clamp(start, end)
        return Packet(copies.replace(t=t).select(t.argsort()), self.flow)

    def tiled(self, size: tuple[int, int]) -> Packet:
        """The same scene side by side on a larger sensor, with as many events per pixel."""
        events, (height, width) = self.events, self.events.size
        rows, columns = math.ceil(size[0] / height), math.ceil(size[1] / width)
        tile = torch.arange(rows * columns).repeat(len(events))
        copies = events.select(torch.arange(len(events)).repeat_interleave(rows * columns))
        x, y = copies.x + tile % columns * width, copies.y + tile // columns * height
        large = copies.replace(x=x, y=y, size=size, cameras=(None,))
        flow = self.flow.repeat(1, 1, rows, columns)[..., : size[0], : size[1]].contiguous()
        return Packet(large.select((x < size[1]) & (y < size[0])), flow)


def load_packet(path: Path | None) -> Packet:
    """A recording's first events, or a simulated turning camera's, with estimated flow."""
    if path is None:
        events = example("camera", SIZE, duration=0.2, sensor=_SENSOR, density=1).events
        events = events.select(slice(len(events) - EVENTS, None))
    else:
        events = evinv.open_recording(path).read_count(0, EVENTS)
    return Packet(events, MotionEstimator()(events).flow)


def shaken_camera(seconds: float) -> Simulation:
    """A simulated shaking camera, whose path repeats every second."""
    return example("shake", SIZE, duration=seconds, speed=80, sensor=_SENSOR, density=1)


def shaken_events(seconds: float) -> evinv.Events:
    return shaken_camera(seconds).events


def load_video(path: Path | None, scratch: Path) -> tuple[evinv.Recording, list[float]]:
    """A recording of 30k events for each frame, and the frames' times.

    It is cut to that length, so that every event that a frame draws on is paid for.
    """
    count = VIDEO_FRAMES * EVENTS
    if path is None:
        events = shaken_events(2.0).select(slice(count))
    else:
        events = evinv.open_recording(path).read_count(0, count)
    columns = {name: getattr(events, name).numpy().astype(np.int16) for name in "xyp"}
    np.savez(scratch / "video.npz", t=events.t.numpy(), **columns)
    recording = evinv.open_recording(
        scratch / "video.npz", events.size, time_unit="s", calibration=events.camera
    )
    return recording, events.t[EVENTS - 1 :: EVENTS].tolist()
