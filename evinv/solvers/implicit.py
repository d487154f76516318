"""Derivatives of the solution of ``A x = b`` by whatever ``A`` and ``b`` were made from.

With ``S`` the inverse of ``A`` as it stands, the step ``x + S (b - A x)`` leaves a solution as it
is, and makes one more order of its derivatives exact. Two such steps are recorded. The first
matters to second derivatives only, so it sleeps until a derivative is itself being recorded.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from evinv._tensors import full_precision, is_transformed

LinearMap = Callable[[Tensor], Tensor]

_OUTSIDE_VMAP = (
    "conjugate gradients under vmap cannot be differentiated from outside it: "
    "use vmap(grad(f)), or a batch"
)


@dataclass
class _Alarm:
    has_rung: bool = False


@dataclass(frozen=True)
class _Inverse:
    """``S``, in a derivative of some order."""

    solve: LinearMap
    alarm: _Alarm
    is_mapped: bool  # Whether the matrix was made under vmap.
    sleeps: bool = False
    order: int = 0

    def derivative(self, vector: Tensor) -> Tensor:
        if self.order == 2:
            raise NotImplementedError(
                "conjugate gradients can be differentiated twice, and no more. For a product with "
                "the Hessian use vhp, since hvp differentiates three times"
            )
        with full_precision(vector), torch.no_grad():
            value = self.solve(vector.detach()).detach()
        if not torch.is_grad_enabled() and not is_transformed():
            return value
        self.alarm.has_rung = True
        return _Solved.apply(vector, value, replace(self, sleeps=False, order=self.order + 1))


class _Solved(torch.autograd.Function):
    """Returns ``value``, with the derivatives of ``S vector``."""

    @staticmethod
    def forward(vector: Tensor, value: Tensor, inverse: _Inverse | None) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.inverse = inputs[2]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        if ctx.inverse is None:
            raise NotImplementedError(_OUTSIDE_VMAP)
        if upstream is None or (ctx.inverse.sleeps and not ctx.inverse.alarm.has_rung):
            return None, None, None
        return ctx.inverse.derivative(upstream), upstream, None

    @staticmethod
    def jvp(ctx: Any, to_vector: Tensor | None, to_value: Tensor | None, _: None) -> Any:
        if ctx.inverse is None:
            raise NotImplementedError(_OUTSIDE_VMAP)
        if to_vector is None:
            return to_value
        change = ctx.inverse.derivative(to_vector)
        return change if to_value is None else change + to_value

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        vector, value = (
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(inputs[:2], dims, strict=False)
        )
        inverse = inputs[2]
        if inverse is None or inverse.is_mapped:  # Its tensors mean nothing outside the vmap.
            return _Solved.apply(vector, value, None), 0
        return _Solved.apply(vector, value, replace(inverse, solve=torch.vmap(inverse.solve))), 0


class _Compiled(torch.autograd.Function):
    """First derivatives alone, which is all that ``torch.compile`` takes."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solution: Tensor, solve: LinearMap) -> Tensor:
        ctx.solve = solve
        return solution.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return ctx.solve(upstream), None, None


@torch.library.custom_op("evinv::first_order_only", mutates_args=())
def _first_order_only(value: Tensor) -> Tensor:
    """Refuses a second derivative, which a compiled backward pass would silently cut short."""
    return value.clone()


def _refuse_a_graph(ctx: Any, upstream: Tensor) -> Tensor:
    if torch.is_grad_enabled():
        raise NotImplementedError("compiled conjugate gradients have first derivatives only")
    return upstream


_first_order_only.register_fake(lambda value: torch.empty_like(value))
_first_order_only.register_autograd(_refuse_a_graph)


def differentiable(solution: Tensor, matrix: LinearMap, rhs: Tensor, solve: LinearMap) -> Tensor:
    """A detached solution, with its first and second derivatives. Each costs another ``solve``."""
    if torch.compiler.is_compiling():
        return _first_order_only(_Compiled.apply(rhs - matrix(solution), solution, solve))
    levels = [level.key().name for level in torch._C._functorch.get_interpreter_stack() or ()]
    if "Jvp" in levels[:-1]:
        raise NotImplementedError(
            "through conjugate gradients, forward mode must be the innermost transform: "
            "for a Hessian use jacrev(jacrev(f))"
        )
    inverse = _Inverse(solve, _Alarm(), "Vmap" in levels)
    for step in (replace(inverse, sleeps=True), inverse):
        solution = _Solved.apply(rhs - matrix(solution), solution, step)
    return solution
