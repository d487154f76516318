"""Shrinking and enlarging, with a thread for each pixel of the result."""

import triton.language as tl
from torch import Tensor

from evinv._ops.launch import BLOCK, kernel, launch_pixels, locate_pixels
from evinv._ops.sampling.cuda import read


@kernel
def _shrink(
    out: tl.tensor, image: tl.tensor, factor: int, rows: int, columns: int, height: int, width: int
) -> None:
    plane, index, i, j, live = locate_pixels(height, width)
    down, across = tl.minimum(rows - i * factor, factor), tl.minimum(columns - j * factor, factor)
    corner = image + plane * rows * columns + (i * columns + j) * factor
    total = tl.zeros((BLOCK,), tl.float32)
    for row in range(factor):
        at, has = corner + row * columns, live & (row < down)
        for column in range(factor):
            total += tl.load(at + column, has & (column < across), 0.0)
    tl.store(out + plane * height * width + index, total / tl.where(live, down * across, 1), live)


def shrink(image: Tensor, factor: int, height: int, width: int, out: Tensor) -> None:
    launch_pixels(_shrink, out, image, factor, *image.shape[2:])


@kernel
def _enlarge(
    out: tl.tensor, image: tl.tensor, factor: int, offset: float, rows: int, columns: int,
    height: int, width: int,
) -> None:  # fmt: skip
    plane, index, i, j, live = locate_pixels(height, width)
    x, y = j / factor + offset, i / factor + offset
    value, _, _ = read(image + plane * rows * columns, x, y, rows, columns, rows * 0)
    tl.store(out + plane * height * width + index, value, live)


def enlarge(
    image: Tensor, factor: int, height: int, width: int, corners: bool, out: Tensor
) -> None:
    offset = 0.0 if corners else 0.5 / factor - 0.5
    launch_pixels(_enlarge, out, image, factor, offset, *image.shape[2:])
