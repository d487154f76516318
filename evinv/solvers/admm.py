"""ADMM (split Bregman) for priors on the length of the image gradient."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from evinv._ops.admm import admm_retrace, admm_solve, admm_trace, momentum_at
from evinv._ops.registry import pull_back
from evinv._ops.splitting import admm_step
from evinv._tensors import (
    check_shape,
    each_sample,
    full_precision,
    is_real,
    is_transformed,
    wants_gradient,
)
from evinv.errors import InputError
from evinv.solvers.data import DataTerm
from evinv.solvers.implicit import LinearMap
from evinv.solvers.preconditioner import SpectralPreconditioner
from evinv.solvers.stencil import Stencil

__all__ = ["ADMM"]

# This speeds up the modes across the flow, which the events say little about. Steps stay stable
# down to half the data's curvature.
_CURVATURE = 0.6
# The backward pass recomputes the duals in stretches of this many steps.
_STRETCH = 10


def _zero_dual(x: Tensor) -> Tensor:
    return x.new_zeros(x.shape[0], 3, *x.shape[2:])


@dataclass(frozen=True)
class _Steps:
    matrix: LinearMap
    inverse: LinearMap
    count: int
    penalty: float
    lift: float

    @property
    def operands(self) -> tuple[Any, ...]:
        """The stencil's and the preconditioner's arguments, for the operators of many steps."""
        matrix, inverse = self.matrix, self.inverse
        assert isinstance(matrix, Stencil)
        assert isinstance(inverse, SpectralPreconditioner)
        return matrix.information, matrix.pull, matrix.shift, inverse.coefficients, inverse.centred

    def run(self, x: Tensor, rhs: Tensor, radius: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The image and the dual after each step."""
        dual, force = _zero_dual(x), rhs
        for iteration in range(self.count):
            dual, force = admm_step(
                x, dual, radius, self.penalty, self.lift,
                rhs, self.matrix(x), force, momentum_at(iteration),
            )  # fmt: skip
            if isinstance(self.inverse, SpectralPreconditioner):
                x = self.inverse.forward(force, x)
            else:
                x = x + self.inverse(force)
            yield x, dual


class _Retraced(torch.autograd.Function):
    """The steps on a :class:`Stencil`, with a backward pass that keeps little but their images.

    The duals are three times as large, and follow from the images without a preconditioner.
    """

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, rhs: Tensor, radius: Tensor, information: Tensor, steps: _Steps
    ) -> Tensor:
        start = x if x.requires_grad else None  # For its graph. The stretches hold its values.
        images, duals, dual, force = [], [], _zero_dual(x), rhs
        for first in range(0, steps.count, _STRETCH):
            if first:
                duals.append(dual if steps.lift else dual[:, :2].clone())  # The rest is zero.
            stretch, x, dual, force = admm_trace(
                x, dual, radius, steps.penalty, steps.lift, rhs, *steps.operands,
                force, first, min(_STRETCH, steps.count - first),
            )  # fmt: skip
            images.append(stretch)
        ctx.steps = steps
        ctx.save_for_backward(start, rhs, radius, information, *images, *duals)
        return x

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        start, rhs, radius, information, *kept = ctx.saved_tensors
        steps, wanted = ctx.steps, ctx.needs_input_grad[:4]
        images, duals = kept[: len(kept) // 2 + 1], kept[len(kept) // 2 + 1 :]

        def again(x: Tensor, rhs: Tensor, radius: Tensor, information: Tensor) -> Tensor:
            matrix = replace(steps.matrix, information=information)
            return [x for x, _ in replace(steps, matrix=matrix).run(x, rhs, radius)][-1]

        with full_precision(upstream):
            if torch.is_grad_enabled():  # A second derivative needs the graph of every step.
                x = images[0][0] if start is None else start
                return *pull_back(again, wanted, upstream, x, rhs, radius, information), None
            return *_retrace(steps, wanted, upstream, radius, images, duals), None


def _retrace(
    steps: _Steps, wanted: tuple[bool, ...], to_x: Tensor, radius: Tensor,
    images: list[Tensor], duals: list[Tensor],
) -> tuple[Tensor | None, ...]:  # fmt: skip
    """The gradients of the first image, the right-hand side, the radius and the information."""
    to_dual, to_force, sums = _zero_dual(to_x), torch.zeros_like(to_x), None
    for index in reversed(range(len(images))):
        dual = _zero_dual(to_x)
        if index:
            dual[:, : duals[index - 1].shape[1]] = duals[index - 1]
        to_x, to_dual, to_force, *own = admm_retrace(
            images[index], dual, radius, steps.penalty, steps.lift, *steps.operands,
            index * _STRETCH, to_x, to_dual, to_force, wanted[2],
        )  # fmt: skip
        sums = own if sums is None else [a + b for a, b in zip(own, sums, strict=True)]
    assert sums is not None
    to_rhs, to_radius, products = sums
    return to_x, to_rhs, to_radius.sum((1, 2, 3)) if wanted[2] else None, -products


def _last_image(steps: _Steps, x: Tensor, rhs: Tensor, radius: Tensor) -> Tensor | None:
    """The result by a shortcut that the stencil allows, or None if each step must be recorded."""
    matrix, inverse = steps.matrix, steps.inverse
    if not isinstance(matrix, Stencil) or not isinstance(inverse, SpectralPreconditioner):
        return None
    diagonal = [value for value in (matrix.pull, matrix.shift) if value is not None]
    if is_transformed() or wants_gradient(*diagonal):
        return None
    matrix.check(x)
    if not wants_gradient(x, rhs, radius, matrix.information):
        numbers = (radius, steps.penalty, steps.lift)
        return admm_solve(x, _zero_dual(x), *numbers, rhs, *steps.operands, steps.count)
    return _Retraced.apply(x, rhs, radius, matrix.information, steps) if is_real(x) else None


class ADMM(nn.Module):
    """Minimises ``data(l) + weight sum(sqrt(|grad l|^2 + lift^2))``.

    The image update is one preconditioned step (Bredies and Sun 2017), not a full solve. The
    iteration count is fixed and there are no inner products, so it never waits for the device,
    and its gradients are exactly those of what it computes.

    Args:
        iterations: How many steps to take.
        penalty: The augmented Lagrangian's weight. It changes the pace, not the minimum.
    """

    def __init__(self, iterations: int = 34, penalty: float = 0.15) -> None:
        super().__init__()
        if iterations < 1 or penalty <= 0:
            raise InputError("ADMM needs at least one iteration and a positive penalty")
        self.iterations, self.penalty = iterations, penalty

    def forward(
        self,
        data: DataTerm,
        weight: Tensor | float,
        lift: float = 0.0,
        initial: Tensor | None = None,
        callback: Callable[[Tensor], None] | None = None,
    ) -> Tensor:
        rhs = data.rhs
        if initial is not None:
            check_shape("initial", initial, *rhs.shape)
        with full_precision(rhs):
            matrix, inverse = data.matrix(), data.majorizer(self.penalty, _CURVATURE)
            steps = _Steps(matrix, inverse, self.iterations, self.penalty, lift)
            x = torch.zeros_like(rhs) if initial is None else initial.to(rhs.dtype)
            inputs = (x, rhs, each_sample(weight, rhs).contiguous())
            if callback is None and (image := _last_image(steps, *inputs)) is not None:
                return image
            for x, _ in steps.run(*inputs):
                if callback is not None:
                    callback(x)
        return x
