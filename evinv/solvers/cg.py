"""Preconditioned conjugate gradients, with gradients by implicit differentiation."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from evinv._containers import TensorContainer
from evinv._ops import cg
from evinv._tensors import (
    at_least_float32,
    check_shape,
    dot,
    full_precision,
    is_all,
    is_capturing,
    is_real,
    is_transformed,
)
from evinv.errors import InputError
from evinv.solvers.implicit import LinearMap, differentiable
from evinv.solvers.preconditioner import SpectralPreconditioner
from evinv.solvers.stencil import Stencil

__all__ = ["ConjugateGradient", "LinearSolve", "Status"]

# Where progress cannot be read (graph capture, tracing) and no count was chosen.
_BLIND_ITERATIONS = 30
# Iterations in the first call of an operator, and in the others. Asking a GPU whether it is done
# stalls it, so ask only between calls. Warm starts end early. A CPU's operator ends by itself.
_ON_DEVICE, _ON_CPU = (2, 4), (16, 16)
# Float32 tolerances, full and then rough: for an image, for one that is differentiated, and for
# its derivative. The second is the tightest, since it decides which pixels the display clips.
_FOR_IMAGE, _FOR_LEARNING, _FOR_DERIVATIVE = (1e-5, 2e-3), (1e-7, 3e-5), (1e-7, 3e-4)


class Status(enum.IntEnum):
    """How a sample's solve ended."""

    CONVERGED = cg.CONVERGED
    MAX_ITERATIONS = cg.RUNNING
    BREAKDOWN = cg.BREAKDOWN  # The matrix is not positive definite, or something is not finite.


@dataclass(frozen=True)
class LinearSolve(TensorContainer):
    """A solution, with ``(B,)`` tensors that say how it went.

    ``residual`` is relative to the right-hand side, both in the preconditioner's norm.
    """

    value: Tensor
    status: Tensor
    iterations: Tensor
    residual: Tensor

    @property
    def converged(self) -> Tensor:
        """``(B,)``: whether each sample reached its tolerance."""
        return self.status == int(Status.CONVERGED)


def _is_running(progress: Tensor) -> bool:
    """Whether any sample is. Under ``vmap``, that is asked of all that it maps over."""
    if not torch._C._are_functorch_transforms_active():
        return any(row[cg.STATUS] == cg.RUNNING for row in progress.tolist())
    running = progress[:, cg.STATUS] == cg.RUNNING
    while torch._C._functorch.is_functorch_wrapped_tensor(running):
        running = torch._C._functorch.get_unwrapped(running)
    return bool(running.any())


def _stretches(limit: int, first: int, later: int) -> Iterator[int]:
    """Counts of iterations that add up to the limit."""
    yield min(first, limit)
    for done in range(first, limit, later):
        yield min(later, limit - done)


def _applied(linear_map: LinearMap, vector: Tensor) -> Tensor:
    result = linear_map(vector)
    if result.shape != vector.shape:
        check_shape("the product of a matrix or preconditioner", result, *vector.shape)
    return result


