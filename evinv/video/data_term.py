"""From the filter's estimate to the cost that a prior minimises for a frame."""

from __future__ import annotations

import torch
from torch import Tensor

from evinv._ops.pointwise import each, matrices, planes, pointwise
from evinv.operators.gradient import centred_gradient
from evinv.pipelines.image import Reconstructor
from evinv.solvers import GradientData
from evinv.video.config import FilterConfig
from evinv.video.state import Estimate


@pointwise(matrices(3))
def certainty(matrix: Tensor) -> Tensor:
    """The share of the doubt about the gradient that is removed. A pixel of travel halves it."""
    xx, xy, yy = matrix.split(1, 1)
    xx, yy = xx + 1, yy + 1
    return 1 - (xx + yy) / (2 * (xx * yy - xy * xy))


@pointwise(matrices(3), planes(2), planes(2), each(), 0.5)
def with_level(
    matrix: Tensor, vector: Tensor, slopes: Tensor, unit: Tensor, information: float
) -> tuple[Tensor, Tensor]:
    """Both measurements of the gradient, with each pixel's total weight brought to 1."""
    xx, xy, yy = matrix.split(1, 1)
    xx, yy = xx + information, yy + information
    share = 1 / (xx + yy)
    return torch.cat([xx, xy, yy], 1) * share, (vector + information * slopes) * (share * unit)


def data_term(
    image: Estimate, unit: Tensor, model: Reconstructor, config: FilterConfig
) -> GradientData:
    """The cost on log brightness, of which a threshold is ``(B, 1, 1, 1)`` ``unit``."""
    gradient, slopes = image.gradient, centred_gradient(image.level)
    matrix, vector = with_level(
        gradient.matrix, gradient.vector, slopes, unit, config.frame_information
    )
    data = GradientData(matrix, vector, 1.0, model.scale, model.differences)
    data.certainty = certainty(gradient.matrix)
    return data.pulled(config.level_weight / model.scale**2, image.level * unit)
