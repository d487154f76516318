"""An operator given by the entries of a sparse matrix."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from evinv._tensors import check_choice, check_shape, full_precision
from evinv.operators.base import LinearOperator

__all__ = ["SparseOperator"]


class _Product(torch.autograd.Function):
    """torch's own gradient for a sparse matrix passes through a dense one: gigabytes per image."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, vector: Tensor, indices: Tensor, matrix: Tensor, transpose: Tensor
    ) -> Tensor:
        ctx.save_for_backward(vector, indices)
        ctx.transpose = transpose
        return matrix @ vector

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        vector, (rows, columns) = ctx.saved_tensors
        with full_precision(upstream):
            to_vector = ctx.transpose @ upstream.contiguous()
        return upstream[rows] * vector[columns], to_vector, None, None, None


class SparseOperator(LinearOperator):
    """A square sparse matrix that acts on flattened images, differentiable in its values.

    Args:
        indices: ``(2, nnz)`` rows and columns.
        values: ``(nnz,)``.
        shape: The images' ``(B, 1, H, W)``.
        layout: ``coo`` or ``csr``: how products are computed.
    """

    indices: Tensor
    values: Tensor
    _matrix: Tensor
    _transpose: Tensor

    def __init__(
        self, indices: Tensor, values: Tensor, shape: tuple[int, ...], layout: str = "coo"
    ) -> None:
        super().__init__()
        check_shape("values", values, "nnz")
        check_shape("indices", indices, 2, len(values))
        check_choice("layout", layout, ("coo", "csr"))
        self.shape = tuple(shape)
        self.register_buffer("indices", indices, persistent=False)
        self.register_buffer("values", values, persistent=False)
        fixed = self.matrix().detach()
        for name, matrix in (("_matrix", fixed), ("_transpose", fixed.t().coalesce())):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                stored = matrix.to_sparse_csr() if layout == "csr" else matrix
            self.register_buffer(name, stored, persistent=False)

    def matrix(self) -> Tensor:
        """The coalesced COO tensor."""
        side = math.prod(self.shape)
        with torch.sparse.check_sparse_tensor_invariants():
            return torch.sparse_coo_tensor(self.indices, self.values, (side, side)).coalesce()

    def _multiply(self, image: Tensor, indices: Tensor, *matrices: Tensor) -> Tensor:
        check_shape("image", image, *self.shape)
        with full_precision(image):
            return _Product.apply(self.values, image.flatten(), indices, *matrices).view(self.shape)

    def forward(self, image: Tensor) -> Tensor:
        return self._multiply(image, self.indices, self._matrix, self._transpose)

    def adjoint(self, values: Tensor) -> Tensor:
        return self._multiply(values, self.indices.flip(0), self._transpose, self._matrix)
