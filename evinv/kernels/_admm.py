"""ADMM's steps for either family of kernels, in buffers that are used again every other step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from evinv.ops.admm import momentum_at

Kernel = Callable[..., Any]


def solver(stencil: Kernel, admm_step: Kernel, precondition: Kernel, empty_like: Kernel) -> Kernel:
    """The kernel of ``admm_solve`` that is made of these."""

    def admm_solve(
        image: Any, dual: Any, radius: Any, penalty: float, lift: float, rhs: Any, information: Any,
        pull: Any, shift: Any, coefficients: Any, centred: bool, count: int, out: Any,
    ) -> None:  # fmt: skip
        force, (product, spare, *forces) = rhs, (empty_like(out) for _ in range(4))
        duals = [empty_like(dual) for _ in range(2)]
        for iteration in range(count):
            turn = (count - 1 - iteration) % 2  # So that the last step writes to `out`.
            stencil(image, information, pull, shift, None, product)
            admm_step(
                image, dual, radius, penalty, lift, rhs, product, force, momentum_at(iteration),
                duals[turn], forces[turn],
            )  # fmt: skip
            dual, force, start, image = duals[turn], forces[turn], image, (out, spare)[turn]
            precondition(force, coefficients, start, centred, image)

    return admm_solve
