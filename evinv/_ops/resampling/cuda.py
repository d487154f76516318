"""Resampling. A thread takes a pixel through all channels."""

import triton
import triton.language as tl
from torch import Tensor

from evinv._ops.launch import BLOCK, blocks, kernel, launch, locate_pixels
from evinv._ops.sampling.cuda import read


@triton.jit
def _cubic(away: tl.tensor) -> tl.tensor:
    """The cubic convolution weight of torch's bicubic sampler."""
    near = (1.25 * away - 2.25) * away * away + 1
    return tl.where(away <= 1, near, 0.75 * (1 - away) * (away - 2) * (away - 2))


@kernel
def _resample(
    field: tl.tensor, displacement: tl.tensor, out: tl.tensor, channels: int, linear: int,
    own: int, height: int, width: int,
) -> None:  # fmt: skip
    """The displacement has ``own`` values in a plane: one, or one for each pixel."""
    b, index, i, j, live = locate_pixels(height, width)
    at = displacement + b * 2 * own + index % own
    x, y = j - tl.load(at, live, 0.0), i - tl.load(at + own, live, 0.0)
    x = tl.minimum(tl.where(x > -2, x, -2.0), width + 1.0)  # And so is NaN.
    y = tl.minimum(tl.where(y > -2, y, -2.0), height + 1.0)
    left, top = tl.floor(x).to(tl.int32) - 1, tl.floor(y).to(tl.int32) - 1
    for c in range(channels):
        plane = (b * channels + c) * height * width
        value = tl.zeros((BLOCK,), tl.float32)
        if c < linear:
            value, _dx, _dy = read(field + plane, x, y, height, width, height * 0 + 1)
        else:
            for down in range(4):
                row = top + down
                has, weight = (row >= 0) & (row < height), _cubic(tl.abs(y - row))
                for right in tl.static_range(4):
                    column = left + right
                    inside = has & (column >= 0) & (column < width)
                    tap = tl.load(field + plane + (row * width + column), inside, 0.0)
                    value += weight * _cubic(tl.abs(x - column)) * tap
        tl.store(out + plane + index, value, live)


def resample(field: Tensor, displacement: Tensor, linear: int, out: Tensor) -> None:
    batch, channels, height, width = field.shape
    numbers = (channels, linear, displacement.shape[2] * displacement.shape[3], height, width)
    launch(_resample, batch * blocks(height * width), field, displacement, out, *numbers)
