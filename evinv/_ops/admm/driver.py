"""ADMM's steps for either family of kernels, without the operators' dispatch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from evinv._ops.admm import Parts, momentum_at

Kernel = Callable[..., Any]


@dataclass(frozen=True)
class Driver:
    """The forward kernels of :mod:`evinv._ops.admm`, from those of their parts."""

    kernels: Parts
    empty_like: Kernel

    def _advance(
        self, problem: Sequence[Any], force: Any, first: int, images: Sequence[Any],
        last_dual: Any, last_force: Any,
    ) -> None:  # fmt: skip
        """One step into each of ``images``. Other buffers are used again every other step.

        ``problem`` holds the leading arguments, which ``admm_solve`` and ``admm_trace`` share.
        """
        image, dual, radius, penalty, lift, rhs, *matrix, coefficients, centred = problem
        product, kernels = self.empty_like(image), self.kernels
        buffers = (last_dual, last_force), (self.empty_like(dual), self.empty_like(force))
        for taken, target in enumerate(images):
            written = buffers[(len(images) - 1 - taken) % 2]
            kernels.stencil(image, *matrix, None, product)
            kernels.step(
                image, dual, radius, penalty, lift, rhs, product, force,
                momentum_at(first + taken), *written,
            )  # fmt: skip
            dual, force = written
            kernels.precondition(force, coefficients, image, centred, target)
            image = target

    def solve(self, *arguments: Any) -> None:
        *problem, count, out = arguments
        dual, rhs, pair = problem[1], problem[5], (out, self.empty_like(out))
        images = [pair[left % 2] for left in reversed(range(count))]
        self._advance(problem, rhs, 0, images, self.empty_like(dual), self.empty_like(rhs))

    def trace(self, *arguments: Any) -> None:
        *problem, force, first, _, images, out, last_dual, last_force = arguments
        images[0] = problem[0]
        self._advance(problem, force, first, [*images[1:], out], last_dual, last_force)
