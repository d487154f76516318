"""A moving camera's flow: one polynomial over the view, which also holds where nothing fires."""

from __future__ import annotations

import torch
from torch import Tensor

from evinv._tensors import constant, pixel_grid, squared_length, symmetric_product

FIT_FEATURES = 5


@constant
def _monomials(height: int, width: int) -> Tensor:
    """``(6, h w)``, up to the second degree."""
    places = pixel_grid((height, width), torch.empty(0, dtype=torch.float64, device="cpu"))
    places = places.flatten(2)[0]
    x, y = (places - places.mean(1, keepdim=True)) * (2 / max(height, width))
    return torch.stack([torch.ones_like(x), x, y, x * x, x * y, y * y])


@constant
def _identity() -> Tensor:
    return torch.eye(12, device="cpu")


def fit_camera(flow: Tensor, information: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """The quadratic field that fits a flow best, and ``FIT_FEATURES`` planes on how well it does.

    Args:
        flow: ``(B, 2, h, w)``.
        information: ``(B, 3, h, w)``: the matrix with which each cell's flow counts.
    """
    basis, size = _monomials(flow, *flow.shape[2:]), flow.shape[2:]
    trace = information[:, :1] + information[:, 2:]
    total = trace.sum((2, 3), keepdim=True) + 1e-6
    information, share = information / total, trace / total
    xx, xy, yy = ((information.flatten(2).unsqueeze(2) * basis) @ basis.T).unbind(1)
    matrix = torch.cat([torch.cat([xx, xy], 2), torch.cat([xy, yy], 2)], 1) + ridge * _identity(
        flow
    )
    pulled = symmetric_product(information, flow).flatten(2) @ basis.T
    coefficients = torch.linalg.solve_ex(matrix, pulled.flatten(1)).result
    fitted = (coefficients.view(-1, 2, 6) @ basis).unflatten(2, size)

    # Whether the cells agree, and whether they lie all around or are one object, far from here.
    away = flow - fitted
    agreement = (share / (1 + 4 * squared_length(away))).sum((2, 3), keepdim=True)
    places = basis[1:3].unflatten(1, size)
    distance = squared_length(places - (share * places).sum((2, 3), keepdim=True))
    spread = (share * distance).sum((2, 3), keepdim=True) + ridge
    whole = torch.cat([4 * agreement - 3, 3 * spread], 1).expand(-1, -1, *size)
    return fitted, torch.cat([(2 * away).tanh(), (1 + distance / spread).log(), whole], 1)
