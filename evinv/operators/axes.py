"""The gradient as two directional derivatives, so that it has their stencils and layouts."""

import torch
from torch import Tensor

from evinv.operators.base import LinearOperator
from evinv.operators.directional import DirectionalDerivative


class AxisDerivatives(LinearOperator):
    """``(B, 1, H, W)`` images like the given one to ``(B, 2, H, W)`` slopes, x then y."""

    def __init__(self, like: Tensor, stencil: str, layout: str) -> None:
        super().__init__()
        batch, _, height, width = like.shape
        axes = torch.eye(2, dtype=like.dtype, device=like.device).repeat(batch, 1)
        both = DirectionalDerivative(axes[..., None, None].expand(-1, -1, height, width), stencil)
        self.both = both if layout == "stencil" else both.sparse(layout)

    def forward(self, image: Tensor) -> Tensor:
        twice = (-image).expand(-1, 2, -1, -1)
        return self.both(twice.reshape(-1, 1, *image.shape[2:])).reshape(twice.shape)

    def adjoint(self, values: Tensor) -> Tensor:
        each = self.both.adjoint(values.reshape(-1, 1, *values.shape[2:]))
        return -each.reshape(values.shape).sum(1, keepdim=True)
