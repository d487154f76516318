"""Warnings for input that gives a finite image, but not a meaningful one."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from evinv._tensors import has_values
from evinv.errors import EvinvWarning, InputError
from evinv.events import Events
from evinv.frames import CameraFrame
from evinv.imaging.thresholds import polarity_counts


def warn(message: str) -> None:
    warnings.warn(message, EvinvWarning, stacklevel=3)


def check_positive(name: str, value: Tensor | float) -> None:
    """Say so if training has taken a value below zero. For a tensor, this waits for the device."""
    if isinstance(value, Tensor) and has_values(value):
        values = value.detach().flatten().tolist()
        if not all(map(math.isfinite, values)):
            raise InputError(f"{name} must be finite, not {values}")
        if any(each < 0 for each in values):
            warn(f"{name} is negative, so its magnitude is used: learn its logarithm to avoid that")


@torch.no_grad()
def check_frames(frames: Sequence[CameraFrame], events: Events) -> None:
    """Refuse values in other units, and times on another clock. This waits for the device."""
    if not has_values(events.t):
        return
    first, last = events.window()
    for frame in frames:
        frame.check_values()
        time = events.reference_time(frame.time)
        if (torch.maximum(first - time, time - last) > last - first + 1e-6).any():
            raise InputError(
                f"a frame at {float(time[0]):.6f} s is far outside the events, which span "
                f"{float(first[0]):.6f} to {float(last[0]):.6f} s: they must reach it"
            )


@torch.no_grad()
def diagnose(
    events: Events, flow: Tensor, t_ref: Tensor, counts: tuple[Tensor, Tensor] | None = None
) -> None:
    """Name the packets that cannot give a good image. This waits for the device once.

    ``counts`` are the events' :func:`polarity_counts`, if the caller has them already.
    """
    if not has_values(flow):
        return
    speeds, counts = flow.flatten(1), counts or polarity_counts(events)
    columns = (*counts, speeds.amin(1), speeds.amax(1), *events.window(), t_ref)
    rows = torch.stack(columns, 1).tolist()
    for index, (on_sum, off_sum, least, most, first, last, time) in enumerate(rows):
        pixels = max(-least, most) * (last - first)
        name = "the packet" if len(rows) == 1 else f"packet {index}"
        if on_sum + off_sum == 0:
            warn(f"{name} has no events: its image is flat")
            continue
        slack = last - first + 1e-6
        if not first - slack <= time <= last + slack:
            raise InputError(
                f"t_ref = {time:.6f} s is far outside {name}, which spans {first:.6f} to "
                f"{last:.6f} s: give it on the events' own clock"
            )
        if min(on_sum, off_sum) <= 1e-6 * (on_sum + off_sum):
            warn(f"{name} has events of one polarity only: its image will be a ramp")
        if pixels < 1e-3:
            warn(f"the flow is zero over {name}: without motion, its image is flat")
        elif pixels > 2 * max(events.size):
            warn(f"the flow moves {name} by {pixels:.0f} pixels: is it in pixels per second?")
