"""This module emits the LLVM instructions of each function that `intrinsics` declares."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Signature

_Values: TypeAlias = Sequence[Value]
_Definition: TypeAlias = tuple[Signature, Callable[..., Value]]
"""Numba defines an intrinsic by its signature and a function that emits its LLVM instructions."""

_BYTE = ir.IntType(8)
_WORD = ir.IntType(64)
_VECTOR, _WIDE_VECTOR = ir.VectorType(_BYTE, 32), ir.VectorType(_BYTE, 64)


def _pointer(
    context: BaseContext, builder: IRBuilder, array_type: Type, location: _Values, to: ir.Type
) -> Value:
    """Emit a pointer to a value of type `to`, at a location given as (array, position)."""
    array, position = location
    fields = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        size = to.count if isinstance(to, ir.VectorType) else to.width // 8
        for edge in (position, builder.add(position, _WORD(size - 1))):
            cgutils.do_boundscheck(context, builder, edge, fields.nitems)
    return builder.bitcast(builder.gep(fields.data, [position]), to.as_pointer())


def byte_at(_: object, data: Type, position: Type) -> _Definition:
    def codegen(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        return builder.zext(builder.load(_pointer(context, builder, data, args, _BYTE)), _WORD)

    return types.int64(data, types.int64), codegen


def word_at(_: object, data: Type, position: Type) -> _Definition:
    def codegen(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        return builder.load(_pointer(context, builder, data, args, _WORD), align=1)

    return types.uint64(data, types.int64), codegen


def _broadcast(builder: IRBuilder, word: Value, vector: ir.VectorType = _VECTOR) -> Value:
    lane = ir.IntType(32)
    first = builder.insert_element(vector(None), builder.trunc(word, _BYTE), lane(0))
    return builder.shuffle_vector(first, first, ir.VectorType(lane, vector.count)(None))


def _mask(builder: IRBuilder, comparison: str, left: Value, right: Value) -> Value:
    holds = builder.icmp_unsigned(comparison, left, right)
    return builder.zext(builder.bitcast(holds, ir.IntType(left.type.count)), _WORD)


def _matches(data: Type, vector: ir.VectorType) -> _Definition:
    def codegen(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        block = builder.load(_pointer(context, builder, data, args[:2], vector), align=1)
        return _mask(builder, "==", block, _broadcast(builder, args[2], vector))

    return types.int64(data, types.int64, types.int64), codegen


def matches(_: object, data: Type, position: Type, byte: Type) -> _Definition:
    return _matches(data, _VECTOR)


def wide_matches(_: object, data: Type, position: Type, byte: Type) -> _Definition:
    return _matches(data, _WIDE_VECTOR)


def within(_: object, data: Type, position: Type, first: Type, last: Type) -> _Definition:
    def codegen(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        block = builder.load(_pointer(context, builder, data, args[:2], _VECTOR), align=1)
        offsets = builder.sub(block, _broadcast(builder, args[2]))
        return _mask(builder, "<=", offsets, _broadcast(builder, builder.sub(args[3], args[2])))

    return types.int64(data, types.int64, types.int64, types.int64), codegen


def differences(_: object, first: Type, start: Type, second: Type, position: Type) -> _Definition:
    def codegen(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        left = builder.load(_pointer(context, builder, first, args[:2], _VECTOR), align=1)
        right = builder.load(_pointer(context, builder, second, args[2:], _VECTOR), align=1)
        return _mask(builder, "!=", left, right)

    return types.int64(first, types.int64, second, types.int64), codegen


def copy_vector(_: object, source: Type, start: Type, target: Type, position: Type) -> _Definition:
    def codegen(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        block = builder.load(_pointer(context, builder, source, args[:2], _VECTOR), align=1)
        builder.store(block, _pointer(context, builder, target, args[2:], _VECTOR), align=1)
        return context.get_dummy_value()

    return types.void(source, types.int64, target, types.int64), codegen


def move_bytes(
    _: object, source: Type, start: Type, length: Type, target: Type, position: Type
) -> _Definition:
    def codegen(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        def first_byte(kind: Type, array: Value, first: Value) -> Value:
            last = builder.add(first, builder.sub(args[2], _WORD(1)))
            _pointer(context, builder, kind, (array, last), _BYTE)  # This checks the bounds.
            return _pointer(context, builder, kind, (array, first), _BYTE)

        pointers = first_byte(target, *args[3:]), first_byte(source, *args[:2])
        cgutils.raw_memmove(builder, *pointers, args[2], 1)
        return context.get_dummy_value()

    return types.void(source, types.int64, types.int64, target, types.int64), codegen


def prefetch(_: object, data: Type, position: Type) -> _Definition:
    def codegen(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        fields, flag = context.make_array(data)(context, builder, args[0]), ir.IntType(32)
        address = builder.gep(fields.data, [args[1]])
        function_type = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        # The three flags ask for a read, for the closest cache level, and for the data cache.
        builder.call(function, [address, flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return types.void(data, types.int64), codegen


def rotate_left(_: object, word: Type, bits: Type) -> _Definition:
    # Given two shifts, LLVM folds one into a multiplication before it, and misses the rotation.
    def codegen(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        function_type = ir.FunctionType(_WORD, [_WORD] * 3)
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.fshl.i64")
        return builder.call(function, [args[0], args[0], args[1]])

    return types.uint64(types.uint64, types.int64), codegen


def trailing_zeros(_: object, word: Type) -> _Definition:
    def codegen(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        return builder.cttz(args[0], cgutils.false_bit)

    return types.int64(types.uint64), codegen


def set_bits(_: object, word: Type) -> _Definition:
    def codegen(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        return builder.ctpop(args[0])

    return types.int64(types.uint64), codegen


def leading_zeros(_: object, word: Type) -> _Definition:
    def codegen(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        return builder.ctlz(args[0], cgutils.false_bit)

    return types.int64(types.uint64), codegen


def of_literal(evaluate: Callable[[str], int]) -> Callable[[object, Type], _Definition | None]:
    """Define an intrinsic that applies a function to a literal string while it is compiled."""

    def define(_: object, text: Type) -> _Definition | None:
        if not isinstance(text, types.StringLiteral):
            return None
        return types.int64(text), lambda *_: _WORD(evaluate(text.literal_value))

    return define
