"""JSON Lines. Arrow parses runs of plain lines by columns, and only the lines around an odd one go by rows.

The rows are the rule: columns are used only where they must give the same cells. Arrow needs each wanted
field's exact keys and type, which are taken from the records that went by rows last.
"""

import json
from collections.abc import Iterator
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np

from beam_sketches.formats.cells import MAX_NESTING, Cells, Faults, join_cells
from beam_sketches.formats.layout import Layout
from beam_sketches.formats.readers.fields import Fields
from beam_sketches.formats.readers.json_columns import Shape, Survey
from beam_sketches.formats.readers.lines import filled_lines, line_at
from beam_sketches.formats.readers.text_blocks import Block

#: Decimal keeps every digit.
DECODER = json.JSONDecoder(parse_float=Decimal)
#: A run of lines that Arrow refuses is cut into so many parts, down to this many lines.
_PARTS, FEW_LINES = 8, 128
_TOO_DEEP = f"the record is nested deeper than the limit of {MAX_NESTING} levels"


def read_json_lines(blocks: Iterator[Block], layout: Layout, threads: bool) -> Iterator[Cells]:
    """The object on each line that is not blank."""
    lines = _Lines(layout, threads)
    for block in blocks:
        cells = lines.cells(block)
        lines.fields.require_so_far()
        yield cells
    lines.fields.finish()


class _Lines:
    def __init__(self, layout: Layout, threads: bool) -> None:
        self.fields, self._threads = Fields(layout), threads
        self._shape = Shape(layout)

    def cells(self, block: Block) -> Cells:
        if block.line_count <= FEW_LINES or block.has_lone_cr:
            return self._by_rows(block)
        survey, parts, begin = Survey(block, self.fields.layout), [], 0
        if not self.fields.names:
            parts.append(self._by_rows(survey.lines(0, begin := FEW_LINES)))
        # Odd lines that lie close together are taken in one go.
        odd = survey.odd[survey.odd >= begin]
        for cluster in np.split(odd, np.flatnonzero(np.diff(odd) > FEW_LINES) + 1) if len(odd) else []:
            parts += self._run(survey, begin, int(cluster[0]))
            parts.append(self._by_rows(survey.lines(int(cluster[0]), begin := int(cluster[-1]) + 1)))
        parts += self._run(survey, begin, block.line_count)
        return join_cells(parts)

    def _run(self, survey: Survey, begin: int, end: int) -> Iterator[Cells]:
        """Lines that each look like one object."""
        if begin == end:
            return
        block = survey.lines(begin, end)
        columns = self._shape.columns(block, end - begin, survey, self._threads)
        if columns is not None:
            yield self.fields.from_columns(columns, np.arange(end - begin) + block.line, line_at(block))
        elif end - begin <= FEW_LINES:
            yield self._by_rows(block)
        else:
            cuts = np.linspace(begin, end, _PARTS + 1).astype(int).tolist()
            for part in pairwise(cuts):
                yield from self._run(survey, *part)

    def _by_rows(self, block: Block) -> Cells:
        rows, lines = filled_lines(block)
        faults: Faults = {}
        records = [_parse(line, place, faults) for place, line in enumerate(lines)]
        self._shape.learn(records[-FEW_LINES:])
        return self.fields.cells(records, rows, lines.__getitem__, faults)


def _parse(line: str, place: int, faults: Faults) -> dict[str, Any]:
    text = line.strip(" \t\ufeff")
    try:
        record, end = DECODER.raw_decode(text)
    except RecursionError:
        faults[place] = _TOO_DEEP
    except json.JSONDecodeError as error:
        faults[place] = f"the line is not JSON: {error.msg} at column {error.colno}"
    except (ValueError, ArithmeticError):
        faults[place] = "the line holds a number that is too long to read"
    else:
        if end < len(text):
            faults[place] = f"the line is not JSON: more follows the record at column {end + 1}"
        elif type(record) is not dict:
            faults[place] = "the line is JSON, but not an object"
        elif end > 2 * MAX_NESTING and text.count("{") + text.count("[") > MAX_NESTING and _too_deep(record):
            faults[place] = _TOO_DEEP
        else:
            return record
    return {}


def _too_deep(record: Any) -> bool:
    level = [record]
    for _ in range(MAX_NESTING):
        inner = (part for whole in level for part in (whole.values() if isinstance(whole, dict) else whole))
        level = [part for part in inner if isinstance(part, dict | list)]
    return bool(level)
