"""Preconditioned conjugate gradients, with gradients by implicit differentiation."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from evinv import kernels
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
    def forward(residual: Tensor, solution: Tensor, solve: LinearMap) -> Tensor:
        return solution.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.solve = inputs[2]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        with full_precision(upstream):
            return ctx.solve(upstream), None, None


class Steps:
    """The two halves of an iteration, in place. Samples that are not active stand still."""

    def __init__(self, vectors: tuple[Tensor, ...], numbers: tuple[Tensor, ...]) -> None:
        self.x, self.residual, self.direction = vectors
        self.energy, self.goal, self.active, self.counts = numbers

    def descend(self, product: Tensor) -> None:
        """Go to the minimum along the direction, given the matrix's product with it."""
        curvature = dot(self.direction, product)
        self.active &= curvature > 0
        step = torch.where(self.active, self.energy / curvature, 0)
        self.x.addcmul_(step, self.direction)
        self.residual.addcmul_(step, product, value=-1)

    def turn(self, preconditioned: Tensor) -> None:
        """Choose the next direction, given the preconditioned residual."""
        energy = dot(self.residual, preconditioned)
        self.counts += self.active
        self.active &= energy > self.goal
        self.direction.mul_(torch.where(self.active, energy / self.energy, 0)).add_(preconditioned)
        self.energy.copy_(energy)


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
        residual = (rhs / divisor).contiguous()
        preconditioned = precondition(residual)
        reference = dot(residual, preconditioned)
        x, energy = torch.zeros_like(residual), reference.clone()
        if initial is not None:
            x = torch.where(scale > 0, initial.to(rhs.dtype) / divisor, x).contiguous()
            residual -= matrix(x)
            preconditioned = precondition(residual)
            energy = dot(residual, preconditioned)
        direction = preconditioned.clone(memory_format=torch.contiguous_format)
        goal = reference * max(self._tolerance(rhs.dtype), precision.eps**2) ** 2
        active, counts = energy > goal, torch.zeros_like(energy, dtype=torch.long)

        make_steps: Any = Steps
        if kernels.applies(rhs, direction):
            from evinv.kernels.cg import FusedSteps

            make_steps = FusedSteps
        steps = make_steps((x, residual, direction), (energy, goal, active, counts))
        for iteration in range(limit):
            if watching and iteration % interval == 0 and not steps.active.any():
                break
            steps.descend(matrix(direction))
            steps.turn(precondition(residual))
            if callback is not None:
                callback(x * scale)

        converged = energy.abs() <= goal
        status = ~converged * (int(Status.BREAKDOWN) - active.long())
        relative = (energy.abs() / reference.clamp(min=precision.tiny)).sqrt()
        return LinearSolve(x * scale, status.flatten(), counts.flatten(), relative.flatten())
