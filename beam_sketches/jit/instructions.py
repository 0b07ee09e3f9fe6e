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
PAIRS = 8
WORDS = 8

_BIT = ir.IntType(1)
_INT = ir.IntType(32)
_LONG = ir.IntType(64)
_POINTER = ir.IntType(8).as_pointer()

# The arguments of `llvm.prefetch`.
_FOR_READING = _INT(0)
_KEEP_IN_ALL_CACHES = _INT(3)
_DATA_CACHE = _INT(1)
# The second argument of LLVM's counts of leading and trailing zeros.
_MAY_BE_ZERO = _BIT(0)
_NEVER_ZERO = _BIT(1)

#: What an intrinsic gives Numba: its signature, and a function that writes its LLVM code.
Instruction = tuple[Signature, Callable[..., Value]]


def _address(context: Context, builder: IRBuilder, array_type: Type, array: Value, index: Value) -> Value:
    """A pointer to `array[index]`, with no check of bounds."""
    fields = context.make_array(array_type)(context, builder, array)
    return builder.gep(fields.data, [index])


@intrinsic
def load_word(_typing: object, data: Type, at: Type) -> Instruction:
    """The eight bytes at `data[at]` as a little-endian unsigned number."""

    def build(context: Context, builder: IRBuilder, _signature: Signature, arguments: list[Value]) -> Value:
        array, index = arguments
        address = _address(context, builder, data, array, index)
        return builder.load(builder.bitcast(address, _LONG.as_pointer()), align=1)

    return types.uint64(data, types.int64), build


@intrinsic
def prefetch(_typing: object, array: Type, at: Type) -> Instruction:
    """Start fetching `array[at]` into the CPU's cache. An index out of bounds does no harm."""

    def build(context: Context, builder: IRBuilder, _signature: Signature, arguments: list[Value]) -> Value:
        array_value, index = arguments
        address = builder.bitcast(_address(context, builder, array, array_value, index), _POINTER)
        function_type = ir.FunctionType(ir.VoidType(), [_POINTER, _INT, _INT, _INT])
        instruction = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=function_type)
        builder.call(instruction, [address, _FOR_READING, _KEEP_IN_ALL_CACHES, _DATA_CACHE])
        return context.get_dummy_value()

    return types.void(array, types.int64), build


@intrinsic
def bit_length(_typing: object, number: Type) -> Instruction:
    """As `int.bit_length`, of a 64-bit pattern."""

    def build(_context: Context, builder: IRBuilder, _signature: Signature, arguments: list[Value]) -> Value:
        (pattern,) = arguments
        leading_zeros = builder.ctlz(pattern, _MAY_BE_ZERO)
        return builder.sub(_LONG(64), leading_zeros)

    return types.int64(types.int64), build


@intrinsic
def rarely(_typing: object, condition: Type) -> Instruction:
    """The condition, with a hint that it is seldom true. The compiler then favours the other branch."""

    def build(_context: Context, builder: IRBuilder, _signature: Signature, arguments: list[Value]) -> Value:
        (actual,) = arguments
        expected = _BIT(0)
        function_type = ir.FunctionType(_BIT, [_BIT, _BIT])
        expect = builder.module.declare_intrinsic("llvm.expect.i1", fnty=function_type)
        return builder.call(expect, [actual, expected])

    return types.boolean(types.boolean), build


def _load_lanes(builder: IRBuilder, address: Value, bits: int, count: int) -> Value:
    """Load a vector of `count` integers that have so many bits each."""
    vector_type = ir.VectorType(ir.IntType(bits), count)
    return builder.load(builder.bitcast(address, vector_type.as_pointer()), align=bits // 8)


def _repeated(builder: IRBuilder, vector_type: ir.VectorType, *numbers: Value) -> Value:
    """A vector whose lanes hold these numbers in turn, over and over."""
    elements = [builder.trunc(number, vector_type.element) for number in numbers]
    lanes = vector_type(None)
    for lane in range(vector_type.count):
        lanes = builder.insert_element(lanes, elements[lane % len(elements)], _LONG(lane))
    return lanes


def _first_lane(builder: IRBuilder, flags: Value) -> Value:
    """The index of the first true lane in a vector of flags, or the number of lanes if none is true."""
    lane_count = flags.type.count
    pattern = builder.zext(builder.bitcast(flags, ir.IntType(lane_count)), _LONG)
    with_end_mark = builder.or_(pattern, _LONG(1 << lane_count))
    return builder.cttz(with_end_mark, _NEVER_ZERO)


@intrinsic
def first_pair(_typing: object, pairs: Type, at: Type, left: Type) -> Instruction:
    """Search `PAIRS` pairs of 64-bit numbers from `pairs[at]` for one that is (left, any) or (any, 0).

    Returns its distance from `at`, or `PAIRS` if there is none.
    """

    def build(context: Context, builder: IRBuilder, _signature: Signature, arguments: list[Value]) -> Value:
        array, index, wanted_left = arguments
        address = _address(context, builder, pairs, array, index)
        lanes = _load_lanes(builder, address, bits=64, count=2 * PAIRS)
        wanted = _repeated(builder, lanes.type, wanted_left, _LONG(0))
        lane = _first_lane(builder, builder.icmp_signed("==", lanes, wanted))
        return builder.lshr(lane, _LONG(1))  # a pair has two lanes

    return types.uint64(pairs, types.uint64, types.int64), build


@intrinsic
def first_word(_typing: object, words: Type, at: Type, tag: Type, mask: Type) -> Instruction:
    """Search `WORDS` 32-bit numbers from `words[at]` for one that is 0, or that equals `tag` above `mask`.

    `mask` has the low bits, which are not compared. Returns the number's distance from `at`, or `WORDS` if
    there is none.
    """

    def build(context: Context, builder: IRBuilder, _signature: Signature, arguments: list[Value]) -> Value:
        array, index, wanted_tag, low_bits = arguments
        address = _address(context, builder, words, array, index)
        lanes = _load_lanes(builder, address, bits=32, count=WORDS)
        tags = _repeated(builder, lanes.type, wanted_tag)
        masks = _repeated(builder, lanes.type, low_bits)
        has_tag = builder.icmp_unsigned("<=", builder.xor(lanes, tags), masks)
        is_zero = builder.icmp_signed("==", lanes, lanes.type(None))
        return _first_lane(builder, builder.or_(has_tag, is_zero))

    return types.int64(words, types.int64, types.int64, types.int64), build
