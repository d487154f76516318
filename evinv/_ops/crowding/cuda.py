"""Counts on a grid with a margin of one pixel. Whole numbers add up alike in any order."""

import triton
import triton.language as tl
from torch import Tensor

from evinv._ops.launch import blocks, kernel, launch
from evinv._ops.sampling.cuda import points


@triton.jit
def _pixel(
    b: tl.tensor, x: tl.tensor, y: tl.tensor, height: tl.tensor, width: tl.tensor
) -> tl.tensor:
    column = tl.minimum(tl.where(x > 0, x + 0.5, 0.0), width - 1.0).to(tl.int32)
    row = tl.minimum(tl.where(y > 0, y + 0.5, 0.0), height - 1.0).to(tl.int32)
    return (b * (height + 2) + row + 1) * (width + 2) + column + 1


@kernel
def _count(
    xs: tl.tensor, ys: tl.tensor, weights: tl.tensor, counts: tl.tensor, count: tl.int64,
    height: int, width: int,
) -> None:  # fmt: skip
    b, n, live, x, y = points(xs, ys, count)
    live &= tl.load(weights + b * count + n, live, 0.0) != 0
    tl.atomic_add(counts + _pixel(b, x, y, height, width), 1.0, live, sem="relaxed")


@kernel
def _gather(
    xs: tl.tensor, ys: tl.tensor, counts: tl.tensor, own: tl.tensor, around: tl.tensor,
    count: tl.int64, height: int, width: int,
) -> None:  # fmt: skip
    b, n, live, x, y = points(xs, ys, count)
    at = counts + _pixel(b, x, y, height, width)
    middle = tl.load(at, live, 0.0)
    others = -middle
    for k in tl.static_range(9):
        others += tl.load(at + ((k // 3 - 1) * (width + 2) + (k % 3 - 1)), live, 0.0)
    tl.store(own + b * count + n, middle, live)
    tl.store(around + b * count + n, others, live)


def crowding(
    x: Tensor, y: Tensor, weight: Tensor, height: int, width: int, own: Tensor, around: Tensor
) -> None:
    batch, count = x.shape
    counts = x.new_empty(batch, height + 2, width + 2).zero_()
    launch(_count, batch * blocks(count), x, y, weight, counts, count, height, width)
    launch(_gather, batch * blocks(count), x, y, counts, own, around, count, height, width)
