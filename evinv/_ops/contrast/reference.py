"""Events, warped along paths, and what motion estimation sums over each tile of their image.

The events are ``x``, ``y`` and ``weight``, each ``(B, N)`` and on the sensor, with ``phase`` and
``landmarks`` as in :class:`evinv.motion.packet.Packet`. ``nodes`` is ``(B, order, 2, rows,
columns)``: the paths' coefficients at every ``spacing`` pixels. Images have cells of ``cell``
pixels, which divides the spacing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from evinv._ops.registry import operator
from evinv._ops.sampling import sample, splat
from evinv._ops.smoothing import blur

# Votes are added as integers, whose sum does not depend on the order in which a GPU adds them.
FIXED_POINT = 2.0**32
FORECAST_BLUR = 1.2  # Cells. It also removes the pattern by which the halves interleave.
FORECAST_CELLS = 4  # Along the side of a forecast's tile.


def node_shape(height: int, width: int, spacing: int) -> tuple[int, int]:
    """The rows and columns of nodes that cover a sensor."""
    return (height - 1) // spacing + 2, (width - 1) // spacing + 2


def canvas_for(height: int, width: int, cell: int) -> tuple[int, int]:
    """One cell of margin before the image and two after it hold the 4x4 filters' reach."""
    return (height - 1) // cell + 4, (width - 1) // cell + 4


def shares_of(reach: float) -> tuple[float, ...]:
    """How far each view lies from the reference time towards the start (-1) or the end (1)."""
    return (-reach, 0.0, reach) if reach else (0.0,)


def first_half(y: Tensor) -> Tensor:
    """1 for the events of one half, and 0 for those of the other."""
    # Whole rows, because sensors read a row at once, and its events share their error in time.
    return (y + 0.5).floor() % 2


def along_paths(
    x: Tensor, y: Tensor, phase: Tensor, reference: Tensor, nodes: Tensor, spacing: int
) -> tuple[Tensor, Tensor]:
    """Each event's x and y at the phases ``reference``: ``(B, order)``, or several in a row."""
    paths = sample(nodes.flatten(1, 2), x / spacing, y / spacing, True).unflatten(1, (-1, 2))
    ahead = (reference.reshape(-1, *phase.shape[:2], 1) - phase).unsqueeze(3)
    travel = (ahead * paths).sum(2)
    return (x + travel[:, :, 0]).flatten(0, 1), (y + travel[:, :, 1]).flatten(0, 1)


