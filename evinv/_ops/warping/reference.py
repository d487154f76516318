"""Where the flow takes each event, and how long it keeps each pixel in view."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from evinv._ops.registry import like_first, operator, pull_back
from evinv._ops.sampling import sample, slopes, splat
from evinv._tensors import constant, pixel_grid


def _warp_examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    x, y, elapsed = draw(3, batch, height * width + 2)
    x, y = (x * 0.3 + 0.5) * width, (y * 0.3 + 0.5) * height
    flow, acceleration = draw(2, batch, 2, height, width)
    yield x.round(), y.round(), elapsed, flow, None
    yield x, y, elapsed, flow, acceleration


@operator(lambda x, *_: (x.new_empty(x.shape), x.new_empty(x.shape)), _warp_examples)
def warp(
    x: Tensor, y: Tensor, elapsed: Tensor, flow: Tensor, acceleration: Tensor | None
) -> tuple[Tensor, Tensor]:
    """``(B, N)`` points, less ``elapsed flow + elapsed^2 / 2 acceleration`` at their places."""
    sampled = sample(_joined(flow, acceleration), x, y, True)
    if acceleration is not None:
        sampled = torch.addcmul(sampled[:, :2], sampled[:, 2:], elapsed.unsqueeze(1), value=0.5)
    along_x, along_y = sampled.unbind(1)
    return x.addcmul(elapsed, along_x, value=-1), y.addcmul(elapsed, along_y, value=-1)


def _joined(flow: Tensor, acceleration: Tensor | None) -> Tensor:
    return flow if acceleration is None else torch.cat([flow, acceleration], 1)


@warp.backward
def _warp_backward(
    wanted: Sequence[bool], upstream: tuple[Tensor, Tensor], x: Tensor, y: Tensor,
    elapsed: Tensor, flow: Tensor, acceleration: Tensor | None,
) -> Sequence[Tensor | None]:  # fmt: skip
    fields, elapsed = _joined(flow, acceleration), elapsed.unsqueeze(1)
    to_shift = -torch.stack(upstream, 1)
    to_sampled = to_shift * elapsed
    if acceleration is not None:
        to_sampled = torch.cat([to_sampled, to_sampled * (elapsed / 2)], 1)
    gradients: list[Tensor | None] = [None] * 5
    if any(wanted[:2]):
        gradients[:2] = map(torch.add, upstream, slopes(fields, x, y, to_sampled, True))
    if wanted[2]:
        velocity = sample(fields, x, y, True)
        if acceleration is not None:
            velocity = torch.addcmul(velocity[:, :2], velocity[:, 2:], elapsed)
        gradients[2] = (to_shift * velocity).sum(1)
    if any(wanted[3:]):
        to_fields = splat(x, y, to_sampled, *flow.shape[2:], True)
        gradients[3:] = to_fields[:, :2], to_fields[:, 2:]
    return gradients


@constant
def _edge_nearness(height: int, width: int) -> Tensor:
    """One over the signed distance to the left, top, right and bottom edge, ``(1, 2, 2, H, W)``."""
    distance = pixel_grid((height, width), torch.empty(0, dtype=torch.float64, device="cpu")) + 0.5
    return 1 / torch.stack([distance, -distance.flip(2, 3)], 1)


def _view_examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    yield width * draw(batch, 2, height, width), draw(batch).abs(), draw(batch).abs() - 0.1


@operator(lambda flow, *_: flow.new_empty(flow.shape[0], 1, *flow.shape[2:]), _view_examples)
def time_in_view(flow: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """The part of ``(B,)`` seconds before and after now that each pixel's point is in view."""
    # The share of the way from each edge that the point covers in a second.
    rates = (flow.unsqueeze(1) * _edge_nearness(flow, *flow.shape[2:])).flatten(1, 2)
    entering, leaving = rates.amax(1, keepdim=True), -rates.amin(1, keepdim=True)
    before, after = before.reshape(-1, 1, 1, 1), after.reshape(-1, 1, 1, 1)
    seconds = before / (entering * before).clamp(min=1) + after / (leaving * after).clamp(min=1)
    return seconds.clamp(min=0)


@operator(
    like_first,
    lambda draw, *sizes: (
        (*shared, draw(sizes[0], 1, *sizes[1:])) for shared in _view_examples(draw, *sizes)
    ),
)
def time_in_view_back(flow: Tensor, before: Tensor, after: Tensor, upstream: Tensor) -> Tensor:
    """The gradient of :func:`time_in_view`'s flow."""
    rates = flow.unsqueeze(1) * _edge_nearness(flow, *flow.shape[2:])
    total = torch.zeros_like(flow)
    for along_axes, limit in ((rates.amax(1), before), (-rates.amin(1), after)):
        # Where an edge cuts the time short, it is 1 / rate, for the axis of the greater rate.
        is_along_x = along_axes[:, :1] >= along_axes[:, 1:]
        is_cut = along_axes * limit.reshape(-1, 1, 1, 1) > 1
        counts = is_cut & torch.cat([is_along_x, ~is_along_x], 1)
        total = total - counts / torch.where(counts, along_axes * flow, 1)
    return total * upstream * (time_in_view.reference(flow, before, after) > 0)


@time_in_view.backward
def _view_backward(
    wanted: Sequence[bool], upstream: Tensor, *arguments: Tensor
) -> Sequence[Tensor | None]:
    if any(wanted[1:]):
        return pull_back(time_in_view.reference, wanted, upstream, *arguments)
    return (time_in_view_back(*arguments, upstream),)
