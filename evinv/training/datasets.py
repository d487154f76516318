"""Datasets of event packets, and the function that batches them for a ``DataLoader``."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from random import Random

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from evinv.errors import InputError
from evinv.events import Events
from evinv.io import Recording, open_recording
from evinv.training.samples import Stage


@dataclass(frozen=True)
class Packet:
    """A window of events with what is known about it. In a batch, each field gains a first axis.

    Attributes:
        t_ref: The time, float64, to which the other fields refer.
        flow: ``(2, H, W)`` in pixels per second.
        log_brightness: ``(1, H, W)``, up to a constant.
        frame: The camera's own frame, ``(C, H, W)`` in [0, 1].
    """

    events: Events
    t_ref: Tensor
    flow: Tensor | None = None
    log_brightness: Tensor | None = None
    frame: Tensor | None = None

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Packet:
        """The same packet on another device."""
        return self._map(lambda value: value.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> Packet:
        """Page-locked copies, for ``DataLoader(pin_memory=True)``."""
        return self._map(lambda value: value.pin_memory())

    def _map(self, change: Callable[[Tensor | Events], Tensor | Events]) -> Packet:
        changed = {name: change(value) for name, value in vars(self).items() if value is not None}
        return replace(self, **changed)  # type: ignore[arg-type]


def collate(packets: Sequence[Packet]) -> Packet:
    """One batch from packets with any numbers of events: a ``DataLoader``'s ``collate_fn``."""
    events, stacked = Events.stack([packet.events for packet in packets]), {}
    for name in (field.name for field in fields(Packet) if field.name != "events"):
        present = [value for packet in packets if (value := getattr(packet, name)) is not None]
        if 0 < len(present) < len(packets):
            raise InputError(f"only {len(present)} of {len(packets)} packets have a {name}")
        if present:
            stacked[name] = torch.stack(present)
    return Packet(events, **stacked)


class SimulatedPackets(Dataset[Packet]):
    """Procedural pictures before faulty sensors, with true flow and log brightness.

    A packet depends on the seed and its index alone, whichever worker simulates it. Log
    brightness is scaled as if each sensor's threshold were a ``Reconstructor``'s default, 0.3.

    Args:
        length: The number of packets.
        size: The sensor's ``(H, W)``.
        travel: The least and the most pixels that the picture moves in a window.
        duration: A window's length in seconds.

    >>> batch = collate(list(SimulatedPackets(2, size=(16, 24))))
    >>> batch.flow.shape, batch.events.batch_size
    (torch.Size([2, 2, 16, 24]), 2)
    """

    def __init__(
        self,
        length: int,
        size: tuple[int, int] = (64, 64),
        travel: tuple[float, float] = (3.0, 8.0),
        duration: float = 0.05,
        seed: int = 0,
    ) -> None:
        if length < 0 or min(size) < 3 or not (0 < travel[0] <= travel[1] and duration > 0):
            raise InputError(
                "need a length of 0 or more, 3x3 pixels or more, a rising pair of positive "
                f"travels and a positive duration, not {length}, {size}, {travel}, {duration}"
            )
        self.length, self.size, self.seed = length, size, seed
        self.travel, self.duration = travel, duration

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Packet:
        random = Random(f"{self.seed} packet {range(self.length)[index]}")
        stage, travel = Stage.draw(self.size, random), random.uniform(*self.travel)
        window = stage.film(random.uniform(0, math.tau), travel, random)
        # A stage counts time in pixels of travel, from the window's middle.
        seconds = (window.events.t / travel + 0.5) * self.duration
        events = window.events.replace(t=seconds, span=seconds.new_tensor([0, self.duration]))
        flow = window.flow(0.0)[0] * (travel / self.duration)
        return Packet(events, events.reference_time()[0], flow, stage.truth()[0])


class RecordingPackets(Dataset[Packet]):
    """Windows of a recording, read as they are needed. Join several with ``ConcatDataset``.

    Args:
        recording: A path, or an opened recording.
        count: Events in a window. Only a recording with fewer gives a shorter one.
        stride: Events from one window's start to the next; ``count`` by default.
        at_frames: Give one window around each of the camera's own frames instead, with the frame.
    """

    def __init__(
        self,
        recording: Recording | str | Path,
        count: int = 30_000,
        stride: int | None = None,
        at_frames: bool = False,
    ) -> None:
        stride = count if stride is None else stride
        if count < 1 or stride < 1:
            raise InputError(f"count and stride must be at least 1, not {count} and {stride}")
        if not isinstance(recording, Recording):
            recording = open_recording(recording)
        self.recording, self.count, self._process = recording, count, os.getpid()
        self.frames: list[int] | None = None
        last_start = max(len(recording) - count, 0)
        self.starts: Sequence[int] = range(0, last_start + bool(len(recording)), stride)
        if at_frames:
            times = recording.frame_times
            inside = (times >= recording.t_first) & (times <= recording.t_last)
            if not inside.any():
                raise InputError(f"{recording.path}: it has no frames among its events")
            self.frames = np.flatnonzero(inside).tolist()
            middles = (recording.index_at(float(time)) for time in times[inside])
            self.starts = [min(max(middle - count // 2, 0), last_start) for middle in middles]

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: int) -> Packet:
        if self._process != os.getpid():
            # A forked worker must not share its parent's file positions and reading thread.
            self.recording, self._process = copy.copy(self.recording), os.getpid()
        events = self.recording.read_count(self.starts[index], self.starts[index] + self.count)
        if self.frames is None:
            return Packet(events, events.reference_time()[0])
        t_ref = events.t.new_tensor(self.recording.frame_times[self.frames[index]])
        pixels = np.atleast_3d(self.recording.frame(self.frames[index]))
        white = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "iu" else 1
        frame = torch.from_numpy(pixels.astype(np.float32) / white).permute(2, 0, 1)
        return Packet(events, t_ref, frame=frame.contiguous())
