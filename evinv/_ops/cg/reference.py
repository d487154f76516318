"""An iteration of conjugate gradients: its two halves for any matrix, and many for the stencil.

Vectors are ``(B, ...)``. Each sample's numbers travel in ``progress``, ``(B, 4)``: the residual's
energy ``r'Pr``, the right-hand side's energy, the status and the count of iterations. A sample
whose status is not ``RUNNING`` stands still.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from evinv._ops.registry import like_first, operator
from evinv._ops.spectral import precondition
from evinv._ops.stencil import stencil
from evinv._tensors import constant, dot, is_all

ENERGY, REFERENCE, STATUS, COUNT = range(4)
CONVERGED, RUNNING, BREAKDOWN = range(3)


@constant
def no_progress() -> Tensor:
    """The numbers before the first :func:`cg_turn`, which fills in a reference of zero."""
    return torch.tensor([[torch.inf, 0, RUNNING, -1]], device="cpu")


def _columns(progress: Tensor, like: Tensor) -> tuple[Tensor, ...]:
    return progress.reshape(-1, 4, *[1] * (like.ndim - 1)).unbind(1)


def _progress_example(draw: Callable[..., Tensor], batch: int) -> Tensor:
    progress = draw(batch, 4).abs() + 1
    progress[:, STATUS] = (torch.arange(batch, device=progress.device) + RUNNING) % 3
    return progress


def _descend_examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    x, residual, direction, matrix = draw(4, batch, 1, height, width)
    for sign in (1, -1):
        product = sign * direction * matrix.abs()
        yield x, residual, direction, product, _progress_example(draw, batch)


@operator(
    lambda x, r, d, p, progress: (like_first(x), like_first(x), like_first(progress)),
    _descend_examples,
    differentiable=False,
)
def cg_descend(
    x: Tensor, residual: Tensor, direction: Tensor, product: Tensor, progress: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """``x``, residual and progress at the minimum along a direction, given its matrix product."""
    energy, reference, status, count = _columns(progress, x)
    curvature = dot(direction, product)
    status = torch.where(curvature > 0, status, status + (status == RUNNING))
    step = torch.where(status == RUNNING, energy / curvature, 0)
    progress = torch.stack([energy, reference, status, count], 1).flatten(1)
    return x.addcmul(step, direction), residual.addcmul(step, product, value=-1), progress


def _turn_examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    residual, direction, gain = draw(3, batch, 1, height, width)
    yield residual, residual * gain.abs(), direction, no_progress(gain).expand(batch, 4), 0.1
    for sign, tolerance in ((1, 1e-3), (1, 1e3), (-1, 1e-3)):
        progress = _progress_example(draw, batch)
        yield residual, sign * residual * gain.abs(), direction, progress, tolerance


@operator(
    lambda r, z, d, progress, _: (like_first(r), like_first(progress)),
    _turn_examples,
    differentiable=False,
)
def cg_turn(
    residual: Tensor, preconditioned: Tensor, direction: Tensor, progress: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """The next direction and the progress, given the preconditioned residual."""
    last, reference, status, count = _columns(progress, residual)
    energy, running = dot(residual, preconditioned), status == RUNNING
    reference = torch.where(reference == 0, energy, reference)
    goal = reference * tolerance**2
    ending = (status + 1).masked_fill(energy.abs() <= goal, CONVERGED)
    status = torch.where(running > (energy > goal), ending, status)
    momentum = torch.where(status == RUNNING, energy / last, 0)
    progress = torch.stack([energy, reference, status, count + running], 1).flatten(1)
    return preconditioned.addcmul(momentum, direction), progress


def _iteration_examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    for _, information, pull, shift, smoothing in stencil.examples(draw, batch, height, width):
        information[:, ::2] = information[:, ::2].abs() + information[:, 1:2].abs()
        matrix = (information, *(v if v is None else v.abs() for v in (pull, shift, smoothing)))
        inverse = (draw(batch, 4).abs() + 0.05, pull is None)
        progress = _progress_example(draw, batch)
        progress[:, ENERGY] *= height * width
        yield *draw(3, batch, 1, height, width), progress, *matrix, *inverse, 1e-3, 2


@operator(
    lambda *state: tuple(map(like_first, state[:4])), _iteration_examples, differentiable=False
)
def cg_iterate(
    x: Tensor, residual: Tensor, direction: Tensor, progress: Tensor,
    information: Tensor, pull: Tensor | None, shift: Tensor, smoothing: Tensor | None,
    coefficients: Tensor, centred: bool, tolerance: float, count: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:  # fmt: skip
    """The first four arguments after ``count`` iterations on the preconditioned stencil."""
    for _ in range(count):
        product = stencil.reference(direction, information, pull, shift, smoothing)
        x, residual, progress = cg_descend.reference(x, residual, direction, product, progress)
        solved = precondition.reference(residual, coefficients, None, centred)
        direction, progress = cg_turn.reference(residual, solved, direction, progress, tolerance)
        if is_all(progress[:, STATUS], CONVERGED):
            break
    return x, residual, direction, progress
