"""The centred stencil's normal operator. Neighbours' fluxes are recomputed from cached loads."""

import triton
import triton.language as tl
from torch import Tensor

from evinv._ops.differences.cuda import interior, spans
from evinv._ops.launch import kernel, launch_pixels, locate_pixels


@triton.jit
def _flux(
    at: tl.tensor, row: tl.tensor, area: tl.tensor, width: tl.tensor, mask: tl.tensor
) -> tl.tensor:
    """A row of the information, whose entries lie one plane apart, times the differences."""
    along_x, along_y = spans(at, width, mask)
    return tl.load(row, mask, 0.0) * along_x + tl.load(row + area, mask, 0.0) * along_y


@kernel
def _stencil(
    image: tl.tensor, information: tl.tensor, pull: tl.tensor, shift: tl.tensor,
    smoothing: tl.tensor, out: tl.tensor, partials: tl.tensor, height: int, width: int,
) -> None:  # fmt: skip
    b, index, i, j, live = locate_pixels(height, width)
    area = height * width
    at = image + b * area + index
    for_x = information + 3 * b * area + index
    for_y = for_x + area
    total = _flux(at - 1, for_x - 1, area, width, interior(i, j - 1, height, width))
    total -= _flux(at + 1, for_x + 1, area, width, interior(i, j + 1, height, width))
    total += _flux(at - width, for_y - width, area, width, interior(i - 1, j, height, width))
    total -= _flux(at + width, for_y + width, area, width, interior(i + 1, j, height, width))
    centre = tl.load(at, live, 0.0)
    total = 0.25 * total + tl.load(shift + b) * centre
    if pull is not None:
        total += tl.load(pull + b * area + index, live, 0.0) * centre
    if smoothing is not None:
        sides = tl.load(at - 1, live & (j > 0), centre)
        sides += tl.load(at + 1, live & (j < width - 1), centre)
        sides += tl.load(at - width, live & (i > 0), centre)
        sides += tl.load(at + width, i < height - 1, centre)
        total += tl.load(smoothing + b) * (4 * centre - sides)
    tl.store(out + b * area + index, total, live)
    if partials is not None:
        tl.store(partials + tl.program_id(0), tl.sum(tl.where(live, total * centre, 0.0)))


def stencil(image: Tensor, *others: Tensor | None, partials: Tensor | None = None) -> None:
    """``partials`` receives the parts of the inner product of the image and the result."""
    launch_pixels(_stencil, image, *others, partials)


@kernel
def _slope_products(
    first: tl.tensor, second: tl.tensor, start: tl.tensor, out: tl.tensor, height: int, width: int
) -> None:
    b, index, i, j, live = locate_pixels(height, width)
    area, inner = height * width, interior(i, j, height, width)
    ax, ay = spans(first + b * area + index, width, inner)
    bx, by = spans(second + b * area + index, width, inner)
    xx, xy, yy = 0.25 * ax * bx, 0.25 * (ax * by + ay * bx), 0.25 * ay * by
    at = 3 * b * area + index
    if start is not None:
        xx += tl.load(start + at, live, 0.0)
        xy += tl.load(start + at + area, live, 0.0)
        yy += tl.load(start + at + area + area, live, 0.0)
    tl.store(out + at, xx, live)
    tl.store(out + at + area, xy, live)
    tl.store(out + at + area + area, yy, live)


def slope_products(first: Tensor, *others: Tensor | None) -> None:
    launch_pixels(_slope_products, first, *others)
