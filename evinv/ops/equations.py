"""What one window's IWE and displacement say at each pixel. These operators are pointwise."""

from __future__ import annotations

import torch
from torch import Tensor

from evinv._tensors import squared_length
from evinv.ops._pointwise import planes, pointwise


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


@pointwise(planes(2), 0.01, 2.0)
def travel_certainty(displacement: Tensor, still: float, scale: float) -> Tensor:
    """As for a belief, which knows half of the gradient after much travel."""
    return 1 / ((squared_length(displacement) + still).rsqrt() * (2 * scale) + 2)
