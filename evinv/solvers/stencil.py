"""The matrix of a cost on the centred gradient."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from evinv._ops.stencil import stencil
from evinv._tensors import check_shape


@dataclass(frozen=True)
class Stencil:
    """:func:`evinv._ops.stencil.stencil` as a linear map whose tensors a solver can see."""

    information: Tensor
    pull: Tensor | None
    shift: Tensor
    smoothing: Tensor | None

    def check(self, image: Tensor) -> None:
        """Raise unless the image fits, since the kernels check no bounds."""
        batch, _, height, width = self.information.shape
        if image.shape != (batch, 1, height, width):
            check_shape("image", image, batch, 1, height, width)

    def __call__(self, image: Tensor) -> Tensor:
        self.check(image)
        return stencil(image, self.information, self.pull, self.shift, self.smoothing)
