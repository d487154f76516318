"""ADMM (split Bregman) for priors on the length of the image gradient."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from evinv import kernels
from evinv._tensors import full_precision, per_sample
from evinv.errors import InputError
from evinv.operators.gradient import gradient, gradient_adjoint
from evinv.solvers.data import DataTerm

__all__ = ["ADMM"]

# Both speed up the modes across the flow, which the events say little about. Steps stay stable
# down to half the data's curvature.
_MOMENTUM = 0.3
_CURVATURE = 0.6


def dual_step(
    x: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float
) -> tuple[Tensor, Tensor]:
    """Shrinkage and the multiplier's update in one, which amounts to a projection onto a ball.

    Args:
        x: ``(B, 1, H, W)``.
        dual: ``(B, 3, H, W)``: the multipliers of the gradient and of the constant ``lift``.
        radius: The prior's weight, ``(B,)``.

    Returns:
        The new multipliers, and the prior's force on ``x``.
    """
    if kernels.applies(x, dual, radius):
        from evinv.kernels.splitting import dual_step as fused

        return fused(x, dual, radius, penalty, lift)
    moved = torch.add(dual, torch.cat([gradient(x), torch.full_like(x, lift)], 1), alpha=penalty)
    radius = radius.reshape(-1, 1, 1, 1)
    length = (moved.square().sum(1, keepdim=True) + 1e-20).sqrt()
    new_dual = moved * (radius / torch.maximum(length, radius))
    return new_dual, gradient_adjoint(2 * new_dual[:, :2] - dual[:, :2])


class ADMM(nn.Module):
    """Minimises ``data(l) + weight sum(sqrt(|grad l|^2 + lift^2))``.

    The image update is one preconditioned step (Bredies and Sun 2017), not a full solve. The
    iteration count is fixed and there are no inner products, so it never waits for the device,
    and its gradients are exactly those of what it computes.

    Args:
        iterations: How many steps to take.
        penalty: The augmented Lagrangian's weight. It changes the pace, not the minimum.
    """

    def __init__(self, iterations: int = 40, penalty: float = 0.15) -> None:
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
        with full_precision(rhs):
            matrix, step = data.matrix(), data.majorizer(self.penalty, _CURVATURE)
            radius = (rhs.new_zeros(len(rhs), 1, 1, 1) + per_sample(weight, rhs)).flatten()
            dual = rhs.new_zeros(len(rhs), 3, *rhs.shape[2:])
            x = torch.zeros_like(rhs) if initial is None else initial.to(rhs.dtype)
            retreat = None
            for iteration in range(self.iterations):
                dual, force = dual_step(x, dual, radius, self.penalty, lift)
                previous, retreat = retreat, step(force.add_(matrix(x)).sub_(rhs))
                # The first steps cover most of the way, and repeating them would overshoot.
                if previous is not None and iteration > 1:
                    retreat = torch.add(retreat, previous, alpha=_MOMENTUM)
                x = x - retreat
                if callback is not None:
                    callback(x)
        return x
