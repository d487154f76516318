"""The update: the flow's equation adds to the gradient, and one step of HQS corrects the level."""

from __future__ import annotations

import torch
from torch import Tensor

from evinv._ops.pointwise import matrices, planes, pointwise, shares
from evinv._ops.spectral import precondition
from evinv._tensors import constant, symmetric_product
from evinv.imaging.grid import blur
from evinv.operators.gradient import centred_gradient, centred_gradient_adjoint
from evinv.video.config import FilterConfig
from evinv.video.state import Estimate, Gains, GradientInformation


@pointwise(matrices(3), planes(2), planes(2), shares(), planes(), planes(2), 0.5)
def slope_correction(
    matrix: Tensor, vector: Tensor, slopes: Tensor, correcting: Tensor, steepening: Tensor,
    added: Tensor, information: float,
) -> Tensor:  # fmt: skip
    """The misfit of the level's ``slopes`` over the total information, and the denoiser's part."""
    xx, _, yy = matrix.split(1, 1)
    misfit = (vector - symmetric_product(matrix, slopes)) * (correcting / (xx + yy + information))
    return misfit + steepening * slopes + added


@constant
def _majorizer(smoothness: float, coupling: float) -> Tensor:
    return torch.tensor([[1, 1, smoothness, coupling]], dtype=torch.float64, device="cpu")


def update(
    predicted: Estimate,
    observed: GradientInformation,
    gains: Gains,
    config: FilterConfig,
    scale: int,
) -> Estimate:
    """The estimate after a step's events. The grid is ``scale`` times as fine as the sensor."""
    gradient, level = predicted.gradient + observed, predicted.level
    correction = slope_correction(
        gradient.matrix,
        gradient.vector,
        centred_gradient(level),
        gains.correcting,
        gains.steepening,
        gains.slope if scale == 1 else gains.slope / scale,
        config.level_information,
    )
    denoised = torch.lerp(level, blur(level, config.smoothing * scale), gains.smoothing)
    matrix = _majorizer(level, config.smoothness, config.coupling / scale**2)
    level = precondition(
        centred_gradient_adjoint(correction), matrix, denoised + gains.offset, True
    )
    return Estimate(gradient, level - level.mean((2, 3), keepdim=True))