def _pooled(planes: Tensor, cells: int, shape: tuple[int, ...]) -> Tensor:
    """Sums over tiles of ``cells`` squared, the first of them centred on the corner."""
    below, right = (
        tiles * cells - cells // 2 - length
        for tiles, length in zip(shape, planes.shape[-2:], strict=True)
    )
    padded = pad(planes, (cells // 2, right, cells // 2, below))
    return avg_pool2d(padded, cells, divisor_override=1)


def _in_view(ends: Tensor, nodes: Tensor, size: tuple[int, int], cell: int) -> Tensor:
    """For each cell, 1 where the filters see only points that never leave before the ``ends``."""
    along_x, along_y = (ends[..., None, None, None] * nodes.unsqueeze(1)).sum(2).unbind(2)
    shares = []
    for length, along in zip(size, (along_y, along_x.mT), strict=True):
        # However fast the motion, the middle of the image is kept.
        before = along[:, :, :1].amin((1, 3)).clamp(-length / 3, 0)
        after = along[:, :, -1:].amax((1, 3)).clamp(0, length / 3)
        centres = torch.arange(cell / 2, length + cell / 2 - 0.25, cell, device=nodes.device)
        clearance = torch.minimum(centres + before, (length - 1) - after - centres)
        shares.append((clearance / cell - 1.5).clamp(0, 1))
    return shares[0][:, None, :, None] * shares[1][:, None, None]


def _filter(images: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """A binomial blur along ``dim``, and its derivative, both half-way between cells."""
    p, q, r, s = (images.narrow(dim, first, images.shape[dim] - 3) for first in range(4))
    return (p + s).add_(q + r, alpha=3).div_(8), (r + s).sub_(p).sub_(q).div_(4)


def _moment_images(
    x: Tensor, y: Tensor, weight: Tensor, phase: Tensor, canvas: tuple[int, int]
) -> Tensor:
    """``(B, 1 + order, *canvas)``: events at these cells, plain and weighted by each phase."""
    inside = (x >= 0) & (x < canvas[1] - 1) & (y >= 0) & (y < canvas[0] - 1)
    value, x, y = (weight * inside).unsqueeze(1), x * inside, y * inside
    values = torch.cat([value, value * phase], 1) * FIXED_POINT
    a, b = x.frac(), y.frac()
    corner = y.long() * canvas[1] + x.long()
    corners = torch.stack([corner, corner + 1, corner + canvas[1], corner + canvas[1] + 1], 1)
    shares = torch.stack([(1 - a) * (1 - b), a * (1 - b), (1 - a) * b, a * b], 1)
    votes = (values[:, :, None] * shares[:, None]).flatten(2).long()
    images = votes.new_zeros(*votes.shape[:2], math.prod(canvas))
    images.scatter_add_(2, corners.flatten(1)[:, None].expand_as(votes), votes)
    return images.to(x.dtype).unflatten(2, canvas) / FIXED_POINT


def _events(
    draw: Callable[..., Tensor], sizes: tuple[int, ...], order: int, spacing: int
) -> tuple[Any, ...]:
    """The arguments up to the spacing. Some events have no weight, and some leave the view."""
    batch, height, width = sizes
    count = height * width + 2
    x, y = ((draw(batch, count).abs() % 1 * (length - 1)) for length in (width, height))
    x[:, ::3], y[:, ::2] = x[:, ::3].round(), y[:, ::2].round()
    landmarks = draw(batch, 3, order) / 4 + torch.tensor([[-1.0], [0.0], [1.0]], device="cpu")
    nodes = draw(batch, order, 2, *node_shape(height, width, spacing)) / 2
    weight, phase = draw(batch, count).round() / 2, draw(batch, order, count)
    return x, y, weight, phase, landmarks, nodes, height, width, spacing


def _tile_examples(draw: Callable[..., Tensor], *sizes: int) -> Iterator[tuple[Any, ...]]:
    yield *_events(draw, sizes, 2, 4), 1, 0.7
    yield *_events(draw, sizes, 1, 16), 2, 0.0


def _tile_outputs(*arguments: Any) -> Tensor:
    batch, order, _, rows, columns = arguments[5].shape
    return arguments[5].new_empty(batch, 6 + 2 * order, rows, columns)


@operator(_tile_outputs, _tile_examples, differentiable=False)
def tile_sums(
    x: Tensor, y: Tensor, weight: Tensor, phase: Tensor, landmarks: Tensor, nodes: Tensor,
    height: int, width: int, spacing: int, cell: int, reach: float,
) -> Tensor:  # fmt: skip
    """The sums of :mod:`evinv.motion.tiles` about each node, over the views of :func:`shares_of`.

    The channels are xx, xy and yy of ``grad I0``'s outer product, the same for ``I1``, and the
    slope in x and y for each phase.
    """
    shares = shares_of(reach)
    start, middle, end = landmarks.unbind(1)
    views = [middle.lerp(end if share > 0 else start, abs(share)) for share in shares]
    reference = torch.cat(views)
    x, y = (place / cell + 1 for place in along_paths(x, y, phase, reference, nodes, spacing))
    weight, phase, landmarks, nodes = (
        torch.cat([v] * len(views)) for v in (weight, phase, landmarks, nodes)
    )
    images = _moment_images(x, y, weight, phase, canvas_for(height, width, cell))
    smooth, step = _filter(images, -2)
    value, along_x = _filter(smooth, -1)
    gradient = torch.stack([along_x, _filter(step, -1)[0]], 2)
    dx, dy = gradient[:, :2].unbind(2)
    outer = torch.stack([dx * dx, dx * dy, dy * dy], 2)
    slope = value[:, :1, None] * gradient[:, 1:] - value[:, 1:, None] * gradient[:, :1]
    products = torch.cat([outer.flatten(1, 2), slope.flatten(1, 2)], 1)
    seen = _in_view(landmarks[:, ::2] - reference.unsqueeze(1), nodes, (height, width), cell)
    sums = _pooled(products * seen, spacing // cell, nodes.shape[3:])
    return sums.unflatten(0, (len(views), -1)).sum(0)


def half_products(
    x: Tensor, y: Tensor, weight: Tensor, first: Tensor, time: Tensor, size: tuple[int, int]
) -> tuple[Tensor, Tensor]:
    """What the two halves foretell of each other and what they miss, in each cell.

    Args:
        x, y: The warped events, in cells of an image of ``size``.
        first: :func:`first_half` of the events.
    """
    halves = torch.stack([weight * first, weight * (1 - first)], 1)
    votes = torch.cat([halves, halves * time.unsqueeze(1)], 1)
    images = blur(splat(x, y, votes, *size, False), FORECAST_BLUR, False)
    across, down = images[..., :-1, :].diff(dim=3), images[..., :-1].diff(dim=2)
    products = torch.addcmul(across[:, ::2] * across[:, 1::2], down[:, ::2], down[:, 1::2])
    summed, missed = products.split(1, 1)
    return (summed - missed) / 2, missed


def _forecast_examples(draw: Callable[..., Tensor], *sizes: int) -> Iterator[tuple[Any, ...]]:
    yield *_events(draw, sizes, 2, 4), 1
    yield *_events(draw, sizes, 1, 16), 2


def _forecast_outputs(x: Tensor, *arguments: Any) -> Tensor:
    height, width, _, cell = arguments[5:]
    return x.new_empty(x.shape[0], 3, *node_shape(height, width, FORECAST_CELLS * cell))


@operator(_forecast_outputs, _forecast_examples, differentiable=False)
def forecast_sums(
    x: Tensor, y: Tensor, weight: Tensor, phase: Tensor, landmarks: Tensor, nodes: Tensor,
    height: int, width: int, spacing: int, cell: int,
) -> Tensor:  # fmt: skip
    """Both :func:`half_products`, and the second's square, over tiles of ``FORECAST_CELLS``."""
    moved_x, moved_y = along_paths(x, y, phase, landmarks[:, 1], nodes, spacing)
    size = node_shape(height, width, cell)
    foretold, missed = half_products(
        moved_x / cell, moved_y / cell, weight, first_half(y), phase[:, 0], size
    )
    planes = torch.cat([foretold, missed, missed.square()], 1)
    return _pooled(planes, FORECAST_CELLS, node_shape(height, width, FORECAST_CELLS * cell))
