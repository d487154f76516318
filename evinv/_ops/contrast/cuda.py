"""Events vote with integer atomics, and each cell's products lie so that one sum pools them."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from evinv._ops import contrast
from evinv._ops.launch import BLOCK, blocks, kernel, launch, locate, locate_pixels
from evinv._ops.sampling.cuda import read
from evinv._ops.smoothing.cuda import blur

_FIXED_POINT = tl.constexpr(contrast.FIXED_POINT)
_PER_UNIT = tl.constexpr(1 / contrast.FIXED_POINT)


@triton.jit
def _reference(landmarks: tl.tensor, order: tl.tensor, share: tl.tensor) -> tl.tensor:
    """A phase at a share of the way to the start or the end. ``landmarks`` points at its start."""
    middle = tl.load(landmarks + order)
    return middle + tl.abs(share) * (
        tl.load(landmarks + tl.where(share > 0, 2 * order, 0)) - middle
    )


@kernel
def _vote(
    xs: tl.tensor, ys: tl.tensor, weights: tl.tensor, phases: tl.tensor, landmarks: tl.tensor,
    nodes: tl.tensor, images: tl.tensor, count: tl.int64, views: int, reach: float, order: int,
    rows: int, columns: int, spacing: int, cell: int, channels: int, height: int, width: int,
) -> None:  # fmt: skip
    """Four channels are the votes of a forecast, and fewer are the moments in time."""
    image, n = locate(count)
    b, share, live = image // views, (image % views - views // 2) * reach, n < count
    x, y = tl.load(xs + b * count + n, live, 0.0), tl.load(ys + b * count + n, live, 0.0)
    weight, first = tl.load(weights + b * count + n, live, 0.0), (y + 0.5).to(tl.int32) % 2
    node_x, node_y = x / spacing, y / spacing
    for k in range(order):
        ahead = _reference(landmarks + b * 3 * order + k, order, share)
        ahead -= tl.load(phases + (b * order + k) * count + n, live, 0.0)
        plane = nodes + (b * order + k) * 2 * rows * columns
        u, _, _ = read(plane, node_x, node_y, rows, columns, rows * 0)
        v, _, _ = read(plane + rows * columns, node_x, node_y, rows, columns, rows * 0)
        x, y = x + ahead * u, y + ahead * v
    x, y = x / cell + 1, y / cell + 1
    live &= (weight != 0) & (x >= 0) & (x < width - 1) & (y >= 0) & (y < height - 1)
    x, y = tl.where(live, x, 0.0), tl.where(live, y, 0.0)
    s, t, corner = x - tl.floor(x), y - tl.floor(y), y.to(tl.int32) * width + x.to(tl.int32)
    for c in range(channels):
        k = tl.where(channels == 4, c // 2, c) - 1
        value = weight * tl.load(phases + (b * order + k) * count + n, live & (k >= 0), 1.0)
        wanted, value = live & ((channels != 4) | (first != c % 2)), value * _FIXED_POINT
        at = images + (image * channels + c) * height * width + corner
        for down in tl.static_range(2):
            for right in tl.static_range(2):
                vote = (value * (s if right else 1 - s) * (t if down else 1 - t)).to(tl.int64)
                tl.atomic_add(at + down * width + right, vote, wanted & (vote != 0), sem="relaxed")


def _images(
    events: tuple[Tensor, ...], size: tuple[int, int], spacing: int, cell: int, reach: float,
    channels: int,
) -> Tensor:  # fmt: skip
    (batch, count), (order, _, *shape) = events[0].shape, events[-1].shape[1:]
    views, canvas = len(contrast.shares_of(reach)), contrast.canvas_for(*size, cell)
    images = events[0].new_empty(batch, views, channels, *canvas, dtype=torch.int64).zero_()
    numbers = (count, views, reach, order, *shape, spacing, cell, channels, *canvas)
    launch(_vote, batch * views * blocks(count), *events, images, *numbers)
    return images


@triton.jit
def _in_view(
    landmarks: tl.tensor, share: tl.tensor, first: tl.tensor, order: tl.tensor, plane: tl.tensor,
    count: tl.tensor, step: tl.tensor, last: tl.tensor, length: tl.tensor, cell: tl.tensor,
    index: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """Along one axis. Its borders have ``count`` nodes, from ``first`` and ``last`` nodes on."""
    before, after = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
    for start in range(0, count, BLOCK):
        along = start + tl.arange(0, BLOCK)
        for end in tl.static_range(2):
            near, far = tl.zeros((BLOCK,), tl.float32), tl.zeros((BLOCK,), tl.float32)
            for k in range(order):
                ahead = tl.load(landmarks + 2 * end * order + k)
                ahead -= _reference(landmarks + k, order, share)
                at = first + 2 * k * plane + along * step
                near -= ahead * tl.load(at, along < count, 0.0)
                far += ahead * tl.load(at + last, along < count, 0.0)
            before, after = tl.maximum(before, near), tl.maximum(after, far)
    low = tl.minimum(tl.max(before), length / 3) / cell + 1
    high = (length - 1 - tl.minimum(tl.max(after), length / 3)) / cell - 2
    return tl.clamp(tl.minimum(index - low, high - index), 0.0, 1.0)


@triton.jit
def _filtered(at: tl.tensor, live: tl.tensor, line: tl.tensor) -> tuple[tl.tensor, ...]:
    """The blurred value of 4x4 cells, and its slopes along x and y."""
    value = tl.zeros((BLOCK,), tl.float32)
    dx, dy = value, value
    for k in range(4):
        p, q = tl.load(at, live, 0).to(tl.float32), tl.load(at + 1, live, 0).to(tl.float32)
        r, s = tl.load(at + 2, live, 0).to(tl.float32), tl.load(at + 3, live, 0).to(tl.float32)
        smooth, weight = p + s + 3 * (q + r), tl.where((k == 1) | (k == 2), 3.0, 1.0)
        value, dx = value + weight * smooth, dx + weight * (r + s - p - q)
        dy, at = dy + tl.where(k < 2, -smooth, smooth), at + line
    return value * (_PER_UNIT / 64), dx * (_PER_UNIT / 32), dy * (_PER_UNIT / 32)


@kernel
def _moments(
    images: tl.tensor, landmarks: tl.tensor, nodes: tl.tensor, out: tl.tensor, views: int,
    reach: float, order: int, rows: int, columns: int, cells: int, cell: int,
    height: int, width: int,
) -> None:  # fmt: skip
    view, index, i, j, inside = locate_pixels(rows * cells, columns * cells)
    b, share = view // views, (view % views - views // 2) * reach
    i, j, down, across = i - cells // 2, j - cells // 2, (height - 1) // cell, (width - 1) // cell
    live = inside & (i >= 0) & (i <= down) & (j >= 0) & (j <= across)
    marks, tiles = landmarks + b * 3 * order, rows * columns
    first = nodes + b * order * 2 * tiles
    seen = _in_view(marks, share, first, order, tiles, rows, columns, columns - 1, width, cell, j)
    last = tiles - columns
    seen *= _in_view(marks, share, first + tiles, order, tiles, columns, 1, last, height, cell, i)
    line, plane, size = across + 4, (down + 4) * (across + 4), tiles * cells * cells
    at = images + view * (1 + order) * plane + (i * line + j)
    to = out + view * (6 + 2 * order) * size + index
    plain, plain_dx, plain_dy = _filtered(at, live, line)
    tl.store(to, seen * plain_dx * plain_dx, inside)
    tl.store(to + size, seen * plain_dx * plain_dy, inside)
    tl.store(to + 2 * size, seen * plain_dy * plain_dy, inside)
    for k in range(order):
        value, dx, dy = _filtered(at + (k + 1) * plane, live, line)
        if k == 0:
            tl.store(to + 3 * size, seen * dx * dx, inside)
            tl.store(to + 4 * size, seen * dx * dy, inside)
            tl.store(to + 5 * size, seen * dy * dy, inside)
        tl.store(to + (6 + 2 * k) * size, seen * (plain * dx - value * plain_dx), inside)
        tl.store(to + (7 + 2 * k) * size, seen * (plain * dy - value * plain_dy), inside)


def tile_sums(
    x: Tensor, y: Tensor, weight: Tensor, phase: Tensor, landmarks: Tensor, nodes: Tensor,
    height: int, width: int, spacing: int, cell: int, reach: float, out: Tensor,
) -> None:  # fmt: skip
    (batch, order, _, rows, columns), cells = nodes.shape, spacing // cell
    events = (x, y, weight, phase, landmarks, nodes)
    images = _images(events, (height, width), spacing, cell, reach, 1 + order)
    views = images.shape[1]
    products = x.new_empty(batch, views, out.shape[1], rows, cells, columns, cells)
    numbers = (views, reach, order, rows, columns, cells, cell, height, width)
    programs = batch * views * blocks(rows * columns * cells * cells)
    launch(_moments, programs, images, landmarks, nodes, products, *numbers)
    torch.sum(products, (1, 4, 6), out=out)


@kernel
def _without_margin(images: tl.tensor, out: tl.tensor, height: int, width: int) -> None:
    plane, index, i, j, live = locate_pixels(height, width)
    at = images + plane * (height + 2) * (width + 2) + ((i + 1) * (width + 2) + j + 1)
    value = tl.load(at, live, 0).to(tl.float32) * _PER_UNIT
    tl.store(out + plane * height * width + index, value, live)


@triton.jit
def _agreement(at: tl.tensor, live: tl.tensor, plane: tl.tensor, line: tl.tensor) -> tl.tensor:
    """The product of the slopes of two planes in a row."""
    own, other = tl.load(at, live, 0.0), tl.load(at + plane, live, 0.0)
    across = (tl.load(at + 1, live, 0.0) - own) * (tl.load(at + plane + 1, live, 0.0) - other)
    down = (tl.load(at + line, live, 0.0) - own) * (tl.load(at + plane + line, live, 0.0) - other)
    return across + down


@kernel
def _forecast(
    images: tl.tensor, out: tl.tensor, rows: int, columns: int, cells: int, height: int, width: int
) -> None:
    b, index, i, j, inside = locate_pixels(rows * cells, columns * cells)
    i, j, plane, size = (
        i - cells // 2,
        j - cells // 2,
        height * width,
        rows * columns * cells * cells,
    )
    live = inside & (i >= 0) & (i < height - 1) & (j >= 0) & (j < width - 1)
    at, to = images + b * 4 * plane + (i * width + j), out + b * 3 * size + index
    missed = _agreement(at + 2 * plane, live, plane, width)
    tl.store(to, (_agreement(at, live, plane, width) - missed) / 2, inside)
    tl.store(to + size, missed, inside)
    tl.store(to + 2 * size, missed * missed, inside)


def forecast_sums(
    x: Tensor, y: Tensor, weight: Tensor, phase: Tensor, landmarks: Tensor, nodes: Tensor,
    height: int, width: int, spacing: int, cell: int, out: Tensor,
) -> None:  # fmt: skip
    (batch, _, rows, columns), cells = out.shape, contrast.FORECAST_CELLS
    votes = _images((x, y, weight, phase, landmarks, nodes), (height, width), spacing, cell, 0.0, 4)
    size = contrast.node_shape(height, width, cell)
    images, blurred = x.new_empty(batch, 4, *size), x.new_empty(batch, 4, *size)
    launch(_without_margin, batch * 4 * blocks(size[0] * size[1]), votes, images, *size)
    blur(images, contrast.FORECAST_BLUR, False, blurred)
    products = x.new_empty(batch, 3, rows, cells, columns, cells)
    programs = batch * blocks(rows * columns * cells * cells)
    launch(_forecast, programs, blurred, products, rows, columns, cells, *size)
    torch.sum(products, (3, 5), out=out)