def _advance(
    matrix: LinearMap, inverse: LinearMap, tolerance: float, count: int,
    x: Tensor, residual: Tensor, direction: Tensor, progress: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:  # fmt: skip
    """The last four arguments after ``count`` iterations."""
    if isinstance(matrix, Stencil) and isinstance(inverse, SpectralPreconditioner):
        matrix.check(direction)
        return cg.cg_iterate(
            x, residual, direction, progress,
            matrix.information, matrix.pull, matrix.shift, matrix.smoothing,
            inverse.coefficients, inverse.centred, tolerance, count,
        )  # fmt: skip
    for _ in range(count):
        product = _applied(matrix, direction)
        x, residual, progress = cg.cg_descend(x, residual, direction, product, progress)
        preconditioned = _applied(inverse, residual)
        direction, progress = cg.cg_turn(residual, preconditioned, direction, progress, tolerance)
        if is_all(progress[:, cg.STATUS], cg.CONVERGED):
            break
    return x, residual, direction, progress


class ConjugateGradient(nn.Module):
    """Solves ``A x = b`` for symmetric positive definite ``A``, for each sample on its own.

    The backward pass is one more solve, so its memory does not depend on the iterations. Second
    derivatives and forward mode are exact too.

    Args:
        tolerance: The relative residual at which a sample stops. By default 1e-12 in float64,
            and in float32 1e-5, or 1e-7 if gradients are wanted.
        max_iterations: When to give up.
        iterations: Run exactly this many and never wait for the device. Samples that converge
            sooner stand still.
        rough: In float32, stop at what an 8-bit image can show, or, if gradients are wanted, at
            what keeps them within 1%.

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
        if initial is not None:
            check_shape("initial", initial, *rhs.shape)
        rhs = at_least_float32(rhs)
        precondition = preconditioner or (lambda residual: residual)
        with full_precision(rhs):
            # Only a product shows whether the matrix closes over something that wants a gradient.
            is_learning = is_transformed() or (
                torch.is_grad_enabled() and (rhs.requires_grad or matrix(rhs).requires_grad)
            )
            tolerance = self._tolerance(rhs.dtype, _FOR_LEARNING if is_learning else _FOR_IMAGE)
            with torch.no_grad():
                solve = self._iterate(matrix, rhs, precondition, tolerance, initial, callback)
            if not is_learning:
                return solve

            def solve_again(other: Tensor) -> Tensor:
                tolerance = self._tolerance(other.dtype, _FOR_DERIVATIVE)
                return self._iterate(matrix, other, precondition, tolerance, None, None).value

            return replace(solve, value=differentiable(solve.value, matrix, rhs, solve_again))

    def _tolerance(self, dtype: torch.dtype, defaults: tuple[float, float]) -> float:
        if self.tolerance is not None:
            return max(self.tolerance, torch.finfo(dtype).eps ** 2)
        if dtype == torch.float64:
            return 1e-12
        return defaults[1] if self.rough else defaults[0]

    def _iterate(
        self,
        matrix: LinearMap,
        rhs: Tensor,
        precondition: LinearMap,
        tolerance: float,
        initial: Tensor | None,
        callback: Callable[[Tensor], None] | None,
    ) -> LinearSolve:
        watching = self.iterations is None and is_real(rhs) and not is_capturing(rhs)
        limit = self.iterations or self.max_iterations
        if not watching and self.iterations is None:
            limit = min(limit, _BLIND_ITERATIONS)
        tiny = torch.finfo(rhs.dtype).tiny

        # At unit scale, the inner products neither overflow nor vanish.
        scale = rhs.detach().abs().amax(tuple(range(1, rhs.ndim)), keepdim=True).clamp(min=tiny)
        residual, progress = rhs.detach() / scale, cg.no_progress(rhs).expand(rhs.shape[0], 4)
        if initial is None:
            x = torch.zeros_like(residual)
        else:
            reference = dot(residual, _applied(precondition, residual)).reshape(-1, 1)
            progress = progress.slice_scatter(reference, 1, cg.REFERENCE, cg.REFERENCE + 1)
            x = torch.where(scale > tiny, initial.detach().to(rhs.dtype) / scale, 0)
            residual = residual - _applied(matrix, x)
        direction = _applied(precondition, residual)
        direction, progress = cg.cg_turn(residual, direction, direction, progress, tolerance)
        counts = _ON_CPU if rhs.is_cpu else _ON_DEVICE
        is_stepwise = callback is not None or (rhs.is_cpu and is_transformed())
        for index, count in enumerate(_stretches(limit, *((1, 1) if is_stepwise else counts))):
            if watching and (index or rhs.is_cpu) and not _is_running(progress):
                break
            x, residual, direction, progress = _advance(
                matrix, precondition, tolerance, count, x, residual, direction, progress
            )
            if callback is not None:
                callback(x * scale)

        energy, reference = progress.detach()[:, : cg.STATUS].unbind(1)
        relative = (energy.abs() / reference.clamp(min=tiny)).sqrt()
        status, iterations = progress[:, cg.STATUS :].long().unbind(1)
        return LinearSolve((x * scale).detach(), status, iterations, relative)
