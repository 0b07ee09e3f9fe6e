"""The operations that an event can carry, and the arithmetic of the built-in contractions."""

from enum import IntEnum

from beam_sketches.jit import not_inlined

# Compiled loops compare against these plain numbers. They are also stored, so they never change.
INSERT, FORGET, SCALE, CAP, SUBTRACT, POWER, CUSTOM, DELETE_PREFIX, DELETE_SUFFIX = range(9)


class Op(IntEnum):
    """An operation. Its lower-case name is its spelling in an `op` column."""

    INSERT = INSERT
    FORGET = FORGET
    SCALE = SCALE
    CAP = CAP
    SUBTRACT = SUBTRACT
    POWER = POWER
    CUSTOM = CUSTOM
    DELETE_PREFIX = DELETE_PREFIX
    DELETE_SUFFIX = DELETE_SUFFIX


CONTRACTIONS = frozenset({Op.SCALE, Op.CAP, Op.SUBTRACT, Op.POWER, Op.CUSTOM})
TIME_DELETIONS = frozenset({Op.DELETE_PREFIX, Op.DELETE_SUFFIX})
#: The operations that a table or a file can name.
OP_NAMES = {op.name.lower(): op for op in Op if op != Op.CUSTOM}


#: A fraction travels as one integer: its numerator above this many bits of denominator.
DENOMINATOR_BITS = 31
DENOMINATOR_MASK = (1 << DENOMINATOR_BITS) - 1

#: The largest number whose square fits in 63 bits.
_LARGEST_SQUARE_ROOT = 3_037_000_499
#: Floats up to this one turn into 64-bit integers without overflow.
LARGEST_FLOAT_COUNT = 9.2e18
#: A power that falls short of a whole number by this share of itself is taken to be that number.
_ROUNDING_ERROR = 4e-15


@not_inlined
def _root(count: int, numerator: int, denominator: int) -> int:
    """floor(count ** (numerator / denominator)), where floats would make 64 ** (1/3) come to 3."""
    if numerator == denominator:
        return count
    real = float(count) ** (numerator / denominator)
    if 2 * numerator == denominator:  # a square root, which integers can check exactly
        root = min(int(real) + 1, _LARGEST_SQUARE_ROOT)
        while root * root > count:
            root -= 1
        return root
    nudged = min(real * (1 + _ROUNDING_ERROR), LARGEST_FLOAT_COUNT)
    return min(int(nudged), count)


@not_inlined
def contract_count(op: int, argument: int, count: int) -> int:
    """What a forget or a built-in contraction makes of a count."""
    if op == FORGET:
        return 0
    if op == CAP:
        return min(count, argument)
    if op == SUBTRACT:
        return max(count - argument, 0)
    numerator = argument >> DENOMINATOR_BITS
    denominator = argument & DENOMINATOR_MASK
    if op == POWER:
        return _root(count, numerator, denominator)
    # A scale is floor(count * numerator / denominator), in two parts so that no product overflows.
    quotient = count // denominator
    remainder = count % denominator
    return quotient * numerator + remainder * numerator // denominator
