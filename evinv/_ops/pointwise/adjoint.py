"""The backward pass of a traced program, as another program."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import torch

from evinv._ops.pointwise.program import Planes, Program, Step


def _derivatives(
    name: str, to: Planes, value: Planes, *operands: Planes
) -> Iterator[Planes | None]:
    """The gradient of each operand, from that of the step's ``value``."""
    first, last = operands[0], operands[-1]
    if name in ("add", "sub"):
        yield from (to, to if name == "add" else -to)
    elif name == "mul":
        yield from (to * last, to * first)
    elif name == "div":
        yield from (share := to / last, -share * value)
    elif name == "sqrt":
        yield to / (2 * value)
    elif name == "abs":
        yield torch.where(first < 0, -to, torch.where(first > 0, to, 0))  # type: ignore[call-overload]
    elif name == "where":
        yield from (None, torch.where(first, to, 0), torch.where(first, 0, to))  # type: ignore[call-overload]


@functools.cache
def adjoint(program: Program, wanted: Sequence[int]) -> Program:
    """From the same arguments and the outputs' gradients, those of the ``wanted`` arguments.

    They have a value for every pixel, also where the argument has one for a whole plane.
    """
    steps: dict[Step, int] = {step: place for place, step in enumerate(program.steps)}
    blank, to = Planes(steps, []), dict[int, Planes]()

    def value(step: int) -> Planes:
        return Planes(steps, [step])

    def add(step: int, gradient: Planes) -> None:
        to[step] = to[step] + gradient if step in to else gradient

    for place, result in enumerate(program.results, len(program.signature)):
        for channel, step in enumerate(result):
            add(step, value(blank.record("load", place, channel)))
    for step, (name, *operands) in reversed(list(enumerate(program.steps))):
        if step in to and name not in ("load", "number", "constant"):
            found = _derivatives(name, to[step], value(step), *map(value, operands))
            for operand, gradient in zip(operands, found, strict=False):
                if gradient is not None:
                    add(operand, gradient)
    zero, results = value(blank.record("constant", 0.0)), []
    for place in wanted:
        channels = range((program.signature[place] or (0,))[0])
        results.append(tuple(to.get(steps["load", place, c], zero).channels[0] for c in channels))
    signature = (*program.signature, *((len(result), False) for result in program.results))
    return Program(f"{program.name}_back", signature, (*steps,), (*results,), program.constants)
