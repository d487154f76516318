"""What every operator offers to the solvers."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

__all__ = ["LinearOperator"]


class LinearOperator(nn.Module, ABC):
    """A linear map on ``(B, 1, H, W)`` images that treats each sample on its own."""

    @abstractmethod
    def forward(self, image: Tensor) -> Tensor:
        """Apply the map."""

    @abstractmethod
    def adjoint(self, values: Tensor) -> Tensor:
        """Apply its transpose."""
