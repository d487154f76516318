"""Preconditioned conjugate gradients, with gradients by implicit differentiation."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from evinv._tensors import at_least_float32, can_inspect, dot, full_precision, has_values
from evinv.errors import InputError

__all__ = ["ConjugateGradient", "LinearSolve", "Status"]

LinearMap = Callable[[Tensor], Tensor]

# Where progress cannot be read (graph capture, tracing) and no count was chosen.
_BLIND_ITERATIONS = 30
# Asking a GPU whether it is done stalls it, so ask only now and then.
_DEVICE_CHECK_INTERVAL = 4


class Status(enum.IntEnum):
    """How a sample's solve ended."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    BREAKDOWN = 2  # The matrix is not positive definite, or something is not finite.


@dataclass(frozen=True)
class LinearSolve:
    """A solution, with ``(B,)`` tensors that say how it went.

    ``residual`` is relative to the right-hand side, both in the preconditioner's norm.
    """

    value: Tensor
    status: Tensor
    iterations: Tensor
    residual: Tensor

    @property
    def converged(self) -> Tensor:
        return self.status == int(Status.CONVERGED)


class _Implicit(torch.autograd.Function):
    """Returns the solution, and sends ``A^-1 upstream`` back into the residual ``b - A x``.

    That one rule reaches every tensor that the matrix or the right-hand side was made from.
    """

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solution: Tensor, solve: LinearMap) -> Tensor:
        ctx.solve = solve
        return solution.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        with full_precision(upstream):
            return ctx.solve(upstream), None, None


class ConjugateGradient(nn.Module):
    """Solves ``A x = b`` for symmetric positive definite ``A``, for each sample on its own.

    The backward pass is one more solve, so its memory does not depend on the iterations.

    Args:
        tolerance: The relative residual at which a sample stops. By default 1e-12 in float64,
            and in float32 1e-5, or what an 8-bit image can show if ``rough``.
        max_iterations: When to give up.
        iterations: Run exactly this many and never wait for the device. Samples that converge
            sooner stand still.

    >>> diagonal = torch.tensor([[1.0, 2.0, 4.0]])
    >>> ConjugateGradient()(lambda x: diagonal * x, torch.ones(1, 3)).value
    tensor([[1.0000, 0.5000, 0.2500]])
    """

    def __init__(
        self,
        tolerance: float | None = None,
        max_iterations: int = 2000,
        *,
        iterations: int | None = None,
        rough: bool = False,
    ) -> None:
        super().__init__()
        if max_iterations < 1 or (iterations is not None and iterations < 1):
            raise InputError("conjugate gradients need at least one iteration")
        self.tolerance, self.max_iterations = tolerance, max_iterations
        self.iterations, self.rough = iterations, rough

    def forward(
        self,
        matrix: LinearMap,
        rhs: Tensor,
        preconditioner: LinearMap | None = None,
        initial: Tensor | None = None,
        callback: Callable[[Tensor], None] | None = None,
    ) -> LinearSolve:
        """Solve.

        Args:
            matrix: Computes ``A x``. Gradients reach whatever it closes over.
            rhs: ``(B, ...)``.
            preconditioner: Approximates ``A^-1``.
            initial: Where to start; zero by default.
            callback: Receives each iterate.
        """
        if rhs.ndim < 2:
            raise InputError(f"rhs must have shape (B, ...), not {tuple(rhs.shape)}")
        rhs = at_least_float32(rhs)
        precondition = preconditioner or (lambda residual: residual)
        with full_precision(rhs):
            with torch.no_grad():
                solve = self._iterate(matrix, rhs, precondition, initial, callback)
            if not torch.is_grad_enabled():
                return solve
            residual = rhs - matrix(solve.value)
        if not residual.requires_grad:
            return solve

        def solve_adjoint(upstream: Tensor) -> Tensor:
            return self._iterate(matrix, upstream, precondition, None, None).value

        return replace(solve, value=_Implicit.apply(residual, solve.value, solve_adjoint))

    def _tolerance(self, dtype: torch.dtype) -> float:
        if self.tolerance is not None:
            return self.tolerance
        if dtype == torch.float64:
            return 1e-12
        return 2e-3 if self.rough else 1e-5

    def _iterate(
        self,
        matrix: LinearMap,
        rhs: Tensor,
        precondition: LinearMap,
        initial: Tensor | None,
        callback: Callable[[Tensor], None] | None,
    ) -> LinearSolve:
        watching = self.iterations is None and has_values(rhs)
        limit = self.iterations or self.max_iterations
        if not watching and self.iterations is None:
            limit = min(limit, _BLIND_ITERATIONS)
        interval = 1 if can_inspect(rhs) else _DEVICE_CHECK_INTERVAL
        precision = torch.finfo(rhs.dtype)

        # At unit scale, the inner products neither overflow nor vanish.
        scale = rhs.abs().amax(tuple(range(1, rhs.ndim)), keepdim=True)
        divisor = scale.masked_fill(scale == 0, 1)
        residual = rhs / divisor
        direction = precondition(residual).clone()
        energy = reference = dot(residual, direction)
        x = torch.zeros_like(residual)
        if initial is not None:
            x = torch.where(scale > 0, initial.to(rhs.dtype) / divisor, x)
            residual = residual - matrix(x)
            direction = precondition(residual).clone()
            energy = dot(residual, direction)
        goal = reference * max(self._tolerance(rhs.dtype), precision.eps**2) ** 2
        active = energy > goal
        counts = torch.zeros_like(energy, dtype=torch.long)

        for iteration in range(limit):
            if watching and iteration % interval == 0 and not active.any():
                break
            product = matrix(direction)
            curvature = dot(direction, product)
            active = active & (curvature > 0)
            step = torch.where(active, energy / curvature, 0)
            x.addcmul_(step, direction)
            residual.addcmul_(step, product, value=-1)
            preconditioned = precondition(residual)
            previous, energy = energy, dot(residual, preconditioned)
            counts += active
            active = active & (energy > goal)
            momentum = torch.where(active, energy / previous, 0)
            direction = torch.addcmul(preconditioned, momentum, direction)
            if callback is not None:
                callback(x * scale)

        converged = energy.abs() <= goal
        status = ~converged * (int(Status.BREAKDOWN) - active.long())
        relative = (energy.abs() / reference.clamp(min=precision.tiny)).sqrt()
        return LinearSolve(x * scale, status.flatten(), counts.flatten(), relative.flatten())
