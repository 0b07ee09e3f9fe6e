"""A compiled walk over Avro's binary records, which notes where the wanted fields lie.

A schema becomes a program with a line for each value: a step, its argument, and the column to note the
value in.

No library can take its place. Arrow has no Avro reader. fastavro and cavro make a Python object of every
value, and a report takes over three times as long with them. Polars and pyruhvro are fast, but abort or panic
on valid files, such as those with unions or `fixed` fields.
"""

import numpy as np

from beam_sketches.jit import compiled
from beam_sketches.jit.varint import read_varint

#: NUMBER is a varint. SIZED is bytes after their length, and FIXED `argument` bytes. UNION has `argument`
#: JUMPs after it, one for each branch. REPEAT runs the lines up to `argument` for each entry of an array.
NUMBER, SIZED, FIXED, UNION, JUMP, REPEAT = range(6)
UNWANTED = -1
#: The lines of `found`: whether the value is there, then the number, or else where its bytes start and end.
PRESENT, START, END = range(3)


@compiled
def walk(data: np.ndarray, program: np.ndarray, left: np.ndarray, found: np.ndarray) -> bool:
    """Fill `found[column, :, record]`, which comes as zeros. False unless `data` is just that many records.

    `left` has a zero for each line, where a REPEAT counts the entries of its block.
    """
    at = 0
    for record in range(found.shape[2]):
        line = 0
        while line < len(program):
            step, argument, column = program[line, 0], program[line, 1], program[line, 2]
            line += 1
            if step == JUMP:
                line = argument
                continue
            if step == REPEAT and left[line - 1]:
                left[line - 1] -= 1
                continue
            number = argument
            if step != FIXED:
                number, at = read_varint(data, at)
            start = end = number
            if step in (SIZED, FIXED):
                if not 0 <= number <= len(data) - at:
                    return False
                start, end = at, at + number
                at = end
            elif step == UNION:
                if not 0 <= number < argument:
                    return False
                line += number
            elif step == REPEAT:
                if number < 0:  # the block's size in bytes follows
                    number, at = -number, read_varint(data, at)[1]
                if not 0 <= number <= len(data):
                    return False
                left[line - 1], line = max(number - 1, 0), line if number else argument
            if at > len(data):
                return False
            if column != UNWANTED:
                found[column, PRESENT, record] = 1
                found[column, START, record], found[column, END, record] = start, end
    return at == len(data)
