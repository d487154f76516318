"""An operator given by the entries of a sparse matrix."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from evinv._tensors import check_choice, check_shape, full_precision, has_values, is_transformed
from evinv.operators.base import LinearOperator

__all__ = ["SparseOperator"]


class _Matrix:
    """A fixed sparse tensor that multiplies vectors."""

    def __init__(self, coo: Tensor, layout: str) -> None:
        self.on_host = None
        if layout == "csr":
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                self.tensor = coo.coalesce().to_sparse_csr()
        elif coo.is_cpu:
            # torch's own COO product takes forty times as long there. This shares its memory.
            from scipy.sparse import coo_array

            self.tensor = coo
            self.on_host = coo_array((coo._values().numpy(), coo._indices().numpy()), coo.shape)
        else:
            self.tensor = coo.coalesce()

    def __call__(self, vector: Tensor) -> Tensor:
        if self.on_host is None:
            return self.tensor @ vector.contiguous()
        return torch.from_numpy(self.on_host @ vector.detach().numpy())


class _Product(torch.autograd.Function):
    """torch's own gradient for a sparse matrix passes through a dense one: gigabytes per image."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, vector: Tensor, rows: Tensor, columns: Tensor,
        matrices: Sequence[_Matrix],
    ) -> Tensor:  # fmt: skip
        ctx.save_for_backward(values, vector, rows, columns)
        ctx.matrices = matrices
        return matrices[0](vector)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        values, vector, rows, columns = ctx.saved_tensors
        to_values = upstream[rows] * vector[columns] if ctx.needs_input_grad[0] else None
        to_vector = _product(values, upstream, columns, rows, ctx.matrices[::-1])
        return to_values, to_vector, None, None, None


def _product(
    values: Tensor, vector: Tensor, rows: Tensor, columns: Tensor, matrices: Sequence[_Matrix]
) -> Tensor:
    """By the sparse matrix and its transpose if they serve, or else entry by entry."""
    if matrices and _takes_sparse(vector) and torch._C._has_storage(vector):
        with full_precision(vector):
            return _Product.apply(values, vector, rows, columns, matrices)
    terms = values * vector[columns]
    return terms.new_zeros(vector.shape).index_add(0, rows, terms)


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

    def __init__(
        self, indices: Tensor, values: Tensor, shape: tuple[int, ...], layout: str = "coo"
    ) -> None:
        super().__init__()
        check_shape("values", values, "nnz")
        check_shape("indices", indices, 2, values.shape[0])
        self.shape, self.layout = tuple(shape), check_choice("layout", layout, ("coo", "csr"))
        self.register_buffer("indices", indices, persistent=False)
        self.register_buffer("values", values, persistent=False)
        self._build()

    def _build(self) -> None:
        self._matrices: list[_Matrix] = []
        if _takes_sparse(self.values):
            fixed = self._entries(self.values.detach())
            self._matrices = [_Matrix(each, self.layout) for each in (fixed, fixed.t())]

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        """The matrices follow the buffers to another device or dtype."""
        super()._apply(*arguments, **options)
        self._build()
        return self

    def _entries(self, values: Tensor) -> Tensor:
        side = math.prod(self.shape)
        return torch.sparse_coo_tensor(self.indices, values, (side, side), check_invariants=True)

    def matrix(self) -> Tensor:
        """The coalesced COO tensor."""
        return self._entries(self.values).coalesce()

    def _multiply(self, image: Tensor, order: int) -> Tensor:
        check_shape("image", image, *self.shape)
        vector, (rows, columns) = (
            image.flatten().to(self.values.dtype),
            self.indices.unbind()[::order],
        )
        return _product(self.values, vector, rows, columns, self._matrices[::order]).view(
            self.shape
        )

    def forward(self, image: Tensor) -> Tensor:
        return self._multiply(image, 1)

    def adjoint(self, values: Tensor) -> Tensor:
        return self._multiply(values, -1)
