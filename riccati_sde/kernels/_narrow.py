"""Vectors of 32-bit numbers, of which a register holds twice as many: singles and half words."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from ._blocks import LANES
from ._lanes import (
    REALS,
    WORD_OPERATIONS,
    WORDS,
    Register,
    Values,
    data_pointer,
    define_binary,
    define_pointer,
    define_reals,
    llvm_function,
    splat_of,
)

_singles = Register("singles", ir.VectorType(ir.FloatType(), LANES), types.float32)
_halves = Register("half_words", ir.VectorType(ir.IntType(32), LANES), types.uint32)
_pointer = define_pointer("singles_pointer", _singles, _singles)
define_reals(_singles)
for _operations, _emit in WORD_OPERATIONS:
    define_binary(_operations, {_halves: _emit})

splat_single = splat_of(_singles)
single_root = llvm_function(f"llvm.sqrt.v{LANES}f32", _singles, _singles)


def _shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))


def _conversion(instruction: str, argument: Register, result: Register) -> Any:
    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> Any:
        return getattr(builder, instruction)(values[0], result.machine_type)

    return intrinsic(lambda _, vector: (result(argument), emit))


to_singles = _conversion("fptrunc", REALS, _singles)
to_reals = _conversion("fpext", _singles, REALS)
low_halves = _conversion("trunc", WORDS, _halves)
signed_values = _conversion("sitofp", _halves, _singles)
bits_of = _conversion("bitcast", _singles, _halves)
from_bits = _conversion("bitcast", _halves, _singles)


@intrinsic
def singles_of(_: object, array: types.Type) -> Any:
    """Point at a C-ordered array as room for vectors of singles."""
    return (_pointer(array), data_pointer) if array.layout == "C" else None


@intrinsic
def crossed(_: object, halves: types.Type) -> Any:
    """Exchange the middle two of every four lanes."""
    order = [n + (0, 1, -1, 0)[n % 4] for n in range(LANES)]
    return _halves(_halves), lambda c, b, s, values: _shuffle(b, values[0], values[0], order)


@intrinsic
def crossed_high_product(_: object, halves: types.Type, factor: types.Type) -> Any:
    """The upper halves of the 64-bit products, `crossed`: the order that takes one shuffle."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> Any:
        wide = ir.VectorType(ir.IntType(64), LANES // 2)
        words, multiplier = builder.bitcast(values[0], wide), wide(factor.literal_value)
        even, odd = builder.and_(words, wide(0xFFFFFFFF)), builder.lshr(words, wide(32))
        both = [builder.bitcast(builder.mul(x, multiplier), values[0].type) for x in (even, odd)]
        order = [n + (1, 2, LANES - 1, LANES)[n % 4] for n in range(LANES)]
        return _shuffle(builder, both[0], both[1], order)

    return (_halves(_halves, factor), emit) if isinstance(factor, types.IntegerLiteral) else None


@intrinsic
def joined(_: object, high: types.Type, low: types.Type) -> Any:
    """Put words together from their halves."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> Any:
        order = [n // 2 + LANES * (n % 2) for n in range(2 * LANES)]
        return builder.bitcast(_shuffle(builder, values[1], values[0], order), WORDS.machine_type)

    return WORDS(_halves, _halves), emit
