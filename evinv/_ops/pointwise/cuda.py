"""A traced program, written out as a Triton kernel."""

import functools
import linecache
from collections.abc import Sequence
from typing import Any

import triton.language as tl
from torch import Tensor

from evinv._ops.launch import blocks, kernel, launch, locate
from evinv._ops.pointwise.program import Program

_SPELLINGS = {
    "add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "less": "{} < {}",
    "sqrt": "tl.sqrt({})", "abs": "tl.abs({})", "where": "tl.where({}, {}, {})",
}  # fmt: skip


def source(program: Program) -> str:
    """The arguments are the tensors, their strides, the numbers, and the pixels in a plane."""
    kinds: list[Any] = [*program.signature, *((len(result), False) for result in program.results)]
    tensors = [place for place, kind in enumerate(kinds) if kind is not None]
    names = [f"t{place}: tl.tensor" for place in tensors]
    names += [f"{stride}{place}: tl.int64" for place in tensors for stride in "bc"]
    names += [f"n{place}: tl.float32" for place, kind in enumerate(kinds) if kind is None]
    lines = ["sample, pixel = locate(pixels)", "live = pixel < pixels"]

    def address(place: int, channel: int) -> str:
        return f"t{place} + (sample * b{place} + {channel} * c{place})"

    for step, (name, *operands) in enumerate(program.steps):
        if name in _SPELLINGS:
            value = _SPELLINGS[name].format(*(f"v{operand}" for operand in operands))
        elif name == "load":
            is_number = kinds[operands[0]][1]
            value = f"tl.load({address(*operands)}{'' if is_number else ' + pixel, live, 1.0'})"
        else:
            value = f"tl.full((), {'n' * (name == 'number')}{operands[0]!r}, tl.float32)"
        lines.append(f"v{step} = {value}")
    for place, result in enumerate(program.results, len(program.signature)):
        lines += [
            f"tl.store({address(place, c)} + pixel, v{v}, live)" for c, v in enumerate(result)
        ]
    head = f"def {program.name}({', '.join(names)}, pixels: int):"
    return "\n    ".join([head, *lines]) + "\n"


@functools.cache
def _kernel(program: Program) -> Any:
    text, name = source(program), f"<evinv {program.name} {program.signature}>"
    linecache.cache[name] = (len(text), None, text.splitlines(True), name)  # Triton reads it there.
    scope: dict[str, Any] = {"__name__": __name__, "tl": tl, "locate": locate}
    exec(compile(text, name, "exec"), scope)
    return kernel(scope[program.name])


def run(program: Program, tensors: Sequence[Tensor], strides: Sequence[int], numbers: Any) -> None:
    """Fill the last ``tensors``. Each has two ``strides``: between samples and between channels."""
    batch, _, height, width = tensors[-1].shape
    pixels = height * width
    launch(_kernel(program), batch * blocks(pixels), *tensors, *strides, *numbers, pixels)
