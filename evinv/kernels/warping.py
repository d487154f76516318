"""Warping and scatter-add in one pass over the events, with their gradients."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from evinv.kernels._jit import array, kernel

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)


@kernel
def _cell(position: Any, length: Any) -> tuple[Any, Any, Any]:
    """The two samples around a position that is held inside ``length``, and the second's weight."""
    inside = min(position if position > 0 else _ZERO, np.float32(length - 1))
    first = np.int32(inside)  # Signed conversions are single instructions.
    return np.uintp(first), np.uintp(first + (first < length - 1)), inside - np.float32(first)


@kernel
def _displace(
    x: np.ndarray, y: np.ndarray, elapsed: np.ndarray, field: np.ndarray, factor: float,
    power: int, out: np.ndarray,
) -> None:  # fmt: skip
    """Subtract ``factor elapsed^power field(x, y)`` from one packet's ``(2, N)`` positions."""
    _, height, width = field.shape
    for n in range(len(x)):
        left, right, s = _cell(x[n], width)
        top, bottom, t = _cell(y[n], height)
        time = factor * (elapsed[n] if power == 1 else elapsed[n] * elapsed[n])
        for c in range(2):
            value = field[c, top, left]
            if s != 0 or t != 0:  # A camera's own coordinates are whole numbers.
                upper = value + s * (field[c, top, right] - value)
                lower = field[c, bottom, left]
                lower += s * (field[c, bottom, right] - lower)
                value = upper + t * (lower - upper)
            out[c, n] -= time * value


@kernel
def _displace_backward(
    x: np.ndarray, y: np.ndarray, elapsed: np.ndarray, field: np.ndarray, factor: float,
    power: int, upstream: np.ndarray, to_field: np.ndarray, to_event: np.ndarray,
) -> None:  # fmt: skip
    _, height, width = field.shape
    for n in range(len(x)):
        left, right, s = _cell(x[n], width)
        top, bottom, t = _cell(y[n], height)
        time = factor * (elapsed[n] if power == 1 else elapsed[n] * elapsed[n])
        for c in range(2):
            pull = -time * upstream[c, n]
            to_field[c, top, left] += pull * (_ONE - s) * (_ONE - t)
            to_field[c, top, right] += pull * s * (_ONE - t)
            to_field[c, bottom, left] += pull * (_ONE - s) * t
            to_field[c, bottom, right] += pull * s * t
            across = field[c, top, right] - field[c, top, left]
            down = field[c, bottom, left] - field[c, top, left]
            twist = field[c, bottom, right] - field[c, bottom, left] - across
            value = field[c, top, left] + s * across + t * (down + s * twist)
            to_event[2, n] -= upstream[c, n] * value * (_ONE if power == 1 else elapsed[n])
            if x[n] > 0:
                to_event[0, n] += pull * (across + t * twist)
            if y[n] > 0:
                to_event[1, n] += pull * (down + s * twist)


@kernel
def _splat(x: np.ndarray, y: np.ndarray, values: np.ndarray, canvas: np.ndarray) -> None:
    """Add one packet to a canvas that has a margin of one pixel."""
    height, width = canvas.shape
    for n in range(len(x)):
        u, v = x[n] + _ONE, y[n] + _ONE
        if 0 < u < width - 1 and 0 < v < height - 1:
            column, row = np.int32(u), np.int32(v)
            left, top = np.uintp(column), np.uintp(row)
            right, bottom = left + np.uintp(1), top + np.uintp(1)
            s, lower = u - np.float32(column), values[n] * (v - np.float32(row))
            upper = values[n] - lower
            canvas[top, left] += upper - upper * s
            canvas[top, right] += upper * s
            canvas[bottom, left] += lower - lower * s
            canvas[bottom, right] += lower * s


