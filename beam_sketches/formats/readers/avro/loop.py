"""A compiled walk over Avro's binary records, which finds where the wanted fields lie.

`columns.py` turns a schema into a program, with an instruction for each value of a record. `walk` runs the
program once for each record.

No library can take its place. Arrow has no Avro reader. fastavro and cavro make a Python object of every
value, and a report takes over three times as long with them. Polars and pyruhvro are fast, but abort or panic
on valid files, such as those with unions or `fixed` fields.
"""

import numpy as np

from beam_sketches.jit import compiled
from beam_sketches.jit.varint import read_varint

# An instruction is a row of three numbers.
OPCODE = 0
ARGUMENT = 1
#: The output column that the value goes to, or `UNWANTED`.
COLUMN = 2
INSTRUCTION_WIDTH = 3
UNWANTED = -1

# The opcodes.
#: Read a varint.
NUMBER = 0
#: Read a length, and pass so many bytes.
SIZED = 1
#: Pass `argument` bytes.
FIXED = 2
#: Read the index of a branch, and skip so many instructions. `argument` JUMPs follow, one for each branch.
UNION = 3
#: Go to the instruction `argument`.
JUMP = 4
#: Go on if an array or a map has another entry, and else go to the instruction `argument`.
REPEAT = 5

# The output has three numbers for each column and record.
#: 1 if the record has the value, and 0 if it is null.
PRESENT = 0
#: The offsets at which the value's bytes start and end. For a varint, both are the number itself.
START = 1
END = 2
OUTPUT_WIDTH = 3


@compiled
def walk(  # noqa: C901, PLR0912, PLR0915
    data: np.ndarray, program: np.ndarray, entries_left: np.ndarray, output: np.ndarray
) -> bool:
    """Fill `output[column, :, record]`, which comes as zeros. False unless `data` is just that many records.

    `entries_left` comes with a zero for each instruction. A REPEAT keeps there how many entries are left in
    the current block of its array or map.
    """
    offset = 0
    for record in range(output.shape[2]):
        next_instruction = 0
        while next_instruction < len(program):
            instruction = next_instruction
            opcode = program[instruction, OPCODE]
            argument = program[instruction, ARGUMENT]
            column = program[instruction, COLUMN]
            next_instruction += 1
            if opcode == JUMP:
                next_instruction = argument
                continue
            if opcode == REPEAT and entries_left[instruction]:
                entries_left[instruction] -= 1
                continue
            # The number is a value, a length, the index of a branch, or a count of entries.
            number = argument
            if opcode != FIXED:
                number, offset = read_varint(data, offset)
            start = number
            end = number
            if opcode in (SIZED, FIXED):
                if not 0 <= number <= len(data) - offset:
                    return False
                start = offset
                end = offset + number
                offset = end
            elif opcode == UNION:
                if not 0 <= number < argument:
                    return False
                next_instruction += number
            elif opcode == REPEAT:
                if number < 0:  # a negative count says that the block's size in bytes follows
                    number = -number
                    _block_size, offset = read_varint(data, offset)
                if not 0 <= number <= len(data):
                    return False
                entries_left[instruction] = max(number - 1, 0)
                if number == 0:  # an empty block ends the array or map
                    next_instruction = argument
            if offset > len(data):
                return False
            if column != UNWANTED:
                output[column, PRESENT, record] = 1
                output[column, START, record] = start
                output[column, END, record] = end
    return offset == len(data)
