"""A function of each pixel's channels, traced into steps from which its kernels are written."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import FunctionType, ModuleType
from typing import Any

import torch

# An operation and its operands, which are earlier steps. Three take other things: `constant` its
# value, `number` an argument's position, and `load` that and a channel.
Step = tuple[Any, ...]
# For each argument: None for a number, or else its channels and whether it is one value per plane.
Signature = tuple[tuple[int, bool] | None, ...]


@dataclass(frozen=True, eq=False)
class Program:
    """Straight-line code. ``results`` holds the steps that are each output's channels.

    ``constants`` are the module-level numbers that the definition reads, each as its module's
    variables and its name. They follow the arguments in the signature.
    """

    name: str
    signature: Signature
    steps: tuple[Step, ...]
    results: tuple[tuple[int, ...], ...]
    constants: tuple[tuple[dict[str, Any], str], ...] = field(repr=False)

    def numbers(self, given: Sequence[float]) -> list[float]:
        """The numbers among the arguments, and the constants as they are now."""
        return [*given, *[variables[name] for variables, name in self.constants]]


def _binary(name: str, swapped: bool = False) -> Callable[..., Planes]:
    return lambda own, other: own.apply(name, *((other, own) if swapped else (own, other)))


class Planes:
    """Stands for a ``(B, C, H, W)`` tensor, with those of its methods that stay within a pixel."""

    def __init__(self, steps: dict[Step, int], channels: Sequence[int]) -> None:
        self.steps, self.channels = steps, list(channels)

    def record(self, *step: Any) -> int:
        return self.steps.setdefault(step, len(self.steps))

    def apply(self, name: str, *operands: Planes | float) -> Planes:
        rows = [
            v.channels if isinstance(v, Planes) else [self.record("constant", float(v))]
            for v in operands
        ]
        count = max(map(len, rows))
        columns = zip(*(row * count if len(row) == 1 else row for row in rows), strict=True)
        return Planes(self.steps, [self.record(name, *column) for column in columns])

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", True)
    __lt__, __gt__ = _binary("less"), _binary("less", True)

    def __neg__(self) -> Planes:
        return self * -1

    def __pow__(self, power: int) -> Planes:
        return functools.reduce(operator.mul, [self] * power)

    def __getitem__(self, index: tuple[slice, slice]) -> Planes:
        return Planes(self.steps, self.channels[index[1]])

    def split(self, size: int, dim: int) -> list[Planes]:
        return [self[:, first : first + size] for first in range(0, len(self.channels), size)]

    def sum(self, dim: int, keepdim: bool) -> Planes:
        return functools.reduce(operator.add, self.split(1, dim))

    def square(self) -> Planes:
        return self * self

    def sqrt(self) -> Planes:
        return self.apply("sqrt", self)

    def rsqrt(self) -> Planes:
        return 1 / self.sqrt()

    def abs(self) -> Planes:
        return self.apply("abs", self)

    def relu(self) -> Planes:
        return self.clamp(min=0)

    def clamp(self, min: Any = None, max: Any = None) -> Planes:
        """NaN passes through, as in torch."""
        raised = self if min is None else self.apply("where", self < min, min, self)
        return raised if max is None else self.apply("where", raised > max, max, raised)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, given: Any, named: Any = None) -> Planes:
        return _FUNCTIONS[function](*given, **named or {})


_FUNCTIONS: dict[Any, Callable[..., Planes]] = {
    torch.cat: lambda parts, dim: Planes(parts[0].steps, [c for v in parts for c in v.channels]),
    torch.where: lambda mask, *choices: mask.apply("where", mask, *choices),
    torch.addcmul: lambda start, first, second: start + first * second,
    torch.lerp: lambda start, end, share: start + share * (end - start),
    torch.maximum: lambda first, second: first.clamp(min=second),
}


class _Globals(dict[str, Any]):
    """A module's variables as a traced function sees them, with each number an argument."""

    def __init__(self, variables: dict[str, Any], argument: Callable[..., Planes]) -> None:
        self.variables, self.argument = variables, argument

    def __missing__(self, name: str) -> Any:
        value = self.variables[name]
        if isinstance(value, int | float):
            return self.argument(self.variables, name)
        if isinstance(value, ModuleType) and value.__name__.startswith("evinv."):
            return _Globals(vars(value), self.argument)
        value = getattr(value, "reference", value)  # Another operator joins this one's pass.
        return self.reading(value) if isinstance(value, FunctionType) else value

    __getattr__ = dict.__getitem__

    def reading(self, function: Any) -> Callable[..., Any]:
        """The function, reading its own module in this way."""
        scope = _Globals(function.__globals__, self.argument)
        return FunctionType(
            function.__code__, scope, None, function.__defaults__, function.__closure__
        )


@functools.cache
def trace(function: Callable[..., Any], signature: Signature) -> Program:
    """No constant of a module is compiled in, so that changing one changes the kernel's result."""
    blank, constants = Planes({}, []), dict[tuple[int, str], tuple[dict[str, Any], str]]()

    def argument(variables: dict[str, Any], name: str) -> Planes:
        constants[id(variables), name] = variables, name
        place = len(signature) + list(constants).index((id(variables), name))
        return Planes(blank.steps, [blank.record("number", place)])

    given = [
        [blank.record("number", place)]
        if kind is None
        else [blank.record("load", place, channel) for channel in range(kind[0])]
        for place, kind in enumerate(signature)
    ]
    found = _Globals({}, argument).reading(function)(*(Planes(blank.steps, v) for v in given))
    results = tuple(tuple(v.channels) for v in (found if isinstance(found, tuple) else (found,)))
    whole = (*signature, *[None] * len(constants))
    return Program(function.__name__, whole, tuple(blank.steps), results, (*constants.values(),))
