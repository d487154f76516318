"""Events, moved along the flow to one time."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from evinv._ops import warping
from evinv._tensors import (
    alike,
    at_least_float32,
    check_shape,
    each_sample,
    full_precision,
    wants_gradient,
)
from evinv.events import Events

__all__ = ["Warp", "time_in_view", "warp_events"]


def _since(t: Tensor, origin: Tensor, dtype: torch.dtype) -> Tensor:
    """``t - origin``, taken in float64. The origin's gradient is summed in ``dtype``."""
    if not wants_gradient(origin):
        return (t - origin).to(dtype)
    fixed = origin.detach()
    return (t - fixed).to(dtype) + (fixed - origin).to(dtype)


def warp_events(
    events: Events,
    flow: Tensor,
    t_ref: Tensor | float | None = None,
    acceleration: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Move events to a reference time: ``x - dt flow(x) - dt^2 / 2 acceleration(x)``.

    Args:
        events: One packet or a batch.
        flow: ``(B, 2, H, W)`` in pixels per second.
        t_ref: Seconds on the events' clock; by default the middle of each window.
        acceleration: Like ``flow``, in pixels per second squared.

    Returns:
        ``x`` and ``y``, each ``(B, N)``.
    """
    events = events.batched()
    check_shape("flow", flow, events.batch_size, 2, *events.size)
    x, y, flow = alike(events.x, events.y, flow)
    if acceleration is not None:
        check_shape("acceleration", acceleration, *flow.shape)
        acceleration = acceleration.to(flow.dtype)
    with full_precision(flow):
        elapsed = _since(events.t, events.reference_time(t_ref).unsqueeze(1), flow.dtype)
        if events.valid is not None:
            elapsed = torch.where(events.valid, elapsed, 0)
        return warping.warp(x, y, elapsed, flow, acceleration)


def time_in_view(flow: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Seconds for which the scene point at each pixel stays on the sensor, ``(B, 1, H, W)``.

    Args:
        flow: ``(B, 2, H, W)`` in pixels per second.
        before, after: ``(B,)`` seconds from the window's start to the reference time, and from
            there to its end.
    """
    check_shape("flow", flow, "B", 2, "H", "W")
    flow = at_least_float32(flow)
    return warping.time_in_view(flow, each_sample(before, flow), each_sample(after, flow))


class Warp(nn.Module):
    """:func:`warp_events` as a module that returns the events at their new places."""

    def forward(
        self,
        events: Events,
        flow: Tensor,
        t_ref: Tensor | float | None = None,
        acceleration: Tensor | None = None,
    ) -> Events:
        x, y = warp_events(events, flow, t_ref, acceleration)
        return events.batched().replace(x=x, y=y)
