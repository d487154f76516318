"""The blur as two banded products, down the columns and then along the rows."""

import torch
import triton.language as tl
from torch import Tensor

from evinv._ops.launch import BLOCK, kernel, launch_pixels, locate_pixels
from evinv._ops.smoothing import bands


@kernel
def _banded(
    image: tl.tensor, weights: tl.tensor, out: tl.tensor, taps: int, down: int,
    height: int, width: int,
) -> None:  # fmt: skip
    plane, index, i, j, live = locate_pixels(height, width)
    position, length = tl.where(down != 0, i, j), tl.where(down != 0, height, width)
    stride = tl.where(down != 0, width, 1)
    total = tl.zeros((BLOCK,), tl.float32)
    for k in range(taps):
        shift = k - taps // 2
        inside = live & (position + shift >= 0) & (position + shift < length)
        value = tl.load(image + plane * height * width + (index + shift * stride), inside, 0.0)
        total += value * tl.load(weights + (k * length + position), inside, 0.0)
    tl.store(out + plane * height * width + index, total, live)


def blur(image: Tensor, sigma: float, transposed: bool, out: Tensor) -> None:
    halfway = torch.empty_like(image)
    for dim, source, target in ((2, image, halfway), (3, halfway, out)):
        weights = bands(image, image.shape[dim], sigma, transposed)
        launch_pixels(_banded, source, weights, target, len(weights), int(dim == 2))