@kernel
def _splat_backward(
    x: np.ndarray, y: np.ndarray, values: np.ndarray, upstream: np.ndarray, out: np.ndarray
) -> None:
    """The gradients of x, y and the values as the rows of ``out``."""
    height, width = upstream.shape
    for n in range(len(x)):
        u, v = x[n] + _ONE, y[n] + _ONE
        if 0 < u < width - 1 and 0 < v < height - 1:
            column, row = np.int32(u), np.int32(v)
            left, top = np.uintp(column), np.uintp(row)
            right, bottom = left + np.uintp(1), top + np.uintp(1)
            s, t = u - np.float32(column), v - np.float32(row)
            across = upstream[top, right] - upstream[top, left]
            down = upstream[bottom, left] - upstream[top, left]
            twist = upstream[bottom, right] - upstream[bottom, left] - across
            out[0, n] = values[n] * (across + t * twist)
            out[1, n] = values[n] * (down + s * twist)
            out[2, n] = upstream[top, left] + s * across + t * (down + s * twist)


@kernel
def _time_in_view(flow: np.ndarray, before: float, after: float, out: np.ndarray) -> None:
    _, height, width = flow.shape
    for i in range(height):
        per_top, per_bottom = (
            _ONE / (np.float32(i) + _HALF),
            _ONE / (np.float32(height - i) - _HALF),
        )
        for j in range(width):
            u, v, left = flow[0, i, j], flow[1, i, j], np.float32(j) + _HALF
            low, high = u / left, u / (np.float32(width) - left)
            entering = max(low, -high, v * per_top, -v * per_bottom)
            leaving = max(high, -low, v * per_bottom, -v * per_top)
            seconds = before / max(entering * before, _ONE) + after / max(leaving * after, _ONE)
            out[i, j] = max(seconds, _ZERO)


def time_in_view(flow: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """The twin of :func:`evinv.iwe.time_in_view`. Forward only."""
    out = flow.new_empty(len(flow), 1, *flow.shape[2:])
    limits = (array(limit.flatten().expand(len(flow))) for limit in (before, after))
    for arguments in zip(array(flow), *limits, out.numpy()[:, 0], strict=True):
        _time_in_view(*arguments)
    return out


def _terms(inputs: tuple[Tensor | None, ...], sample: int) -> list[tuple[Any, ...]]:
    """The leading arguments of the displacement kernels: for the flow, then the acceleration."""
    x, y, elapsed, *fields = (None if v is None else array(v[sample]) for v in inputs)
    orders = zip(fields, (_ONE, _HALF), (1, 2), strict=True)
    return [(x, y, elapsed, *order) for order in orders if order[0] is not None]


class Warp(torch.autograd.Function):
    """``(x, y, elapsed, flow, acceleration)`` to ``(B, 2, N)`` positions."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        ctx.save_for_backward(*inputs)
        out = torch.stack(inputs[:2], 1)
        for sample, positions in enumerate(out.numpy()):
            for term in _terms(inputs, sample):
                _displace(*term, positions)
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        to_event = torch.cat([upstream, torch.zeros_like(upstream[:, :1])], 1).contiguous()
        to_fields: list[Any] = [None if v is None else v.new_zeros(v.shape) for v in inputs[3:]]
        for sample, own in enumerate(array(upstream)):
            for term, to_field in zip(_terms(inputs, sample), to_fields, strict=False):
                _displace_backward(*term, own, array(to_field[sample]), array(to_event[sample]))
        return *to_event.unbind(1), *to_fields


class Splat(torch.autograd.Function):
    """The twin of :func:`evinv.iwe.splat` for ``(B, N)`` values, with a margin of one pixel."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, values: Tensor, size: tuple[int, int]) -> Tensor:
        ctx.save_for_backward(x, y, values)
        canvas = x.new_zeros(len(x), 1, size[0] + 2, size[1] + 2)
        for sample, plane in enumerate(canvas.numpy()[:, 0]):
            _splat(array(x[sample]), array(y[sample]), array(values[sample]), plane)
        return canvas

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        out = upstream.new_zeros(len(upstream), 3, inputs[0].shape[1])
        for sample, rows in enumerate(out.numpy()):
            _splat_backward(*(array(v[sample]) for v in inputs), array(upstream[sample, 0]), rows)
        return *out.unbind(1), None
