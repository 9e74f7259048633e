"""A vector type for numba that holds one number for each path of a block.

numba's own vectoriser gives up on short loops of run-time length. These types are plain LLVM
vectors, which LLVM splits into whatever registers the processor has. Code that holds many values
at once works on parts: as many lanes as fit in one register.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ._blocks import LANES

# Names for annotations; numba infers the real types.
Lanes: TypeAlias = Any
Pointer: TypeAlias = Any
_Values: TypeAlias = list[ir.Value]

_INDEX = ir.IntType(32)
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
PART = 8 if "+avx512f" in _FEATURES else 4


class _Register(types.Type):
    def __init__(self, name: str, machine_type: ir.Type, scalar: types.Type = None) -> None:
        self.machine_type, self.scalar = machine_type, scalar
        super().__init__(f"riccati_sde.{name}{LANES}")


@register_model(_Register)
class _RegisterModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: _Register) -> None:
        super().__init__(manager, numba_type, numba_type.machine_type)


_reals = _Register("reals", ir.VectorType(ir.DoubleType(), LANES), types.float64)
_words = _Register("words", ir.VectorType(ir.IntType(64), LANES), types.uint64)
_mask = _Register("mask", ir.VectorType(ir.IntType(1), LANES))
_part = _Register("part", ir.VectorType(ir.DoubleType(), PART), types.float64)
# Both pointers move by whole vectors.
_pointer = _Register("pointer", _reals.machine_type.as_pointer())
_part_pointer = _Register("part_pointer", _pointer.machine_type)
_POINTEES = {_pointer: _reals, _part_pointer: _part}


def _broadcast(
    context: BaseContext,
    builder: ir.IRBuilder,
    value: ir.Value,
    kind: types.Type,
    vector: _Register,
) -> Any:
    if kind == vector:
        return value
    value = context.cast(builder, value, kind, vector.scalar)
    first = builder.insert_element(vector.machine_type(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, len(first.type))(None))


def _define_binary(
    operations: list[Callable[..., object]],
    emitters: dict[_Register, Callable[..., ir.Value]],
    result: types.Type = None,
) -> None:
    """Teach numba `a op b`, where one side is a vector and the other may be a scalar."""

    def vector_of(left: types.Type, right: types.Type) -> Any:
        for vector in emitters:
            others = [side for side in (left, right) if side != vector]
            if len(others) < 2 and all(isinstance(side, types.Number) for side in others):
                return vector
        return None

    def typer(left: types.Type, right: types.Type) -> Any:
        vector = vector_of(left, right)
        return None if vector is None else result or vector

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> Any:
        vector = vector_of(*signature.args)
        sides = zip(values, signature.args, strict=True)
        return emitters[vector](builder, *(_broadcast(context, builder, *s, vector) for s in sides))

    for operation in operations:
        type_callable(operation)(lambda context: typer)
        for vector in emitters:
            for sides in ((vector, vector), (vector, types.Number), (types.Number, vector)):
                lower_builtin(operation, *sides)(lower)


def _fused(name: str) -> dict[_Register, Callable[..., Any]]:
    # "contract" allows multiply-add and nothing else, so NaN and inf keep their meaning.
    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> Any:
        return getattr(builder, name)(a, b, flags=("contract",))

    return {_reals: emit, _part: emit}


_Builder = ir.IRBuilder
_define_binary([operator.add, operator.iadd], {**_fused("fadd"), _words: _Builder.add})
_define_binary([operator.sub, operator.isub], {**_fused("fsub"), _words: _Builder.sub})
_define_binary([operator.mul, operator.imul], {**_fused("fmul"), _words: _Builder.mul})
_define_binary([operator.truediv], {_reals: _Builder.fdiv})
_define_binary([operator.xor], {_words: _Builder.xor})
_define_binary([operator.and_], {_words: _Builder.and_})
_define_binary([operator.or_], {_words: _Builder.or_})
_define_binary([operator.lshift], {_words: _Builder.shl})
_define_binary([operator.rshift], {_words: _Builder.lshr})
_define_binary([operator.gt], {_reals: lambda ir_, a, b: ir_.fcmp_ordered(">", a, b)}, _mask)


def _pointee(pointer: types.Type, index: types.Type) -> Any:
    return _POINTEES.get(pointer) if isinstance(index, types.Integer) else None


def _element(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
) -> Any:
    kind = _POINTEES[signature.args[0]].machine_type.as_pointer()
    return builder.bitcast(_element(context, builder, signature, values), kind)


def _load(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


def _store(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
) -> Any:
    builder.store(values[2], _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()


type_callable(operator.add)(lambda _: lambda p, i: p if _pointee(p, i) else None)
type_callable(operator.getitem)(lambda _: _pointee)
type_callable(operator.setitem)(
    lambda _: lambda p, i, value: types.none if _pointee(p, i) == value else None
)
for _kind, _value in _POINTEES.items():
    lower_builtin(operator.add, _kind, types.Integer)(_element)
    lower_builtin(operator.getitem, _kind, types.Integer)(_load)
    lower_builtin(operator.setitem, _kind, types.Integer, _value)(_store)


def _data(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
) -> Any:
    source = values[0]
    if isinstance(signature.args[0], types.Array):
        source = context.make_array(signature.args[0])(context, builder, source).data
    return builder.bitcast(source, context.get_value_type(signature.return_type))


@intrinsic
def lanes_of(_: object, array: types.Type) -> Any:
    """Point at the vectors of a C-ordered float64 array. The caller keeps the array alive."""
    return (_pointer(array), _data) if array.layout == "C" else None


@intrinsic
def scalars_of(_: object, source: types.Type) -> Any:
    """Point at the single numbers of an array, or behind a pointer to vectors."""
    if source == _pointer:
        return types.CPointer(types.float64)(source), _data
    return (types.CPointer(source.dtype)(source), _data) if source.layout == "C" else None


@intrinsic
def part_of(_: object, pointer: types.Type, lane: types.Type) -> Any:
    """Point at the parts that begin at `lane`."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> Any:
        scalars = builder.bitcast(values[0], ir.DoubleType().as_pointer())
        return builder.bitcast(builder.gep(scalars, [values[1]]), values[0].type)

    return _part_pointer(_pointer, types.intp), emit


