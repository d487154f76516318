"""Operators that treat each pixel by itself. Their kernels are written from them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from evinv._ops.pointwise.program import Program, trace
from evinv._ops.registry import Operator
from evinv._tensors import PLAIN

# From `draw(*shape)`, B, H and W, to an example of one argument.
Kind = Callable[[Callable[..., Tensor], int, int, int], Any]


def planes(channels: int = 1) -> Kind:
    """Any values."""
    return lambda draw, batch, *size: draw(batch, channels, *size)


def shares(channels: int = 1) -> Kind:
    """Values between 0 and 1."""
    return lambda draw, batch, *size: draw(batch, channels, *size).sigmoid()


def each(channels: int = 1) -> Kind:
    """Values between 0 and 1, one for a whole plane."""
    return lambda draw, batch, *_: draw(batch, channels, 1, 1).sigmoid()


def matrices(channels: int = 5) -> Kind:
    """The xx, xy and yy of positive definite matrices, and then any values."""

    def example(draw: Callable[..., Tensor], batch: int, *size: int) -> Tensor:
        values = draw(batch, channels, *size)
        values[:, 0:3:2] = values[:, 0:3:2].abs() + values[:, 1:2].abs() + 0.1
        return values

    return example


class _Plan(NamedTuple):
    """For one layout of arguments. Tensors have two strides each: of samples and of channels."""

    program: Program
    shapes: list[tuple[int, ...]]
    strides: tuple[int, ...]
    has_whole_planes: bool


def _is_uniform(shape: tuple[int, ...], strides: tuple[int, ...]) -> bool:
    return bool(shape[2:] == (1, 1) or strides[2:] == (0, 0))


@functools.lru_cache(maxsize=1024)
def _plan(function: Callable[..., Any], layout: tuple[Any, ...]) -> _Plan:
    """``layout`` holds each tensor's shape and strides, and None for a number."""
    tensors = [item for item in layout if item is not None]
    batch = next((shape[0] for shape, _ in tensors if shape[0] != 1), 1)
    height, width = size = next((shape[2:] for shape, _ in tensors if shape[2:] != (1, 1)), (1, 1))
    if any(s[0] not in (1, batch) or s[2:] not in ((1, 1), size) for s, _ in tensors):
        raise RuntimeError(f"{function.__name__} cannot broadcast {[s for s, _ in tensors]}")
    program = trace(function, tuple(v and (int(v[0][1]), _is_uniform(*v)) for v in layout))
    strides = [(steps[0] if shape[0] != 1 else 0, steps[1]) for shape, steps in tensors]
    strides += [(len(result) * height * width, height * width) for result in program.results]
    return _Plan(
        program,
        [(batch, len(result), height, width) for result in program.results],
        tuple(stride for pair in strides for stride in pair),
        all(_is_uniform(shape, steps) or steps[2:] == (width, 1) for shape, steps in tensors),
    )


class Pointwise(Operator):
    """An operator on numbers and ``(B, C, H, W)`` tensors, which may have 1 for B, or for H and W.

    Its definition may use what :class:`Planes` offers. Every output has the
    full size. The constants of modules that it reads are passed to its kernel at each call.
    """

    def __init__(self, reference: Callable[..., Any], kinds: tuple[Kind | float, ...]) -> None:
        def examples(*sizes: Any) -> Iterator[tuple[Any, ...]]:
            yield tuple(kind(*sizes) if callable(kind) else kind for kind in kinds)

        super().__init__(reference, self._outputs, examples, folder="pointwise")

    def _outputs(self, *arguments: Any) -> Any:
        layout = tuple((v.shape, v.stride()) if isinstance(v, Tensor) else None for v in arguments)
        shapes = _plan.__wrapped__(self.reference, layout).shapes  # They may be symbolic.
        outputs = tuple(arguments[0].new_empty(shape) for shape in shapes)
        return outputs if len(outputs) > 1 else outputs[0]

    def run(self, family: str, *arguments: Any) -> Any:
        layout = [(v.shape, v.stride()) if type(v) in PLAIN else None for v in arguments]
        plan = _plan(self.reference, tuple(layout))
        if not plan.has_whole_planes:
            dense = torch.contiguous_format
            copies = (v.clone(memory_format=dense) if type(v) in PLAIN else v for v in arguments)
            return self.run(family, *copies)
        outputs = [arguments[0].new_empty(*shape) for shape in plan.shapes]
        tensors = [v for v in arguments if type(v) in PLAIN] + outputs
        numbers = [
            *map(float, plan.program.numbers([v for v in arguments if type(v) not in PLAIN]))
        ]
        self._kernel(family, "run")(plan.program, tensors, plan.strides, numbers)
        return tuple(outputs) if len(outputs) > 1 else outputs[0]


def pointwise(*kinds: Kind | float) -> Callable[[Callable[..., Any]], Pointwise]:
    """Make a :class:`Pointwise` of a function. ``kinds`` give an example of each argument."""
    return lambda reference: Pointwise(reference, kinds)
