"""Warnings for input that gives a finite image, but not a meaningful one."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from evinv._tensors import has_values
from evinv.errors import EvinvWarning, InputError
from evinv.events import Events
from evinv.iwe import polarity_counts


def warn(message: str) -> None:
    warnings.warn(message, EvinvWarning, stacklevel=3)


@torch.no_grad()
def diagnose(events: Events, flow: Tensor, t_ref: Tensor) -> None:
    """Name the packets that cannot give a good image. This waits for the device once."""
    if not has_values(flow):
        return
    speeds = flow.flatten(1)
    columns = (*polarity_counts(events), speeds.amin(1), speeds.amax(1), *events.window(), t_ref)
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
