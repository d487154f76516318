"""Conjugate gradients' updates. Partial sums in a fixed order make inner products repeat."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from evinv._ops import cg
from evinv._ops.launch import BLOCK, blocks, kernel, launch, locate, new_partials
from evinv._ops.spectral.cuda import folded_index, solve_folded
from evinv._ops.stencil.cuda import stencil

_ENERGY, _REFERENCE = tl.constexpr(cg.ENERGY), tl.constexpr(cg.REFERENCE)
_STATUS, _COUNT = tl.constexpr(cg.STATUS), tl.constexpr(cg.COUNT)
_CONVERGED, _RUNNING = tl.constexpr(cg.CONVERGED), tl.constexpr(cg.RUNNING)
_BREAKDOWN = tl.constexpr(cg.BREAKDOWN)


@kernel
def _partial_dots(first: tl.tensor, second: tl.tensor, out: tl.tensor, length: tl.int64) -> None:
    b, n = locate(length)
    at, live = b * length + n, n < length
    products = tl.load(first + at, live, 0.0) * tl.load(second + at, live, 0.0)
    tl.store(out + tl.program_id(0), tl.sum(products))


@triton.jit
def _total(partials: tl.tensor, b: tl.tensor, parts: tl.tensor) -> tl.tensor:
    index = tl.arange(0, BLOCK)
    return tl.sum(tl.load(partials + b * parts + index, index < parts, 0.0))


@triton.jit
def _folded(n: tl.tensor, length: tl.tensor, width: tl.tensor) -> tl.tensor:
    index = n.to(tl.int32)
    return folded_index(index // width, index % width, length.to(tl.int32) // width, width)


@triton.jit
def _record(
    numbers: tl.tensor, n: tl.tensor, energy: tl.tensor, reference: tl.tensor, status: tl.tensor,
    count: tl.tensor,
) -> None:  # fmt: skip
    """Write a sample's progress, from the program that holds its first elements."""
    value = tl.where(n == _STATUS, status, count)
    value = tl.where(n == _ENERGY, energy, tl.where(n == _REFERENCE, reference, value))
    tl.store(numbers + n, value, n < 4)


@kernel
def _descend(
    partials: tl.tensor, x: tl.tensor, residual: tl.tensor, direction: tl.tensor,
    product: tl.tensor, progress: tl.tensor, new_x: tl.tensor, new_residual: tl.tensor,
    new_progress: tl.tensor, folded: tl.tensor, width: int, parts: int, length: tl.int64,
) -> None:  # fmt: skip
    """``folded``, if given, receives the new residual too, ready for the FFT."""
    b, n = locate(length)
    at, live, numbers = b * length + n, n < length, progress + 4 * b
    curvature = _total(partials, b, parts)
    energy, status = tl.load(numbers + _ENERGY), tl.load(numbers + _STATUS)
    status = tl.where(status == _RUNNING, tl.where(curvature > 0, status, _BREAKDOWN), status)
    step = tl.where(status == _RUNNING, energy, 0.0) / tl.where(status == _RUNNING, curvature, 1.0)
    tl.store(new_x + at, tl.load(x + at, live) + step * tl.load(direction + at, live), live)
    left = tl.load(residual + at, live) - step * tl.load(product + at, live)
    tl.store(new_residual + at, left, live)
    if folded is not None:
        tl.store(folded + b * length + _folded(n, length, width), left, live)
    reference, count = tl.load(numbers + _REFERENCE), tl.load(numbers + _COUNT)
    _record(new_progress + 4 * b, n, energy, reference, status, count)


@kernel
def _turn(
    partials: tl.tensor, preconditioned: tl.tensor, direction: tl.tensor, progress: tl.tensor,
    tolerance: float, new_direction: tl.tensor, new_progress: tl.tensor,
    width: int, parts: int, length: tl.int64,
) -> None:  # fmt: skip
    """With a ``width`` other than 0, the preconditioned residual is a folded image."""
    b, n = locate(length)
    at, live, numbers = b * length + n, n < length, progress + 4 * b
    energy = _total(partials, b, parts)
    reference, status = tl.load(numbers + _REFERENCE), tl.load(numbers + _STATUS)
    reference = tl.where(reference == 0, energy, reference)
    goal, running = reference * tolerance * tolerance, status == _RUNNING
    ending = tl.where(tl.abs(energy) <= goal, _CONVERGED, _BREAKDOWN).to(tl.float32)
    status = tl.where(running, tl.where(energy > goal, status, ending), status)
    last = tl.where(status == _RUNNING, tl.load(numbers + _ENERGY), 1.0)
    momentum = tl.where(status == _RUNNING, energy, 0.0) / last
    source = at
    if width > 0:
        source = b * length + _folded(n, length, width)
    turned = tl.load(preconditioned + source, live) + momentum * tl.load(direction + at, live)
    tl.store(new_direction + at, turned, live)
    count = tl.load(numbers + _COUNT) + running.to(tl.float32)
    _record(new_progress + 4 * b, n, energy, reference, status, count)


def _dots(first: Tensor, second: Tensor) -> Tensor:
    length = first.numel() // len(first)
    partials = new_partials(first, length)
    launch(_partial_dots, partials.numel(), first, second, partials, length)
    return partials


def _update(function: object, partials: Tensor, vector: Tensor, *others: object) -> None:
    """Each program adds up the partial sums for itself, as long as they fit a block."""
    if partials.shape[1] > BLOCK.value:
        partials = partials.sum(1, keepdim=True)
    batch, length = len(vector), vector.numel() // len(vector)
    launch(function, batch * blocks(length), partials, vector, *others, partials.shape[1], length)


def cg_descend(
    x: Tensor, residual: Tensor, direction: Tensor, product: Tensor, *others: Tensor
) -> None:
    _update(_descend, _dots(direction, product), x, residual, direction, product, *others, None, 0)


def cg_turn(residual: Tensor, preconditioned: Tensor, *others: object) -> None:
    _update(_turn, _dots(residual, preconditioned), preconditioned, *others, 0)


def _iteration(
    x: Tensor, residual: Tensor, direction: Tensor, progress: Tensor,
    information: Tensor, pull: Tensor | None, shift: Tensor, smoothing: Tensor | None,
    coefficients: Tensor, centred: bool, tolerance: float,
    new_x: Tensor, new_residual: Tensor, new_direction: Tensor, new_progress: Tensor,
) -> None:  # fmt: skip
    """Six launches and not ten: the inner products and the folding ride on their neighbours."""
    height, width = x.shape[2:]
    product, folded, halfway = map(torch.empty_like, (x, x, progress))
    partials = new_partials(x, height * width)
    stencil(direction, information, pull, shift, smoothing, product, partials=partials)
    _update(
        _descend, partials, x, residual, direction, product, progress,
        new_x, new_residual, halfway, folded, width,
    )  # fmt: skip
    partials = new_partials(x, height * (width // 2 + 1))
    folded = solve_folded(folded, coefficients, centred, partials)
    _update(
        _turn, partials, folded, direction, halfway, tolerance, new_direction, new_progress, width
    )


def cg_iterate(*arguments: Any) -> None:
    state, (*problem, count), outputs = arguments[:4], arguments[4:-4], arguments[-4:]
    buffers = outputs, tuple(map(torch.empty_like, outputs))
    for left in reversed(range(count)):
        _iteration(*state, *problem, *buffers[left % 2])
        state = buffers[left % 2]
