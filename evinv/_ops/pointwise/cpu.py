"""A traced program as one loop in vector registers.

It is handed to Numba's LLVM directly, which takes milliseconds. Video needs dozens of programs, so
their machine code is kept in the cache folder.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import itertools
import struct
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import llvmlite
from llvmlite import binding, ir
from torch import Tensor

from evinv._cache import recall, remember, source_digest
from evinv._ops.pointwise.program import Program

_FLOAT, _LONG, _LANE = ir.FloatType(), ir.IntType(64), ir.IntType(32)
_compiling = threading.Lock()  # Threads may ask for one program at once.


def _body(builder: Any, program: Program, given: list[Any], pixel: Any, lanes: int) -> None:
    """``given`` holds each number, and the addresses of each tensor's planes, outputs last."""
    vector = ir.VectorType(_FLOAT, lanes)
    values: list[Any] = []

    def filled(value: Any) -> Any:
        first = builder.insert_element(ir.Constant(vector, None), value, _LANE(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_LANE, lanes), None))

    def address(plane: Any) -> Any:
        return builder.bitcast(builder.gep(plane, [pixel]), vector.as_pointer())

    def call(name: str, value: Any) -> Any:
        name = f"llvm.{name}.v{lanes}f32"
        if name not in builder.module.globals:
            ir.Function(builder.module, ir.FunctionType(vector, [vector]), name)
        return builder.call(builder.module.globals[name], [value])

    operations: dict[str, Callable[..., Any]] = {
        name: functools.partial(getattr(builder, f"f{name}"), flags=("contract",))
        for name in ("add", "sub", "mul", "div")
    }
    operations |= {"sqrt": functools.partial(call, "sqrt"), "abs": functools.partial(call, "fabs")}
    operations |= {"less": functools.partial(builder.fcmp_ordered, "<"), "where": builder.select}
    for name, *operands in program.steps:
        if name in operations:
            values.append(operations[name](*(values[step] for step in operands)))
        elif name == "load":
            source = given[operands[0]][operands[1]]
            is_number = source.type == _FLOAT
            values.append(filled(source) if is_number else builder.load(address(source), align=4))
        else:
            values.append(filled(given[operands[0]] if name == "number" else _FLOAT(operands[0])))
    for planes, result in zip(given[len(program.signature) :], program.results, strict=True):
        for plane, step in zip(planes, result, strict=True):
            builder.store(values[step], address(plane), align=4)


def _module(program: Program, lanes: int) -> Any:
    """``run(sample, pixels, values, strides)``. The values are all addresses, then all numbers."""
    module = ir.Module(program.name)
    kinds = [_LONG, _LONG, _LONG.as_pointer(), _LONG.as_pointer()]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), "run")
    builder, (sample, pixels, values, table) = (
        ir.IRBuilder(function.append_basic_block()),
        function.args,
    )
    tensors = [*program.signature, *((len(result), False) for result in program.results)]
    count = sum(kind is not None for kind in tensors)

    def entries(source: Any, first: int) -> Iterator[Any]:
        return (builder.load(builder.gep(source, [_LONG(k)])) for k in itertools.count(first))

    addresses, strides = entries(values, 0), entries(table, 0)
    floats = entries(builder.bitcast(values, _FLOAT.as_pointer()), 2 * count)
    given = []
    for kind in tensors:
        if kind is None:
            given.append(next(floats))
            continue
        first = builder.inttoptr(next(addresses), _FLOAT.as_pointer())
        first, stride = builder.gep(first, [builder.mul(sample, next(strides))]), next(strides)
        planes = [builder.gep(first, [builder.mul(stride, _LONG(c))]) for c in range(kind[0])]
        given.append([builder.load(plane) for plane in planes] if kind[1] else planes)
    # The last lanes overlap those before them, which spares a second loop and half the compiling.
    before, last = builder.block, builder.sub(pixels, _LONG(lanes))
    body, after = function.append_basic_block(), function.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    pixel = builder.phi(_LONG)
    _body(builder, program, given, pixel, lanes)
    onward = builder.add(pixel, _LONG(lanes))
    pixel.add_incoming(_LONG(0), before)
    pixel.add_incoming(builder.select(builder.icmp_signed("<", onward, last), onward, last), body)
    builder.cbranch(builder.icmp_signed("<", pixel, last), body, after)
    builder.position_at_end(after)
    builder.ret_void()
    return module


@functools.cache
def _features() -> str:
    with contextlib.suppress(RuntimeError):  # Some systems do not tell.
        return binding.get_host_cpu_features().flatten()
    return ""


@functools.cache
def _identity() -> tuple[Any, ...]:
    """All that machine code depends on, but for its program."""
    chip = binding.get_process_triple(), binding.get_host_cpu_name(), _features()
    return *chip, llvmlite.__version__, source_digest("_ops")


@functools.cache
def _compiled(program: Program, lanes: int) -> tuple[Callable[..., None], Any]:
    """The function, for planes of ``lanes`` pixels or more, and the engine that must outlive it."""
    with _compiling:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_triple(binding.get_process_triple())
        machine = target.create_target_machine(binding.get_host_cpu_name(), _features(), jit=True)
        key = repr((_identity(), program, lanes))
        code = recall("pointwise", key)
        text = "" if code else str(_module(program, lanes))
        module = binding.parse_assembly(text, binding.create_context())
        engine = binding.create_mcjit_compiler(module, machine)
        engine.set_object_cache(lambda _, new: remember("pointwise", key, new), lambda _: code)
        engine.finalize_object()
        prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 2, *[ctypes.c_char_p] * 2)
        return prototype(engine.get_function_address("run")), engine


def run(program: Program, tensors: Sequence[Tensor], strides: Sequence[int], numbers: Any) -> None:
    """Fill the last ``tensors``. Each has two ``strides``: between samples and between channels."""
    batch, _, height, width = tensors[-1].shape
    pixels, lanes = height * width, 16 if "+avx512f" in _features() else 8
    function, _engine = _compiled(program, lanes if pixels >= lanes else 1)
    table = struct.pack(f"{len(strides)}q", *strides)
    addresses = map(Tensor.data_ptr, tensors)
    values = struct.pack(f"{len(tensors)}q{len(numbers)}f", *addresses, *numbers)
    for sample in range(batch if pixels else 0):
        function(sample, pixels, values, table)
