"""Central differences and their transpose."""

import triton
import triton.language as tl
from torch import Tensor

from evinv._ops.launch import kernel, launch_pixels, locate_pixels


@triton.jit
def interior(i: tl.tensor, j: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    return (i > 0) & (i < height - 1) & (j > 0) & (j < width - 1)


@triton.jit
def spans(at: tl.tensor, width: tl.tensor, mask: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Twice the central differences along x and y."""
    along_x = tl.load(at + 1, mask, 0.0) - tl.load(at - 1, mask, 0.0)
    return along_x, tl.load(at + width, mask, 0.0) - tl.load(at - width, mask, 0.0)


@kernel
def _gradient(image: tl.tensor, out: tl.tensor, height: int, width: int) -> None:
    b, index, i, j, live = locate_pixels(height, width)
    area = height * width
    along_x, along_y = spans(image + b * area + index, width, interior(i, j, height, width))
    tl.store(out + 2 * b * area + index, 0.5 * along_x, live)
    tl.store(out + (2 * b + 1) * area + index, 0.5 * along_y, live)


@kernel
def _adjoint(out: tl.tensor, field: tl.tensor, height: int, width: int) -> None:
    b, index, i, j, live = locate_pixels(height, width)
    area = height * width
    along_x, along_y = field + 2 * b * area + index, field + (2 * b + 1) * area + index
    total = tl.load(along_x - 1, interior(i, j - 1, height, width), 0.0)
    total -= tl.load(along_x + 1, interior(i, j + 1, height, width), 0.0)
    total += tl.load(along_y - width, interior(i - 1, j, height, width), 0.0)
    total -= tl.load(along_y + width, interior(i + 1, j, height, width), 0.0)
    tl.store(out + b * area + index, 0.5 * total, live)


def centred_gradient(image: Tensor, out: Tensor) -> None:
    launch_pixels(_gradient, image, out)


def centred_gradient_adjoint(field: Tensor, out: Tensor) -> None:
    launch_pixels(_adjoint, out, field)
