"""CPU instructions for compiled loops that Numba has no function for. LLVM writes them for any processor."""

from collections.abc import Callable

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core.base import BaseContext as Context
from numba.core.typing import Signature
from numba.extending import intrinsic
from numba.types import Type

#: How many entries `first_pair` and `first_word` look at. They compare all at once, with no branch to guess.
PAIRS = WORDS = 8

_BIT, _LONG, _POINTER = ir.IntType(1), ir.IntType(64), ir.IntType(8).as_pointer()
#: Its types, and what writes its code.
Instruction = tuple[Signature, Callable[..., Value]]


def _address(context: Context, builder: IRBuilder, signature: Signature, arguments: list[Value]) -> Value:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@intrinsic
def load_word(_typing: object, data: Type, at: Type) -> Instruction:
    """The eight bytes at `data[at]` as a little-endian unsigned number."""

    def build(context: Context, builder: IRBuilder, signature: Signature, arguments: list[Value]) -> Value:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _LONG.as_pointer()), align=1)

    return types.uint64(data, types.int64), build


@intrinsic
def prefetch(_typing: object, array: Type, at: Type) -> Instruction:
    """Start fetching `array[at]` into the CPU's cache."""

    def build(context: Context, builder: IRBuilder, signature: Signature, arguments: list[Value]) -> Value:
        address = builder.bitcast(_address(context, builder, signature, arguments), _POINTER)
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [_POINTER, word, word, word])
        instruction = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=shape)
        builder.call(instruction, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), build


@intrinsic
def bit_length(_typing: object, number: Type) -> Instruction:
    """As `int.bit_length`, of a 64-bit pattern."""

    def build(_context: Context, builder: IRBuilder, _signature: Signature, arguments: list[Value]) -> Value:
        return builder.sub(_LONG(64), builder.ctlz(arguments[0], _BIT(0)))

    return types.int64(types.int64), build


@intrinsic
def rarely(_typing: object, condition: Type) -> Instruction:
    """The condition. The compiler then keeps its registers for the other branch."""

    def build(_context: Context, builder: IRBuilder, _signature: Signature, arguments: list[Value]) -> Value:
        shape = ir.FunctionType(_BIT, [_BIT, _BIT])
        expect = builder.module.declare_intrinsic("llvm.expect.i1", fnty=shape)
        return builder.call(expect, [arguments[0], _BIT(0)])

    return types.boolean(types.boolean), build


def _load_lanes(builder: IRBuilder, address: Value, bits: int, count: int) -> Value:
    kind = ir.VectorType(ir.IntType(bits), count)
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=bits // 8)


def _repeated(builder: IRBuilder, kind: ir.VectorType, *numbers: Value) -> Value:
    lanes, numbers = kind(None), tuple(builder.trunc(number, kind.element) for number in numbers)
    for lane in range(kind.count):
        lanes = builder.insert_element(lanes, numbers[lane % len(numbers)], _LONG(lane))
    return lanes


def _first_lane(builder: IRBuilder, flags: Value) -> Value:
    pattern = builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), _LONG)
    return builder.cttz(builder.or_(pattern, _LONG(1 << flags.type.count)), _BIT(1))


@intrinsic
def first_pair(_typing: object, pairs: Type, at: Type, left: Type) -> Instruction:
    """How many of `PAIRS` pairs of 64-bit numbers from `at` come before one that is (left, _) or (_, 0)."""

    def build(context: Context, builder: IRBuilder, signature: Signature, arguments: list[Value]) -> Value:
        lanes = _load_lanes(builder, _address(context, builder, signature, arguments), 64, 2 * PAIRS)
        equal = builder.icmp_signed("==", lanes, _repeated(builder, lanes.type, arguments[2], _LONG(0)))
        return builder.lshr(_first_lane(builder, equal), _LONG(1))

    return types.uint64(pairs, types.uint64, types.int64), build


@intrinsic
def first_word(_typing: object, words: Type, at: Type, tag: Type, mask: Type) -> Instruction:
    """How many of `WORDS` 32-bit numbers from `at` come before one that is 0, or is `tag` outside `mask`."""

    def build(context: Context, builder: IRBuilder, signature: Signature, arguments: list[Value]) -> Value:
        lanes = _load_lanes(builder, _address(context, builder, signature, arguments), 32, WORDS)
        tags, masks = (_repeated(builder, lanes.type, number) for number in arguments[2:])
        tagged = builder.icmp_unsigned("<=", builder.xor(lanes, tags), masks)
        return _first_lane(builder, builder.or_(tagged, builder.icmp_signed("==", lanes, lanes.type(None))))

    return types.int64(words, types.int64, types.int64, types.int64), build
