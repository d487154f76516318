"""The pointwise half of an ADMM step, and its gradients.

A divergence needs the left and the upper neighbour's result, which each thread computes again:
arithmetic is cheaper than a second launch.
"""

import triton
import triton.language as tl
from torch import Tensor

from evinv._ops.launch import kernel, launch_pixels, locate_pixels
from evinv._ops.splitting import TINY

_TINY = tl.constexpr(TINY)


@triton.jit
def _ascend(
    image: tl.tensor, dual: tl.tensor, rate: tl.tensor, lift: tl.tensor,
    i: tl.tensor, j: tl.tensor, height: tl.tensor, width: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """``dual + rate (grad(image), lift)`` at pixels of one sample, which may lie outside it."""
    index, area = i * width + j, height * width
    inside = (i >= 0) & (i < height) & (j >= 0)
    centre = tl.load(image + index, inside, 0.0)
    along_x = tl.load(image + index + 1, inside & (j < width - 1), centre) - centre
    along_y = tl.load(image + index + width, inside & (i < height - 1), centre) - centre
    return (
        tl.load(dual + index, inside, 0.0) + rate * along_x,
        tl.load(dual + index + area, inside, 0.0) + rate * along_y,
        tl.load(dual + index + area + area, inside, 0.0) + rate * lift,
    )


@triton.jit
def _project(
    image: tl.tensor, dual: tl.tensor, limit: tl.tensor, penalty: tl.tensor, lift: tl.tensor,
    i: tl.tensor, j: tl.tensor, height: tl.tensor, width: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    x, y, z = _ascend(image, dual, penalty, lift, i, j, height, width)
    length = tl.sqrt(x * x + y * y + z * z + _TINY)
    shrink = tl.where(length > limit, limit / length, 1.0)
    return x * shrink, y * shrink, z * shrink


@triton.jit
def _store(
    at: tl.tensor, area: tl.tensor, x: tl.tensor, y: tl.tensor, z: tl.tensor, live: tl.tensor
) -> None:
    tl.store(at, x, live)
    tl.store(at + area, y, live)
    tl.store(at + area + area, z, live)


@triton.jit
def _divergence(
    x: tl.tensor, y: tl.tensor, left: tl.tensor, above: tl.tensor,
    i: tl.tensor, j: tl.tensor, height: tl.tensor, width: tl.tensor,
) -> tl.tensor:  # fmt: skip
    across = tl.where(j < width - 1, x, 0.0) - tl.where(j > 0, left, 0.0)
    return across + tl.where(i < height - 1, y, 0.0) - tl.where(i > 0, above, 0.0)


@kernel
def _step(
    image: tl.tensor, dual: tl.tensor, radius: tl.tensor, penalty: float, lift: float,
    rhs: tl.tensor, product: tl.tensor, force: tl.tensor, momentum: float,
    new_dual: tl.tensor, new_force: tl.tensor, height: int, width: int,
) -> None:  # fmt: skip
    b, index, i, j, live = locate_pixels(height, width)
    area, limit = height * width, tl.load(radius + b)
    image, dual = image + b * area, dual + 3 * b * area
    x, y, z = _project(image, dual, limit, penalty, lift, i, j, height, width)
    _store(new_dual + 3 * b * area + index, area, x, y, z, live)
    if new_force is not None:
        left, _, _ = _project(image, dual, limit, penalty, lift, i, j - 1, height, width)
        _, above, _ = _project(image, dual, limit, penalty, lift, i - 1, j, height, width)
        x = 2 * x - tl.load(dual + index, live, 0.0)
        y = 2 * y - tl.load(dual + index + area, live, 0.0)
        left = 2 * left - tl.load(dual + index - 1, live & (j > 0), 0.0)
        above = 2 * above - tl.load(dual + index + area - width, live, 0.0)
        at = b * area + index
        total = tl.load(rhs + at, live, 0.0) - tl.load(product + at, live, 0.0)
        total += _divergence(x, y, left, above, i, j, height, width)
        tl.store(new_force + at, total + momentum * tl.load(force + at, live, 0.0), live)


@triton.jit
def _project_back(
    image: tl.tensor, dual: tl.tensor, limit: tl.tensor, penalty: tl.tensor, lift: tl.tensor,
    to_new_dual: tl.tensor, to_force: tl.tensor,
    i: tl.tensor, j: tl.tensor, height: tl.tensor, width: tl.tensor,
) -> tuple[tl.tensor, ...]:  # fmt: skip
    """The gradient before the projection, its part along the normal, and x and y after it."""
    x, y, z = _ascend(image, dual, penalty, lift, i, j, height, width)
    u, v, w = _ascend(to_force, to_new_dual, -2.0, 0.0, i, j, height, width)
    length = tl.sqrt(x * x + y * y + z * z + _TINY)
    outward = tl.where(length > limit, (x * u + y * v + z * w) / length, 0.0)
    shrink, radial = tl.where(length > limit, limit / length, 1.0), outward / length
    return (
        shrink * (u - radial * x),
        shrink * (v - radial * y),
        shrink * (w - radial * z),
        outward,
        u,
        v,
    )


@kernel
def _step_back(
    image: tl.tensor, dual: tl.tensor, radius: tl.tensor, penalty: float, lift: float,
    to_new_dual: tl.tensor, to_force: tl.tensor, to_image: tl.tensor, to_dual: tl.tensor,
    to_radius: tl.tensor, height: int, width: int,
) -> None:  # fmt: skip
    b, index, i, j, live = locate_pixels(height, width)
    area, limit = height * width, tl.load(radius + b)
    image, dual = image + b * area, dual + 3 * b * area
    to_force, to_new_dual = to_force + b * area, to_new_dual + 3 * b * area
    x, y, z, outward, u, v = _project_back(
        image, dual, limit, penalty, lift, to_new_dual, to_force, i, j, height, width
    )
    tl.store(to_radius + b * area + index, outward, live)
    # The old dual also enters the force directly.
    direct_x = 0.5 * (tl.load(to_new_dual + index, live, 0.0) - u)
    direct_y = 0.5 * (tl.load(to_new_dual + index + area, live, 0.0) - v)
    _store(to_dual + 3 * b * area + index, area, x + direct_x, y + direct_y, z, live)
    left, _, _, _, _, _ = _project_back(
        image, dual, limit, penalty, lift, to_new_dual, to_force, i, j - 1, height, width
    )
    _, above, _, _, _, _ = _project_back(
        image, dual, limit, penalty, lift, to_new_dual, to_force, i - 1, j, height, width
    )
    divergence = _divergence(x, y, left, above, i, j, height, width)
    tl.store(to_image + b * area + index, -penalty * divergence, live)


def admm_step(image: Tensor, *others: object) -> None:
    launch_pixels(_step, image, *others)


def admm_dual(
    image: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float, new_dual: Tensor
) -> None:
    launch_pixels(_step, image, dual, radius, penalty, lift, None, None, None, 0.0, new_dual, None)


def admm_step_back(image: Tensor, *others: object) -> None:
    launch_pixels(_step_back, image, *others)
