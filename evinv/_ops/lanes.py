"""Short vectors of float32 for Numba kernels, which LLVM maps on to any CPU's vector registers.

Numba vectorises simple loops only, and never a scatter or a sum that is kept across a loop. Lanes
add, subtract, multiply and divide, among themselves and with a float32. ``lanes[k]`` reads one.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import lower_builtin, models, register_model

intrinsic: Any = numba_intrinsic  # Callers do not pass the first argument.
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width, self.vector = width, ir.VectorType(_FLOAT, width)
        super().__init__(name=f"evinv_lanes{width}")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


def _picked(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    return builder.shuffle_vector(vector, vector, mask)


def _filled(builder: Any, value: Any, width: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, 1)(None), value, _INDEX(0))
    return _picked(builder, first, [0] * width)


def _call(builder: Any, name: str, result: Any, *given: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in given])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), given)


def _below(builder: Any, first: Any, count: Any) -> Any:
    """Which of sixteen numbers from ``first`` on lie from 0 to ``count - 1``."""
    places = builder.add(_filled(builder, first, 16), ir.VectorType(first.type, 16)([*range(16)]))
    return builder.icmp_unsigned("<", places, _filled(builder, count, 16))


def _arithmetic(instruction: str, *spellings: Callable[..., Any]) -> None:
    class Typing(AbstractTemplate):
        def generic(self, given: Any, named: Any) -> Any:
            kinds = set(given) - {types.float32}
            kind = kinds.pop() if len(kinds) == 1 else None
            return kind(*given) if isinstance(kind, Lanes) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width = signature.return_type.width
        values = [_filled(builder, v, width) if v.type == _FLOAT else v for v in values]
        return getattr(builder, instruction)(*values, flags=("contract",))

    for spelling in spellings:
        infer_global(spelling)(Typing)
        for pair in ((Lanes, Lanes), (Lanes, types.float32), (types.float32, Lanes)):
            lower_builtin(spelling, *pair)(lower)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


@infer_global(operator.getitem)
class _Item(AbstractTemplate):
    def generic(self, given: Any, named: Any) -> Any:
        return types.float32(given[0], types.intp) if isinstance(given[0], Lanes) else None


@lower_builtin(operator.getitem, Lanes, types.intp)
def _item(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(*values)


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), kind.vector.as_pointer())


def _loader(width: int) -> Any:
    def load(typing: Any, array: Any, index: Any) -> Any:
        """The elements from an index on, which counts through a contiguous array as if flat."""

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = _address(context, builder, signature, values, Lanes(width))
            return builder.load(address, align=4)

        return Lanes(width)(array, types.intp), lower

    return intrinsic(load)


@intrinsic
def load_within(typing: Any, array: Any, index: Any) -> Any:
    """As ``load16``, with zeros in the lanes that lie outside the array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = context.make_array(signature.args[0])(context, builder, values[0]).nitems
        address, at = _address(context, builder, signature, values, Lanes(16)), values[1]
        starts = builder.sub(size, at.type(15))
        starts = builder.select(builder.icmp_signed(">", starts, at.type(0)), starts, at.type(0))
        is_inside = builder.icmp_unsigned("<", at, starts)
        found = cgutils.alloca_once(builder, Lanes(16).vector)
        with builder.if_else(is_inside, likely=True) as (inside, across):
            with inside:
                builder.store(builder.load(address, align=4), found)
            with across:  # Not all CPUs have an instruction for this, so it is kept for the ends.
                given = address, _INDEX(4), _below(builder, at, size), Lanes(16).vector(None)
                loaded = _call(builder, "llvm.masked.load.v16f32.p0", Lanes(16).vector, *given)
                builder.store(loaded, found)
        return builder.load(found)

    return Lanes(16)(array, types.intp), lower


@intrinsic
def run_length(typing: Any, array: Any, index: Any) -> Any:
    """How many of sixteen int32 from an index on equal the first, before one differs."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.load(_address(context, builder, signature, values, Lanes(16)), align=4)
        numbers = builder.bitcast(bits, ir.VectorType(_INDEX, 16))
        differs = builder.icmp_signed("!=", numbers, _picked(builder, numbers, [0] * 16))
        count = builder.cttz(builder.bitcast(differs, ir.IntType(16)), cgutils.false_bit)
        return builder.zext(count, values[1].type)

    return types.intp(array, types.intp), lower


def _filler(width: int) -> Any:
    def fill(typing: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _filled(builder, values[0], width)

        return Lanes(width)(types.float32), lower

    return intrinsic(fill)


def _shuffler(*pattern: int) -> Any:
    def shuffle(typing: Any, kind: Any) -> Any:
        order = [k - k % 4 + pattern[k % 4] for k in range(kind.width)]
        return kind(kind), lambda _, builder, __, values: _picked(builder, values[0], order)

    return intrinsic(shuffle)


load4, load8, load16, fill4, fill16 = _loader(4), _loader(8), _loader(16), _filler(4), _filler(16)
# These act within each group of four lanes.
first_of_four, swap_pairs = _shuffler(0, 0, 0, 0), _shuffler(1, 0, 3, 2)


@intrinsic
def onward(typing: Any, kind: Any) -> Any:
    """Each lane takes the next one's value, and the last takes the first's."""
    order = [*range(1, kind.width), 0]
    return kind(kind), lambda _, builder, __, values: _picked(builder, values[0], order)


@intrinsic
def store(typing: Any, array: Any, index: Any, kind: Any) -> Any:
    """The reverse of a load."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, kind), align=4)

    return types.void(array, types.intp, kind), lower


