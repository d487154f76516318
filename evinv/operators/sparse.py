"""An operator given by the entries of a sparse matrix."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from evinv._tensors import check_choice, check_shape, full_precision, has_values, is_transformed
from evinv.operators.base import LinearOperator

__all__ = ["SparseOperator"]


class _Product(torch.autograd.Function):
    """torch's own gradient for a sparse matrix passes through a dense one: gigabytes per image."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, vector: Tensor, indices: Tensor, matrix: Tensor, transpose: Tensor
    ) -> Tensor:
        ctx.save_for_backward(values, vector, indices)
        ctx.matrices = (transpose, matrix)
        return matrix @ vector.contiguous()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        values, vector, indices = ctx.saved_tensors
        to_values = upstream[indices[0]] * vector[indices[1]] if ctx.needs_input_grad[0] else None
        return (
            to_values,
            _product(values, upstream, indices.flip(0), ctx.matrices),
            None,
            None,
            None,
        )


def _product(values: Tensor, vector: Tensor, indices: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """By the sparse matrix and its transpose if they serve, or else entry by entry."""
    if matrices and _takes_sparse(vector) and torch._C._has_storage(vector):
        with full_precision(vector):
            return _Product.apply(values, vector, indices, *matrices)
    terms = values * vector[indices[1]]
    return terms.new_zeros(vector.shape).index_add(0, indices[0], terms)


def _takes_sparse(like: Tensor) -> bool:
    """Tracing, ``torch.func``, forward mode and CUDA graphs know no sparse tensors."""
    return has_values(like) and not is_transformed()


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
    _matrix: Tensor | None
    _transpose: Tensor | None

    def __init__(
        self, indices: Tensor, values: Tensor, shape: tuple[int, ...], layout: str = "coo"
    ) -> None:
        super().__init__()
        check_shape("values", values, "nnz")
        check_shape("indices", indices, 2, values.shape[0])
        check_choice("layout", layout, ("coo", "csr"))
        self.shape = tuple(shape)
        self.register_buffer("indices", indices, persistent=False)
        self.register_buffer("values", values, persistent=False)
        if not _takes_sparse(values):
            self._matrix = self._transpose = None
            return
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

    def _multiply(self, image: Tensor, indices: Tensor, *matrices: Tensor | None) -> Tensor:
        check_shape("image", image, *self.shape)
        built = [matrix for matrix in matrices if matrix is not None]
        vector = image.flatten().to(self.values.dtype)
        return _product(self.values, vector, indices, built).view(self.shape)

    def forward(self, image: Tensor) -> Tensor:
        return self._multiply(image, self.indices, self._matrix, self._transpose)

    def adjoint(self, values: Tensor) -> Tensor:
        return self._multiply(values, self.indices.flip(0), self._transpose, self._matrix)
