"""The operator ``D``: minus the derivative of log brightness along the flow."""

import torch
from torch import Tensor

from evinv._tensors import at_least_float32, check_choice, check_shape, pad_zeros, safe_norm
from evinv.errors import InputError
from evinv.operators.base import LinearOperator
from evinv.operators.sparse import SparseOperator

__all__ = ["STENCILS", "DirectionalDerivative"]

Taps = dict[tuple[int, int], Tensor]  # (row offset, column offset): coefficient at each pixel


def _centred(x: Tensor, y: Tensor) -> Taps:
    return {(-1, 0): y / 2, (0, -1): x / 2, (0, 1): -x / 2, (1, 0): -y / 2}


def _sobel(x: Tensor, y: Tensor) -> Taps:
    return {
        (row, column): -(x * column * (2 - abs(row)) + y * row * (2 - abs(column))) / 8
        for row in (-1, 0, 1)
        for column in (-1, 0, 1)
        if row or column
    }


def _two_point(x: Tensor, y: Tensor) -> Taps:
    """``L(p) - L(p + direction)``, with the second point interpolated bilinearly."""
    across, down = ({-1: (-v).relu(), 0: 1 - v.abs(), 1: v.relu()} for v in (x, y))
    taps = {(row, column): -down[row] * across[column] for row in down for column in across}
    taps[0, 0] = taps[0, 0] + 1
    return taps


_BUILDERS = {"centred": _centred, "two_point": _two_point, "sobel": _sobel}
STENCILS = tuple(_BUILDERS)


def flow_direction(flow: Tensor) -> Tensor:
    """Unit vectors along ``(B, 2, H, W)`` flow, and zero where it is zero."""
    length = safe_norm(flow, 1e-7)
    return torch.where(length > 2e-7, flow / length, 0)


class DirectionalDerivative(LinearOperator):
    """``D l = -grad(l) . flow / |flow|`` as a stencil. Border rows and still pixels are zero.

    Args:
        flow: ``(B, 2, H, W)``. Only its direction matters. Gradients reach it.
        stencil: ``centred``, or the paper's ``two_point`` or ``sobel``.

    >>> ramp = torch.arange(3.0).expand(1, 1, 3, 3)
    >>> leftwards = torch.tensor([-5.0, 0.0]).reshape(1, 2, 1, 1).expand(1, 2, 3, 3)
    >>> DirectionalDerivative(leftwards)(ramp)[0, 0, 1]
    tensor([0., 1., 0.])
    """

    coefficients: Tensor

    def __init__(self, flow: Tensor, stencil: str = "centred") -> None:
        super().__init__()
        check_shape("flow", flow, "B", 2, "H", "W")
        if min(flow.shape[2:]) < 3:
            raise InputError(f"the stencil needs 3x3 pixels or more, not {tuple(flow.shape[2:])}")
        self.stencil = check_choice("stencil", stencil, STENCILS)
        self.shape = (flow.shape[0], 1, *flow.shape[2:])
        direction = flow_direction(at_least_float32(flow)[..., 1:-1, 1:-1])
        taps = _BUILDERS[stencil](*direction.split(1, 1))
        self.offsets = tuple(taps)
        self.register_buffer("coefficients", torch.cat(list(taps.values()), 1), persistent=False)

    def _neighbours(self, image: Tensor) -> list[Tensor]:
        """Views of the image that line up with the interior pixels, one for each tap."""
        height, width = image.shape[-2:]
        return [
            image[..., 1 + row : height - 1 + row, 1 + column : width - 1 + column]
            for row, column in self.offsets
        ]

    def forward(self, image: Tensor) -> Tensor:
        check_shape("image", image, *self.shape)
        pairs = zip(self.coefficients.split(1, 1), self._neighbours(image), strict=True)
        total = torch.mul(*next(pairs))
        for coefficient, neighbour in pairs:
            total = torch.addcmul(total, coefficient, neighbour)
        return pad_zeros(total, 1, 1, 1, 1)

    def adjoint(self, values: Tensor) -> Tensor:
        check_shape("values", values, *self.shape)
        shares = (self.coefficients * values[..., 1:-1, 1:-1]).split(1, 1)
        spread = [
            pad_zeros(share, 1 + column, 1 - column, 1 + row, 1 - row)
            for share, (row, column) in zip(shares, self.offsets, strict=True)
        ]
        return sum(spread[1:], spread[0])

    def _entries(self) -> tuple[Tensor, Tensor]:
        """Indices ``(2, nnz)`` and values, sorted by row and then by column."""
        batch, _, height, width = self.shape
        pixels = torch.arange(batch * height * width, device=self.coefficients.device)
        pixels = pixels.reshape(batch, height, width)
        columns = torch.stack(self._neighbours(pixels), -1)
        rows = pixels[:, 1:-1, 1:-1, None].expand_as(columns)
        return torch.stack([rows, columns]).flatten(1), self.coefficients.movedim(1, -1).flatten()

    def sparse(self, layout: str = "coo") -> SparseOperator:
        """The same operator, computed by ``coo`` or ``csr`` matrix products."""
        return SparseOperator(*self._entries(), self.shape, layout)

    def to_coo(self) -> Tensor:
        """The block-diagonal ``(B H W, B H W)`` matrix as a sparse COO tensor."""
        return self.sparse().matrix()

    def to_csr(self) -> Tensor:
        """:meth:`to_coo` in CSR layout."""
        return self.to_coo().to_sparse_csr()
