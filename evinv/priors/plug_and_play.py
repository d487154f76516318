"""Any denoiser as a prior, by half-quadratic splitting (HQS)."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from evinv._tensors import full_precision
from evinv.errors import InputError
from evinv.priors.base import Callback, Prior, Solution
from evinv.priors.variation import TotalVariation
from evinv.solvers import ConjugateGradient, DataTerm, LinearSolve

__all__ = ["HalfQuadraticSplitting", "PlugAndPlay"]


class HalfQuadraticSplitting(Prior):
    """Alternates ``l = (H + mu)^-1 (rhs + mu z)`` and ``z = denoise(l)``, from a TV solution.

    Subclasses supply :meth:`coupling` and :meth:`denoise`.

    Args:
        steps: How many times to alternate.
        start: The prior that gives the first ``z``; total variation by default.
        solver: For the quadratic step.
        checkpointing: Recompute the denoiser's activations in the backward pass to save memory.
    """

    def __init__(
        self,
        weight: Tensor | float,
        steps: int,
        start: Prior | None = None,
        solver: ConjugateGradient | None = None,
        checkpointing: bool = False,
    ) -> None:
        super().__init__(weight)
        if steps < 1:
            raise InputError(f"half-quadratic splitting needs at least one step, not {steps}")
        self.steps, self.checkpointing = steps, checkpointing
        self.start = start or TotalVariation()
        self.solver = solver or ConjugateGradient(rough=True)

    def coupling(self, step: int) -> Tensor | float:
        """``mu`` at a step: a number, or one value per sample."""
        raise NotImplementedError

    def denoise(self, image: Tensor, step: int, data: DataTerm) -> Tensor:
        """The denoised ``(B, 1, H, W)`` log brightness at a step."""
        raise NotImplementedError

    @property
    def solves_first(self) -> bool:
        """If not, the start is the first ``l``, and goes straight to the denoiser."""
        return True

    def quadratic_step(self, data: DataTerm, image: Tensor, step: int) -> LinearSolve:
        """The ``l`` that follows a ``z``."""
        with full_precision(image):
            return data.solve(self.solver, shift=self.coupling(step), centre=image, initial=image)

    def minimize(self, data: DataTerm, initial: Tensor | None, callback: Callback) -> Solution:
        return self.refine(data, self.start(data, initial).log_brightness, callback)

    def refine(self, data: DataTerm, image: Tensor, callback: Callback = None) -> Solution:
        """The alternation alone, from a given first ``z``."""
        if callback is not None:
            callback(image)
        solve = None
        for step in range(self.steps):
            if step or self.solves_first:
                solve = self.quadratic_step(data, image, step)
                image = solve.value
            if self.checkpointing and torch.is_grad_enabled():
                image = checkpoint(self.denoise, image, step, data, use_reentrant=False)
            else:
                image = self.denoise(image, step, data)
            image = image.to(data.rhs.dtype)
            if callback is not None:
                callback(image)
        return Solution(image, solve)


class PlugAndPlay(HalfQuadraticSplitting):
    """The paper's learned prior, for a Gaussian denoiser of images in [0, 1].

    The noise level falls geometrically, and ``mu`` rises as ``weight / sigma^2``.

    Args:
        denoiser: Called as ``denoiser(image, sigma)`` with ``(B, 1, H, W)`` and a float.
        weight: Larger trusts the denoiser more and the events less.
        sigmas: The first and the last noise level, as fractions of the image's range.
        steps, start, solver, checkpointing: As for :class:`HalfQuadraticSplitting`.
    """

    def __init__(
        self,
        denoiser: Callable[[Tensor, float], Tensor],
        weight: Tensor | float = 0.3,
        steps: int = 8,
        sigmas: tuple[float, float] = (0.08, 0.02),
        start: Prior | None = None,
        solver: ConjugateGradient | None = None,
        checkpointing: bool = False,
    ) -> None:
        super().__init__(weight, steps, start, solver, checkpointing)
        first, last = sigmas
        if not first >= last > 0:
            raise InputError(f"sigmas must be positive and must not rise, not {sigmas}")
        self.denoiser = denoiser
        self.sigmas = [first * (last / first) ** (k / max(steps - 1, 1)) for k in range(steps)]

    def coupling(self, step: int) -> Tensor | float:
        return self.strength * (self.sigmas[-1] / self.sigmas[step]) ** 2

    def denoise(self, image: Tensor, step: int, data: DataTerm) -> Tensor:
        # Three deviations either side of the mean fill the range that the denoiser knows.
        variance, mean = torch.var_mean(image, (1, 2, 3), keepdim=True)
        span = 6 * (variance + 1e-8).sqrt()
        return (self.denoiser((image - mean) / span + 0.5, self.sigmas[step]) - 0.5) * span + mean
