"""A vector type for numba that holds one number for each path of a block.

numba's own vectoriser gives up on short loops of run-time length. These types are plain LLVM
vectors, which LLVM splits into whatever registers the processor has. Code that holds many values
at once works on parts, which fill one register, or on strips, which fill two.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ._blocks import LANES
from ._compile import inlined

# Names for annotations; numba infers the real types.
Lanes: TypeAlias = Any
Pointer: TypeAlias = Any
Values: TypeAlias = list[ir.Value]

_INDEX = ir.IntType(32)
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
PART = 8 if "+avx512f" in _FEATURES else 4
STRIP = 2 * PART


class Register(types.Type):
    def __init__(self, name: str, machine_type: ir.Type, scalar: types.Type = None) -> None:
        self.machine_type, self.scalar = machine_type, scalar
        super().__init__(f"riccati_sde.{name}{LANES}")


@register_model(Register)
class _RegisterModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: Register) -> None:
        super().__init__(manager, numba_type, numba_type.machine_type)


REALS = Register("reals", ir.VectorType(ir.DoubleType(), LANES), types.float64)
WORDS = Register("words", ir.VectorType(ir.IntType(64), LANES), types.uint64)
_mask = Register("mask", ir.VectorType(ir.IntType(1), LANES))
_part = Register("part", ir.VectorType(ir.DoubleType(), PART), types.float64)
_strip = Register("strip", ir.VectorType(ir.DoubleType(), STRIP), types.float64)


def broadcast(
    context: BaseContext,
    builder: ir.IRBuilder,
    value: ir.Value,
    kind: types.Type,
    vector: Register,
) -> Any:
    if kind == vector:
        return value
    value = context.cast(builder, value, kind, vector.scalar)
    first = builder.insert_element(vector.machine_type(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, len(first.type))(None))


def define_binary(
    operations: list[Callable[..., object]],
    emitters: dict[Register, Callable[..., ir.Value]],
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
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> Any:
        vector = vector_of(*signature.args)
        sides = zip(values, signature.args, strict=True)
        return emitters[vector](builder, *(broadcast(context, builder, *s, vector) for s in sides))

    for operation in operations:
        type_callable(operation)(lambda context: typer)
        for vector in emitters:
            for sides in ((vector, vector), (vector, types.Number), (types.Number, vector)):
                lower_builtin(operation, *sides)(lower)


_Builder = ir.IRBuilder
_ADD, _SUBTRACT = [operator.add, operator.iadd], [operator.sub, operator.isub]
_MULTIPLY = [operator.mul, operator.imul]
WORD_OPERATIONS = [
    (_ADD, _Builder.add),
    (_SUBTRACT, _Builder.sub),
    (_MULTIPLY, _Builder.mul),
    ([operator.xor], _Builder.xor),
    ([operator.and_], _Builder.and_),
    ([operator.or_], _Builder.or_),
    ([operator.lshift], _Builder.shl),
    ([operator.rshift], _Builder.lshr),
]


def define_reals(*vectors: Register) -> None:
    # "contract" allows multiply-add and nothing else, so NaN and inf keep their meaning.
    for operations, name in ((_ADD, "fadd"), (_SUBTRACT, "fsub"), (_MULTIPLY, "fmul")):
        emit = partial(getattr(_Builder, name), flags=("contract",))
        define_binary(operations, dict.fromkeys(vectors, emit))


define_reals(REALS, _part, _strip)
for _operations, _emit in WORD_OPERATIONS:
    define_binary(_operations, {WORDS: _emit})
define_binary([operator.truediv], {REALS: _Builder.fdiv})
define_binary([operator.gt], {REALS: lambda ir_, a, b: ir_.fcmp_ordered(">", a, b)}, _mask)


_POINTEES: dict[Register, Register] = {}


def _pointee(pointer: types.Type, index: types.Type) -> Any:
    return _POINTEES.get(pointer) if isinstance(index, types.Integer) else None


def _element(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
) -> Any:
    kind = _POINTEES[signature.args[0]].machine_type.as_pointer()
    return builder.bitcast(_element(context, builder, signature, values), kind)


def _load(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


def _store(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
) -> Any:
    builder.store(values[2], _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()


type_callable(operator.add)(lambda _: lambda p, i: p if _pointee(p, i) else None)
type_callable(operator.getitem)(lambda _: _pointee)
type_callable(operator.setitem)(
    lambda _: lambda p, i, value: types.none if _pointee(p, i) == value else None
)


def define_pointer(name: str, value: Register, stride: Register) -> Register:
    """Return the type of a pointer to `value` that moves by whole vectors of `stride`."""
    kind = Register(name, stride.machine_type.as_pointer())
    _POINTEES[kind] = value
    lower_builtin(operator.add, kind, types.Integer)(_element)
    lower_builtin(operator.getitem, kind, types.Integer)(_load)
    lower_builtin(operator.setitem, kind, types.Integer, value)(_store)
    return kind


_pointer = define_pointer("pointer", REALS, REALS)


def data_pointer(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
) -> Any:
    source = values[0]
    if isinstance(signature.args[0], types.Array):
        source = context.make_array(signature.args[0])(context, builder, source).data
    return builder.bitcast(source, context.get_value_type(signature.return_type))


@intrinsic
def lanes_of(_: object, array: types.Type) -> Any:
    """Point at the vectors of a C-ordered float64 array. The caller keeps the array alive."""
    return (_pointer(array), data_pointer) if array.layout == "C" else None


@intrinsic
def scalars_of(_: object, source: types.Type) -> Any:
    """Point at the single numbers of an array, or behind a pointer to vectors."""
    if source == _pointer:
        return types.CPointer(types.float64)(source), data_pointer
    return (types.CPointer(source.dtype)(source), data_pointer) if source.layout == "C" else None


def _view(kind: Register) -> Any:
    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> Any:
        scalars = builder.bitcast(values[0], ir.DoubleType().as_pointer())
        return builder.bitcast(builder.gep(scalars, [values[1]]), kind.machine_type)

    return intrinsic(lambda _, pointer, lane: (kind(_pointer, types.intp), emit))


# Each takes a pointer and a lane, and points at what begins there: a part or a strip of every
# vector, or parts that follow each other without gaps.
part_of = _view(define_pointer("part_pointer", _part, REALS))
strip_of = _view(define_pointer("strip_pointer", _strip, REALS))
packed_parts = _view(define_pointer("packed_pointer", _part, _part))


@intrinsic
def reload(_: object) -> Any:
    """Make LLVM read memory again, where it would copy all that it has read to the stack."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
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
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> Any:
        value = builder.load_atomic(values[0], "monotonic", 8)
        return builder.icmp_signed("!=", value, value.type(0))

    return types.boolean(flag), emit


