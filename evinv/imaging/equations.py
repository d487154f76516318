"""What one window's IWE and displacement say at each pixel. These operators are pointwise."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from evinv._ops.pointwise import planes, pointwise, shares
from evinv._tensors import safe_norm, squared_length

_LONGEST_WINDOW = 12.0  # The sensor pixels of travel that one window can claim.


@pointwise(planes(), planes(2), 0.5)
def per_pixel_moved(iwe: Tensor, displacement: Tensor, still: float) -> Tensor:
    """The NIWE, which is 0 up to a squared displacement of ``still``."""
    squared = squared_length(displacement)
    return iwe * torch.where(squared > still, squared.clamp(min=still).rsqrt(), 0.0)


@pointwise(planes(), planes(2), 0.25)
def slope_equations(iwe: Tensor, displacement: Tensor, slow: float) -> tuple[Tensor, Tensor]:
    """The information and the evidence, with half their weight at a squared length of ``slow``."""
    weighted = displacement / (squared_length(displacement) + slow)
    products = [displacement[:, :1] * weighted, displacement[:, 1:] * weighted[:, 1:]]
    return torch.cat(products, 1), -(weighted * iwe)


@pointwise(planes(), planes(2), 0.25, planes(3), planes(2))
def slope_equations_back(
    iwe: Tensor, displacement: Tensor, slow: float, to_information: Tensor, to_evidence: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients of :func:`slope_equations`' IWE and displacement."""
    inverse = 1 / (squared_length(displacement) + slow)
    weighted, (xx, xy, yy) = displacement * inverse, to_information.split(1, 1)
    (x, y), (along_x, along_y) = displacement.split(1, 1), weighted.split(1, 1)
    to_weighted = torch.cat([xx * x, xy * x + yy * y], 1) - to_evidence * iwe
    outward = (to_weighted * weighted).sum(1, keepdim=True)
    direct = torch.cat([xx * along_x + xy * along_y, yy * along_y], 1)
    to_iwe = -(to_evidence * weighted).sum(1, keepdim=True)
    return to_iwe, direct + to_weighted * inverse - 2 * outward * weighted


@slope_equations.backward
def _equations_backward(
    wanted: Sequence[bool], upstream: tuple[Tensor, Tensor], iwe: Tensor, displacement: Tensor,
    slow: float,
) -> Sequence[Tensor | None]:  # fmt: skip
    to_iwe, to_displacement = slope_equations_back(iwe, displacement, slow, *upstream)
    return to_iwe.sum_to_size(iwe.shape), to_displacement.sum_to_size(displacement.shape)


@pointwise(planes(2), 0.01, 2.0)
def travel_certainty(displacement: Tensor, still: float, scale: float) -> Tensor:
    """As for a belief, which knows half of the gradient after much travel."""
    return 1 / ((squared_length(displacement) + still).rsqrt() * (2 * scale) + 2)


def outer(first: Tensor, second: Tensor) -> Tensor:
    """The xx, xy and yy entries of the outer product of two parallel vector fields."""
    return torch.cat([first[:, :1] * second, first[:, 1:] * second[:, 1:]], 1)


@pointwise(planes(), planes(2), shares(), 0.5, 2.0)
def observe(iwe: Tensor, displacement: Tensor, weight: Tensor, slow: float, scale: float) -> Tensor:
    """The belief that one window gives: ``iwe = -displacement . m``, in information form.

    Its planes are those of :class:`evinv.solvers.GradientData`. A displacement of ``slow`` sensor
    pixels has half its weight.
    """
    length = safe_norm(displacement, 1e-6)
    heading = displacement * (weight / scale / (length + slow * scale))
    # A window that claims to have swept far must not outvote all others.
    heading = heading * (_LONGEST_WINDOW * scale / length).clamp(max=1)
    return torch.cat([outer(displacement, heading), heading * -iwe], 1)


def mean_gradient(belief: Tensor, ridge: Tensor | float) -> Tensor:
    """``(A + ridge)^-1 evidence``, ``(B, 2, H, W)``: zero along directions that were never seen."""
    xx, xy, yy, x, y = belief.split(1, 1)
    xx, yy = xx + ridge, yy + ridge
    return torch.cat([yy * x - xy * y, xx * y - xy * x], 1) / (xx * yy - xy * xy)