@intrinsic
def store_first(typing: Any, array: Any, index: Any, kind: Any, count: Any) -> Any:
    """Store no more than ``count`` of sixteen lanes, as at the end of a row."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, (vector, count) = _address(context, builder, signature, values, kind), values[2:]
        with builder.if_else(builder.icmp_signed(">", count, count.type(15)), True) as (
            whole,
            part,
        ):
            with whole:
                builder.store(vector, address, align=4)
            with part:
                given = vector, address, _INDEX(4), _below(builder, count.type(0), count)
                _call(builder, "llvm.masked.store.v16f32.p0", ir.VoidType(), *given)

    return types.void(array, types.intp, kind, types.intp), lower


@intrinsic
def only(typing: Any, kind: Any, first: Any, count: Any) -> Any:
    """Zeros in the lanes whose number, counted from ``first``, is not from 0 to ``count - 1``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask = _below(builder, *(builder.trunc(value, _INDEX) for value in values[1:]))
        return builder.select(mask, values[0], kind.vector(None))

    return kind(kind, types.intp, types.intp), lower


@intrinsic
def where_less(typing: Any, kind: Any, limit: Any, chosen: Any, other: Any) -> Any:
    """``chosen`` in the lanes that are less than those of ``limit``, and ``other`` in the rest."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values[:2]), *values[2:])

    return kind(*[kind] * 4), lower


def _lanewise(function: str) -> Any:
    def apply(typing: Any, kind: Any) -> Any:
        name = f"llvm.{function}.v{kind.width}f32"
        return kind(kind), lambda _, builder, __, values: _call(builder, name, kind.vector, *values)

    return intrinsic(apply)


square_root, floor = _lanewise("sqrt"), _lanewise("floor")


@intrinsic
def gather(typing: Any, plane: Any, rows: Any, columns: Any) -> Any:
    """Sixteen pixels of a plane, at whole coordinates that lie within it."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(plane)(context, builder, values[0])
        width = builder.trunc(builder.extract_value(array.shape, 1), _INDEX)
        down, across = (builder.fptosi(v, ir.VectorType(_INDEX, 16)) for v in values[1:])
        places = builder.add(builder.mul(down, _filled(builder, width, 16)), across)
        found = rows.vector(None)
        for lane in map(_INDEX, range(16)):  # Many CPUs' own instruction for this is slower.
            place = builder.zext(builder.extract_element(places, lane), ir.IntType(64))
            found = builder.insert_element(
                found, builder.load(builder.gep(array.data, [place])), lane
            )
        return found

    return rows(plane, rows, rows), lower


@intrinsic
def behind(typing: Any, earlier: Any, kind: Any) -> Any:
    """Each lane takes the value of the one before it, and the first takes ``earlier``'s last."""
    order = ir.VectorType(_INDEX, kind.width)([*range(kind.width - 1, 2 * kind.width - 1)])
    return kind(kind, kind), lambda _, builder, __, values: builder.shuffle_vector(*values, order)


@intrinsic
def four(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four numbers as lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.Constant(Lanes(4).vector, None)
        for index, value in enumerate(values):
            vector = builder.insert_element(vector, value, _INDEX(index))
        return vector

    return Lanes(4)(*[types.float32] * 4), lower


@intrinsic
def beside(typing: Any, first: Any, second: Any) -> Any:
    """The lanes of both, in a row."""
    order = ir.VectorType(_INDEX, 2 * first.width)(list(range(2 * first.width)))
    signature = Lanes(2 * first.width)(first, first)
    return signature, lambda _, builder, __, values: builder.shuffle_vector(*values, order)


@intrinsic
def total(typing: Any, kind: Any) -> Any:
    """The sum of all lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        while half := vector.type.count // 2:
            halves = (list(range(first, first + half)) for first in (0, half))
            vector = builder.fadd(*(_picked(builder, vector, order) for order in halves))
        return builder.extract_element(vector, _INDEX(0))

    return types.float32(kind), lower


@intrinsic
def transpose(
    typing: Any, source: Any, first: Any, stride: Any, target: Any, to: Any, pitch: Any
) -> Any:
    """Copy sixteen rows of sixteen, from ``first`` on, as the columns of those from ``to`` on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def rows(array: Any, start: Any, step: Any) -> list[Any]:
            places = (builder.add(start, builder.mul(step, step.type(k))) for k in range(16))
            return [_address(context, builder, signature, (array, at), Lanes(16)) for at in places]

        vectors = [builder.load(row, align=4) for row in rows(*values[:3])]
        halves = [[first + k // 2 + k % 2 * 16 for k in range(16)] for first in (0, 8)]
        for _ in range(4):  # Interleaving turns the bits of row and column by one place.
            vectors = [
                builder.shuffle_vector(upper, under, ir.VectorType(_INDEX, 16)(order))
                for upper, under in zip(vectors[:8], vectors[8:], strict=True)
                for order in halves
            ]
        for vector, row in zip(vectors, rows(*values[3:]), strict=True):
            builder.store(vector, row, align=4)

    return types.void(*[source, types.intp, types.intp] * 2), lower
