"""What every prior takes and returns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from evinv._containers import TensorContainer
from evinv._tensors import full_precision, hold, magnitude
from evinv.errors import InputError
from evinv.imaging.display import SHARP
from evinv.solvers import DataTerm, LinearSolve

__all__ = ["Prior", "Solution"]

Callback = Callable[[Tensor], None] | None


@dataclass(frozen=True)
class Solution(TensorContainer):
    """A prior's answer.

    Attributes:
        log_brightness: ``(B, 1, H, W)``.
        solve: The report of the last linear solve, for priors that run one.
        iterates: ``(K, B, 1, H, W)``, detached, if history was requested.
        costs: ``(K, B)``: the objective at each iterate.
    """

    log_brightness: Tensor
    solve: LinearSolve | None = None
    iterates: Tensor | None = None
    costs: Tensor | None = None


class Prior(nn.Module, ABC):
    """Minimises ``data(l) + weight R(l)`` for its own regulariser ``R``.

    Args:
        weight: A number, or a tensor of one value or one per sample. Gradients reach a tensor,
            and an ``nn.Parameter`` is learned with the module. See :attr:`strength`.

    Attributes:
        contrast: How much contrast its images have, beside total variation's. It sets the tone
            curve, and nothing else.
        curve: How that curve follows its images.
    """

    weight: Tensor | float
    contrast = 1.0
    curve = SHARP

    def __init__(self, weight: Tensor | float) -> None:
        super().__init__()
        if not isinstance(weight, Tensor) and not 0 <= weight < math.inf:
            raise InputError(f"the prior's weight must be zero or positive, not {weight}")
        hold(self, "weight", weight)

    @property
    def strength(self) -> Tensor | float:
        """The weight's magnitude, so that one which is learned can cross zero and come back."""
        return magnitude(self.weight)

    @abstractmethod
    def minimize(self, data: DataTerm, initial: Tensor | None, callback: Callback) -> Solution:
        """Run the solver, and pass each iterate to ``callback`` if there is one."""

    def penalty(self, image: Tensor) -> Tensor:
        """``weight R(l)`` for each sample, ``(B,)``. Zero where ``R`` has no formula."""
        return image.new_zeros(len(image))

    def forward(
        self, data: DataTerm, initial: Tensor | None = None, history: bool = False
    ) -> Solution:
        if not history:
            return self.minimize(data, initial, None)
        iterates = [torch.zeros_like(data.rhs) if initial is None else initial.detach()]
        solution = self.minimize(data, initial, lambda x: iterates.append(x.detach()))
        with torch.no_grad(), full_precision(data.rhs):
            costs = torch.stack([data.cost(x) + self.penalty(x) for x in iterates])
        return Solution(solution.log_brightness, solution.solve, torch.stack(iterates), costs)