def splat_of(kind: Register) -> Any:
    """Return the function that puts one number in every lane."""
    return intrinsic(
        lambda _, value: (
            kind(value),
            lambda c, b, s, given: broadcast(c, b, given[0], value, kind),
        )
    )


splat, splat_part, splat_strip = map(splat_of, (REALS, _part, _strip))


@intrinsic
def lane_numbers(_: object) -> Any:
    """The words 0, 1, 2, ..."""
    return WORDS(), lambda *_: WORDS.machine_type(list(range(LANES)))


@intrinsic
def reinterpret(_: object, vector: types.Type) -> Any:
    """Read the bits of reals as words, or those of words as reals."""
    other = WORDS if vector == REALS else REALS
    return other(vector), lambda c, b, s, values: b.bitcast(values[0], other.machine_type)


@intrinsic
def where(_: object, mask: types.Type, chosen: types.Type, otherwise: types.Type) -> Any:
    return REALS(_mask, REALS, REALS), lambda c, builder, s, values: builder.select(*values)


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, value: ir.Value) -> Any:
    kind = ir.FunctionType(result, [value.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


def llvm_function(name: str, result: types.Type, argument: Register) -> Any:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> Any:
        return _call(builder, name, context.get_value_type(result), values[0])

    return intrinsic(lambda _, vector: (result(argument), emit))


square_root = llvm_function(f"llvm.sqrt.v{LANES}f64", REALS, REALS)
magnitude = llvm_function(f"llvm.fabs.v{LANES}f64", REALS, REALS)
every = llvm_function(f"llvm.vector.reduce.and.v{LANES}i1", types.boolean, _mask)


@intrinsic
def largest(_: object, vector: types.Type) -> Any:
    """The maximum of numbers that are not negative, or NaN. Their bits are quicker to compare."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> Any:
        bits = builder.bitcast(values[0], WORDS.machine_type)
        most = _call(builder, f"llvm.vector.reduce.umax.v{LANES}i64", bits.type.element, bits)
        return builder.bitcast(most, ir.DoubleType())

    return types.float64(REALS), emit


@inlined
def clear(row: Pointer, count: int) -> None:
    for n in range(count):
        row[n] = splat(0.0)
