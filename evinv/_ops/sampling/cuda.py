"""Bilinear reading, scatter-add and slopes. A thread takes a point through all channels."""

import triton
import triton.language as tl
from torch import Tensor

from evinv._ops.launch import BLOCK, blocks, kernel, launch, locate


@triton.jit
def _cell(position: tl.tensor, length: tl.tensor, margin: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The sample before a position, and the share of the one after it."""
    held = tl.where(position > -margin, position, (-margin).to(tl.float32))
    held = tl.minimum(held, (length - 1 + margin).to(tl.float32))
    whole = tl.floor(held)
    return whole.to(tl.int32), held - whole


@triton.jit
def _inside(column: tl.tensor, row: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    return (column >= 0) & (column < width) & (row >= 0) & (row < height)


@triton.jit
def read(
    plane: tl.tensor, x: tl.tensor, y: tl.tensor, height: tl.tensor, width: tl.tensor,
    margin: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """A plane's value at the points, and its slopes along x and y. ``margin`` is 0 to clamp."""
    column, s = _cell(x, width, margin)
    row, t = _cell(y, height, margin)
    at = plane + (row * width + column)
    corner = tl.load(at, _inside(column, row, height, width), 0.0)
    across = tl.load(at + 1, _inside(column + 1, row, height, width), 0.0) - corner
    down = tl.load(at + width, _inside(column, row + 1, height, width), 0.0) - corner
    far = tl.load(at + width + 1, _inside(column + 1, row + 1, height, width), 0.0)
    twist = far - corner - across - down
    return corner + s * across + t * (down + s * twist), across + t * twist, down + s * twist


@triton.jit
def points(
    xs: tl.tensor, ys: tl.tensor, count: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """This program's sample, its points' indices and their mask, and their coordinates."""
    b, n = locate(count)
    live = n < count
    return (
        b,
        n,
        live,
        tl.load(xs + b * count + n, live, 0.0),
        tl.load(ys + b * count + n, live, 0.0),
    )


@kernel
def _sample(
    xs: tl.tensor, ys: tl.tensor, field: tl.tensor, out: tl.tensor,
    count: tl.int64, channels: int, height: int, width: int, margin: int,
) -> None:  # fmt: skip
    b, n, live, x, y = points(xs, ys, count)
    for c in range(channels):
        plane = b * channels + c
        value, _, _ = read(field + plane * height * width, x, y, height, width, margin)
        tl.store(out + plane * count + n, value, live)


@kernel
def _splat(
    xs: tl.tensor, ys: tl.tensor, values: tl.tensor, out: tl.tensor,
    count: tl.int64, channels: int, height: int, width: int, margin: int,
) -> None:  # fmt: skip
    b, n, live, x, y = points(xs, ys, count)
    column, s = _cell(x, width, margin)
    row, t = _cell(y, height, margin)
    for c in range(channels):
        plane = b * channels + c
        value = tl.load(values + plane * count + n, live, 0.0)
        at = out + plane * height * width + (row * width + column)
        for down in tl.static_range(2):
            for right in tl.static_range(2):
                weight = (s if right else 1 - s) * (t if down else 1 - t)
                # Padding has no value and whole coordinates give one corner all: spare the atomics.
                wanted = (weight != 0) & (value != 0)
                wanted &= _inside(column + right, row + down, height, width)
                tl.atomic_add(at + down * width + right, weight * value, wanted, sem="relaxed")


@kernel
def _slopes(
    xs: tl.tensor, ys: tl.tensor, field: tl.tensor, values: tl.tensor, to_x: tl.tensor,
    to_y: tl.tensor, count: tl.int64, channels: int, height: int, width: int, margin: int,
) -> None:  # fmt: skip
    b, n, live, x, y = points(xs, ys, count)
    total_x = tl.zeros((BLOCK,), tl.float32)
    total_y = tl.zeros((BLOCK,), tl.float32)
    for c in range(channels):
        plane = b * channels + c
        _, along_x, along_y = read(field + plane * height * width, x, y, height, width, margin)
        value = tl.load(values + plane * count + n, live, 0.0)
        total_x += value * along_x
        total_y += value * along_y
    total_x = tl.where((x >= -margin) & (x < width - 1 + margin), total_x, 0.0)
    total_y = tl.where((y >= -margin) & (y < height - 1 + margin), total_y, 0.0)
    tl.store(to_x + b * count + n, total_x, live)
    tl.store(to_y + b * count + n, total_y, live)


def launch_points(function: object, field: Tensor, clamp: bool, x: Tensor, *others: object) -> None:
    """Cover ``(B, N)`` points. Their count, the field's shape and the margin come last."""
    batch, count = x.shape
    launch(function, batch * blocks(count), x, *others, count, *field.shape[1:], int(not clamp))


def sample(field: Tensor, x: Tensor, y: Tensor, clamp: bool, out: Tensor) -> None:
    launch_points(_sample, field, clamp, x, y, field, out)


def splat(
    x: Tensor, y: Tensor, values: Tensor, height: int, width: int, clamp: bool, out: Tensor
) -> None:
    launch_points(_splat, out, clamp, x, y, values, out.zero_())


def slopes(
    field: Tensor, x: Tensor, y: Tensor, values: Tensor, clamp: bool, to_x: Tensor, to_y: Tensor
) -> None:
    launch_points(_slopes, field, clamp, x, y, field, values, to_x, to_y)
