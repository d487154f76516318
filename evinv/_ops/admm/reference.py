"""Many steps of ADMM on the stencil in one call, forwards or backwards.

Their kernels reuse buffers and skip the operators' dispatch, which saves a quarter on a CPU.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from evinv._ops import spectral, splitting, stencil
from evinv._ops.registry import like_first, operator


class Parts(NamedTuple):
    """What the steps are made of: definitions, or one family's kernels."""

    stencil: Callable[..., Any]
    precondition: Callable[..., Any]
    step: Callable[..., Any]
    dual: Callable[..., Any]
    step_back: Callable[..., Any]
    products: Callable[..., Any]

    @staticmethod
    def of(matrix: ModuleType, inverse: ModuleType, split: ModuleType) -> Parts:
        steps = split.admm_step, split.admm_dual, split.admm_step_back
        return Parts(matrix.stencil, inverse.precondition, *steps, matrix.slope_products)


_PLAIN = Parts._make(part.reference for part in Parts.of(stencil, spectral, splitting))  # type: ignore[attr-defined]


def momentum_at(iteration: int) -> float:
    """It speeds up the modes across the flow, which the events say little about.

    The first steps cover most of the way, and repeating them would overshoot. Once edges have
    settled it can rise, but only for a while: a little more would keep a long run from converging.
    """
    return 0.5 if 20 <= iteration < 40 else 0.3 if iteration > 1 else 0.0


def _examples(
    draw: Callable[..., Tensor], batch: int, height: int, width: int
) -> Iterator[tuple[Any, ...]]:
    (split,) = splitting.admm_step.examples(draw, batch, height, width)
    for pull, count in ((None, 3), (draw(batch, 1, height, width) / 4, 1)):
        matrix = (draw(batch, 3, height, width) / 4, pull, draw(batch) / 4)
        yield *split[:6], *matrix, draw(batch, 4).abs() + 1, pull is None, count


def _steps(
    image: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float, rhs: Tensor,
    matrix: tuple[Any, ...], coefficients: Tensor, centred: bool, force: Tensor, steps: range,
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:  # fmt: skip
    for iteration in steps:
        product = _PLAIN.stencil(image, *matrix, None)
        dual, force = _PLAIN.step(
            image, dual, radius, penalty, lift, rhs, product, force, momentum_at(iteration)
        )
        image = _PLAIN.precondition(force, coefficients, image, centred)
        yield image, dual, force


@operator(like_first, _examples)
def admm_solve(
    image: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float, rhs: Tensor,
    information: Tensor, pull: Tensor | None, shift: Tensor,
    coefficients: Tensor, centred: bool, count: int,
) -> Tensor:  # fmt: skip
    """The image after ``count`` steps, with the stencil's and the preconditioner's arguments."""
    split, matrix = (image, dual, radius, penalty, lift, rhs), (information, pull, shift)
    return deque(_steps(*split, matrix, coefficients, centred, rhs, range(count)), 1)[0][0]


def _trace_examples(draw: Callable[..., Tensor], *sizes: int) -> Iterator[tuple[Any, ...]]:
    for *given, count in _examples(draw, *sizes):
        yield *given, draw(*given[0].shape), 1, count


def _trace_outputs(image: Tensor, dual: Tensor, *others: Any) -> tuple[Tensor, ...]:
    return image.new_empty(others[-1], *image.shape), *map(like_first, (image, dual, image))


@operator(_trace_outputs, _trace_examples, differentiable=False)
def admm_trace(
    image: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float, rhs: Tensor,
    information: Tensor, pull: Tensor | None, shift: Tensor,
    coefficients: Tensor, centred: bool, force: Tensor, first: int, count: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:  # fmt: skip
    """Steps from the ``first`` on: the image before each, and the last image, dual and force."""
    split, matrix = (image, dual, radius, penalty, lift, rhs), (information, pull, shift)
    *earlier, last = _steps(
        *split, matrix, coefficients, centred, force, range(first, first + count)
    )
    return torch.stack([image, *(step[0] for step in earlier)]), *last


def retrace(
    parts: Parts, images: Any, dual: Any, radius: Any, penalty: float, lift: float,
    information: Any, pull: Any, shift: Any, coefficients: Any, centred: bool, first: int,
    to_image: Any, to_dual: Any, to_force: Any, weighted: bool,
) -> tuple[Any, ...]:  # fmt: skip
    """:func:`admm_retrace` from definitions, or from kernels."""
    duals, numbers = [dual], (radius, penalty, lift)
    for image in images[:-1]:
        duals.append(parts.dual(image, duals[-1], *numbers))
    to_rhs = to_radius = products = None
    for taken in reversed(range(len(images))):
        image, carried = images[taken], to_force * momentum_at(first + taken + 1)
        to_force = parts.precondition(to_image, coefficients, carried, centred)
        own, to_dual, outward = parts.step_back(image, duals.pop(), *numbers, to_dual, to_force)
        own += to_image
        own -= parts.stencil(to_force, information, pull, shift, None)
        to_image, products = own, parts.products(image, to_force, products)
        to_rhs = to_force if to_rhs is None else to_rhs + to_force
        to_radius = outward + to_radius if weighted and to_radius is not None else outward
    return to_image, to_dual, to_force, to_rhs, to_radius, products


def _retrace_examples(draw: Callable[..., Tensor], *sizes: int) -> Iterator[tuple[Any, ...]]:
    for image, *split, _, information, pull, shift, weights, centred, count in _examples(
        draw, *sizes
    ):
        upstream = draw(*image.shape), draw(*information.shape), draw(*image.shape)
        matrices = information, pull, shift, weights, centred
        yield draw(count, *image.shape), *split, *matrices, 0, *upstream, True


def _retrace_outputs(images: Tensor, dual: Tensor, *_: Any) -> tuple[Tensor, ...]:
    return tuple(map(like_first, (images[0], dual, images[0], images[0], images[0], dual)))


@operator(_retrace_outputs, _retrace_examples, differentiable=False)
def admm_retrace(
    images: Tensor, dual: Tensor, radius: Tensor, penalty: float, lift: float,
    information: Tensor, pull: Tensor | None, shift: Tensor, coefficients: Tensor, centred: bool,
    first: int, to_image: Tensor, to_dual: Tensor, to_force: Tensor, weighted: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:  # fmt: skip
    """Back through :func:`admm_trace`, whose duals follow from its images and the first of them.

    Returns:
        The gradients of the first image, dual and force; that of the right-hand side; if
        ``weighted``, each pixel's of the radius; and minus that of the information.
    """
    given = images, dual, radius, penalty, lift, information, pull, shift, coefficients, centred
    return retrace(_PLAIN, *given, first, to_image, to_dual, to_force, weighted)
