"""CPU instructions for compiled loops that Numba has no function for. LLVM writes them for any processor."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

#: How many entries `first_pair` and `first_word` look at. They compare all at once, with no branch to guess.
PAIRS = WORDS = 8

_BIT, _LONG = ir.IntType(1), ir.IntType(64)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@intrinsic
def load_word(_typing: Any, data: Any, at: Any) -> Any:
    """The eight bytes at `data[at]` as a little-endian unsigned number."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _LONG.as_pointer()), align=1)

    return types.uint64(data, types.int64), build


@intrinsic
def prefetch(_typing: Any, array: Any, at: Any) -> Any:
    """Start fetching `array[at]` into the CPU's cache."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        instruction = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(instruction, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), build


@intrinsic
def bit_length(_typing: Any, number: Any) -> Any:
    """As `int.bit_length`, of a 64-bit pattern."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.sub(_LONG(64), builder.ctlz(arguments[0], _BIT(0)))

    return types.int64(types.int64), build


@intrinsic
def rarely(_typing: Any, condition: Any) -> Any:
    """The condition. The compiler then keeps its registers for the other branch."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(_BIT, [_BIT, _BIT])
        expect = cgutils.get_or_insert_function(builder.module, shape, "llvm.expect.i1")
        return builder.call(expect, [arguments[0], _BIT(0)])

    return types.boolean(types.boolean), build


def _load_lanes(builder: Any, address: Any, bits: int, count: int) -> Any:
    kind = ir.VectorType(ir.IntType(bits), count)
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=bits // 8)


def _repeated(builder: Any, kind: Any, *numbers: Any) -> Any:
    lanes, numbers = kind(None), tuple(builder.trunc(number, kind.element) for number in numbers)
    for lane in range(kind.count):
        lanes = builder.insert_element(lanes, numbers[lane % len(numbers)], _LONG(lane))
    return lanes


def _first_lane(builder: Any, flags: Any) -> Any:
    pattern = builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), _LONG)
    return builder.cttz(builder.or_(pattern, _LONG(1 << flags.type.count)), _BIT(1))


@intrinsic
def first_pair(_typing: Any, pairs: Any, at: Any, left: Any) -> Any:
    """How many of `PAIRS` pairs of 64-bit numbers from `at` come before one that is (left, _) or (_, 0)."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _load_lanes(builder, _address(context, builder, signature, arguments), 64, 2 * PAIRS)
        equal = builder.icmp_signed("==", lanes, _repeated(builder, lanes.type, arguments[2], _LONG(0)))
        return builder.lshr(_first_lane(builder, equal), _LONG(1))

    return types.uint64(pairs, types.uint64, types.int64), build


@intrinsic
def first_word(_typing: Any, words: Any, at: Any, tag: Any, mask: Any) -> Any:
    """How many of `WORDS` 32-bit numbers from `at` come before one that is 0, or is `tag` outside `mask`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _load_lanes(builder, _address(context, builder, signature, arguments), 32, WORDS)
        tags, masks = (_repeated(builder, lanes.type, number) for number in arguments[2:])
        tagged = builder.icmp_unsigned("<=", builder.xor(lanes, tags), masks)
        return _first_lane(builder, builder.or_(tagged, builder.icmp_signed("==", lanes, lanes.type(None))))

    return types.int64(words, types.int64, types.int64, types.int64), build