@intrinsic
def reload(_: object) -> Any:
    """Make LLVM read memory again, where it would copy all that it has read to the stack."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> Any:
        builder.fence("seq_cst", "singlethread")
        return context.get_dummy_value()

    return types.none(), emit


@intrinsic
def skip(_: object, pointer: types.Type, count: types.Type) -> Any:
    """Move a pointer to single numbers on."""
    return pointer(pointer, count), _element


@intrinsic
def is_set(_: object, flag: types.Type) -> Any:
    """Read a flag that another thread may set."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> Any:
        value = builder.load_atomic(values[0], "monotonic", 8)
        return builder.icmp_signed("!=", value, value.type(0))

    return types.boolean(flag), emit


@intrinsic
def splat(_: object, value: types.Type) -> Any:
    """Put one number in every lane."""
    return _reals(value), lambda c, b, s, values: _broadcast(c, b, values[0], value, _reals)


@intrinsic
def splat_part(_: object, value: types.Type) -> Any:
    """Put one number in every lane of a part."""
    return _part(value), lambda c, b, s, values: _broadcast(c, b, values[0], value, _part)


@intrinsic
def lane_numbers(_: object) -> Any:
    """The words 0, 1, 2, ..."""
    return _words(), lambda *_: _words.machine_type(list(range(LANES)))


@intrinsic
def reinterpret(_: object, vector: types.Type) -> Any:
    """Read the bits of reals as words, or those of words as reals."""
    other = _words if vector == _reals else _reals
    return other(vector), lambda c, b, s, values: b.bitcast(values[0], other.machine_type)


@intrinsic
def where(_: object, mask: types.Type, chosen: types.Type, otherwise: types.Type) -> Any:
    return _reals(_mask, _reals, _reals), lambda c, builder, s, values: builder.select(*values)


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, value: ir.Value) -> Any:
    kind = ir.FunctionType(result, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


def _llvm_function(name: str, result: types.Type, argument: _Register) -> Any:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> Any:
        return _call(builder, name, context.get_value_type(result), values[0])

    return intrinsic(lambda _, vector: (result(argument), emit))


square_root = _llvm_function(f"llvm.sqrt.v{LANES}f64", _reals, _reals)
magnitude = _llvm_function(f"llvm.fabs.v{LANES}f64", _reals, _reals)
every = _llvm_function(f"llvm.vector.reduce.and.v{LANES}i1", types.boolean, _mask)


@intrinsic
def largest(_: object, vector: types.Type) -> Any:
    """The maximum of numbers that are not negative, or NaN. Their bits are quicker to compare."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: _Values
    ) -> Any:
        bits = builder.bitcast(values[0], _words.machine_type)
        most = _call(builder, f"llvm.vector.reduce.umax.v{LANES}i64", bits.type.element, bits)
        return builder.bitcast(most, ir.DoubleType())

    return types.float64(_reals), emit
