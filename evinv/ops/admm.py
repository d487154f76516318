"""All the steps of ADMM on the stencil in one call, for when only the last image is wanted.

Its kernels reuse buffers and skip the operators' dispatch, which saves a quarter on a CPU.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from evinv.ops._operator import like_first, operator
from evinv.ops.spectral import precondition
from evinv.ops.splitting import admm_step
from evinv.ops.stencil import stencil


def momentum_at(iteration: int) -> float:
    """It speeds up the modes across the flow, which the events say little about.

    The first steps cover most of the way, and repeating them would overshoot.
    """
    return 0.3 if iteration > 1 else 0.0


def _examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    (split,) = admm_step.examples(draw, batch, height, width)
    for pull, count in ((None, 3), (draw(batch, 1, height, width) / 4, 1)):
        matrix = (draw(batch, 3, height, width) / 4, pull, draw(batch) / 4)
        yield *split[:6], *matrix, draw(batch, 4).abs() + 1, pull is None, count


@operator(like_first, _examples)
def admm_solve(
    image: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float, rhs: Tensor,
    information: Tensor, pull: Tensor | None, shift: Tensor,
    coefficients: Tensor, centred: bool, count: int,
) -> Tensor:  # fmt: skip
    """The image after ``count`` steps, with the stencil's and the preconditioner's arguments."""
    force = rhs
    for iteration in range(count):
        product = stencil.reference(image, information, pull, shift, None)
        dual, force = admm_step.reference(
            image, dual, radius, penalty, lift, rhs, product, force, momentum_at(iteration)
        )
        image = precondition.reference(force, coefficients, image, centred)
    return image
