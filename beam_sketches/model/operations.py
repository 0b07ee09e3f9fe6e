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


@not_inlined
def _root(count: int, numerator: int, denominator: int) -> int:
    """floor(count ** (numerator / denominator)), where floats would make 64 ** (1/3) come to 3."""
    if numerator == denominator:
        return count
    real = float(count) ** (numerator / denominator)
    if 2 * numerator == denominator:
        root = min(int(real) + 1, 3_037_000_499)  # the largest number whose square fits
        while root * root > count:
            root -= 1
        return root
    return min(int(min(real * (1 + 4e-15), 9.2e18)), count)


@not_inlined
def contract_count(op: int, argument: int, count: int) -> int:
    """What a forget or a built-in contraction makes of a count."""
    if op == FORGET:
        return 0
    if op == CAP:
        return min(count, argument)
    if op == SUBTRACT:
        return max(count - argument, 0)
    numerator, denominator = argument >> DENOMINATOR_BITS, argument & ((1 << DENOMINATOR_BITS) - 1)
    if op == POWER:
        return _root(count, numerator, denominator)
    return count // denominator * numerator + count % denominator * numerator // denominator
