"""Moving, turning and fading a belief in one pass. Forward only."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from evinv._tensors import pad_zeros
from evinv.kernels._jit import array, kernel

_MARGIN = 4  # Zeros around the source, wide enough for every tap of a clamped position.


@kernel
def _carry(
    source: np.ndarray, displacement: np.ndarray, variance: np.ndarray, roll: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    batch, _, height, width = out.shape
    zero, one, two, sharp = np.float32(0), np.float32(1), np.float32(2), np.float32(-0.75)
    for b in range(batch):
        cos, sin = np.cos(roll[b]), np.sin(roll[b])
        of_xx, of_xy, of_yy = source[b, 0], source[b, 1], source[b, 2]
        of_x, of_y = source[b, 3], source[b, 4]
        for i in range(height):
            for j in range(width):
                u = min(max(np.float32(j) - displacement[b, 0, i, j], -two), np.float32(width + 1))
                v = min(max(np.float32(i) - displacement[b, 1, i, j], -two), np.float32(height + 1))
                if np.isnan(u + v):
                    u, v = -two, -two
                left, top = np.floor(u), np.floor(v)
                s, t = u - left, v - top
                column, row = int(left) + _MARGIN - 1, int(top) + _MARGIN - 1
                # The cubic convolution weights of torch's bicubic sampler.
                s0, s3 = sharp * s * (one - s) * (one - s), sharp * s * s * (one - s)
                s1 = ((sharp + two) * s - (sharp + two + one)) * s * s + one
                t0, t3 = sharp * t * (one - t) * (one - t), sharp * t * t * (one - t)
                t1 = ((sharp + two) * t - (sharp + two + one)) * t * t + one
                s2, down = one - s0 - s1 - s3, (t0, t1, one - t0 - t1 - t3, t3)
                c0, c1 = np.uintp(column), np.uintp(column + 1)
                c2, c3 = np.uintp(column + 2), np.uintp(column + 3)
                x = y = xx = xy = yy = zero
                for k in range(4):
                    r, w = np.uintp(row + k), down[k]
                    x += w * (
                        s0 * of_x[r, c0] + s1 * of_x[r, c1] + s2 * of_x[r, c2] + s3 * of_x[r, c3]
                    )
                    y += w * (
                        s0 * of_y[r, c0] + s1 * of_y[r, c1] + s2 * of_y[r, c2] + s3 * of_y[r, c3]
                    )
                for k in range(2):
                    r, w = np.uintp(row + 1 + k), t if k else one - t
                    xx += w * (of_xx[r, c1] + s * (of_xx[r, c2] - of_xx[r, c1]))
                    xy += w * (of_xy[r, c1] + s * (of_xy[r, c2] - of_xy[r, c1]))
                    yy += w * (of_yy[r, c1] + s * (of_yy[r, c2] - of_yy[r, c1]))
                turn = sin * (sin * (xx - yy) + two * cos * xy)
                xy = cos * sin * (xx - yy) + (cos * cos - sin * sin) * xy
                xx, yy, x, y = xx - turn, yy + turn, cos * x - sin * y, sin * x + cos * y
                q = variance[b, 0, i, j]
                first, mixed, second = q * xx + one, q * xy, q * yy + one
                inverse = one / (first * second - mixed * mixed)
                out[b, 0, i, j] = (second * xx - mixed * xy) * inverse
                out[b, 1, i, j] = (second * xy - mixed * yy) * inverse
                out[b, 2, i, j] = (first * yy - mixed * xy) * inverse
                out[b, 3, i, j] = (second * x - mixed * y) * inverse
                out[b, 4, i, j] = (first * y - mixed * x) * inverse


def carry(belief: Tensor, displacement: Tensor, variance: Tensor, roll: Tensor) -> Tensor:
    """The twin of :func:`evinv.video.belief.carry`."""
    out = belief.new_empty(belief.shape)
    source = pad_zeros(belief, *(_MARGIN,) * 4)
    _carry(*map(array, (source, displacement, variance, roll, out)))
    return out
