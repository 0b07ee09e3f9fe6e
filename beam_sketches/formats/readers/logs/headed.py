"""Logs that name their fields in comments: Zeek's, and those in the W3C Extended Log File Format."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.readers.logs.columns import (
    FIELD,
    element_at,
    field_text,
    list_sizes,
    log_cells,
    trimmed_lines,
)
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.arrays import Rejects, nulls_of, reject
from beam_sketches.model.errors import InputError

#: Matches the start of a line of Zeek's header, such as "#unset_field -".
_ZEEK_SETTING = re.compile(r"#\w+\s+\S")
#: Matches the line "#fields ts uid", with tabs for the spaces.
_ZEEK_FIELDS = re.compile(rb"^#fields\t(?P<names>[^\r\n]*)", re.MULTILINE)
#: How Zeek's header spells a tab.
_ZEEK_TAB = r"\x09"
#: Matches the line "#Fields: date time c-ip". The look behind requires that it begin a line.
_W3C_FIELDS = re.compile(rb"#Fields:(?<![^\r\n]#Fields:)(?P<names>[^\r\n]*)")


def read_zeek(blocks: Iterator[Block], lines: Sequence[str], layout: Layout) -> Iterator[Cells]:
    """The rows of Zeek's tab-separated log, which begins with `lines`. The time is `ts` by default."""
    header = dict(line.rstrip("\r\n").split(maxsplit=1) for line in lines if _ZEEK_SETTING.match(line))
    if "#fields" not in header or header.get("#separator", _ZEEK_TAB) != _ZEEK_TAB:
        raise InputError("a Zeek log has a line #fields at its start, and tabs between its fields")
    names = header["#fields"].split("\t")
    unset = header.get("#unset_field", "-")
    defaults = {}
    if layout.time is None and "ts" in names and layout.item != "ts":
        defaults["time"] = "ts"
        layout = replace(layout, time="ts")
    chosen = layout.locate(names)
    wrong_width = f"the row has not the {len(names)} cells that #fields names"
    for block in blocks:
        _require_same_fields(block, header["#fields"])
        data_lines, indices = trimmed_lines(block, blanks="\r\n", comment="#")
        rows = pc.split_pattern(data_lines, "\t")
        rejects: Rejects = {}
        reject(rejects, list_sizes(rows) != len(names), wrong_width)
        texts = {role: element_at(rows, index) for role, index in chosen.items()}
        columns = {role: pc.if_else(pc.equal(text, unset), None, text) for role, text in texts.items()}
        yield replace(log_cells(block, indices, columns, rejects, names), defaults=defaults)


def _require_same_fields(block: Block, expected: str) -> None:
    """Raise if the block has the header of a further Zeek log, with other fields than `expected`."""
    if b"#fields" not in block.data:  # which is much faster than the regular expression
        return
    for fields in _ZEEK_FIELDS.finditer(block.data):
        if fields["names"].decode(errors="replace") != expected:
            raise InputError("the file joins Zeek logs with different fields; give them as separate files")


def read_w3c(blocks: Iterator[Block], layout: Layout) -> Iterator[Cells]:
    """The requests. The item is `c-ip`, and the time is `date` and `time` in UTC, unless others are named."""
    names: list[str] = []
    # A server writes the fields again whenever it starts, and they may have changed.
    for block in _cut_before_fields(blocks):
        if fields := _W3C_FIELDS.match(block.data):
            names = fields["names"].decode(errors="replace").split()
        lines, indices = trimmed_lines(block, comment="#")
        if not len(lines):
            continue
        if not names:
            first_line = block.line + indices[0]
            raise InputError(f"line {first_line} comes before any line #Fields:, which a W3C log needs")
        yield _w3c_cells(block, lines, indices, names, layout)


def _cut_before_fields(blocks: Iterator[Block]) -> Iterator[Block]:
    """The blocks, cut so that each line "#Fields:" begins one."""
    for block in blocks:
        starts = [fields.start() for fields in _W3C_FIELDS.finditer(block.data)]
        line = block.line
        for begin, end in pairwise([0, *starts, len(block.data)]):
            part = Block(block.data[begin:end], line)
            yield part
            line += part.line_count


def _w3c_cells(block: Block, lines: pa.Array, indices: np.ndarray, names: list[str], layout: Layout) -> Cells:
    """The cells of the block's `lines`, which are at these indices in it and have the fields `names`."""
    defaults = {}
    if not layout.item and "c-ip" in names:
        defaults["item"] = "c-ip"
        layout = replace(layout, item="c-ip")
    uses_date_and_time = (
        "date" in names and "time" in names and layout.time in (None, "time", ("date", "time"))
    )
    if uses_date_and_time:
        layout = replace(layout, time=("date", "time"))
    chosen = layout.locate(names)

    has_tabs = b"\t" in lines[0].as_buffer().to_pybytes()
    fields = pc.extract_regex(lines.view(pa.binary()), _w3c_pattern(len(names), chosen.values(), has_tabs))
    rejects: Rejects = {}
    reject(rejects, nulls_of(fields), f"the line has not the {len(names)} fields that #Fields: names")
    columns = {role: field_text(pc.struct_field(fields, f"f{index}"), role) for role, index in chosen.items()}
    if uses_date_and_time and not layout.time_format:
        dates = columns["time"]
        times_of_day = columns.pop("time 2")
        # Gives "2024-04-03T10:00:00Z". The last argument is the separator.
        columns["time"] = pc.binary_join_element_wise(dates, "T", times_of_day, "Z", "")
    return replace(log_cells(block, indices, columns, rejects, names), defaults=defaults)


def _w3c_pattern(width: int, wanted: Collection[int], has_tabs: bool) -> str:
    """A regular expression for a line of `width` fields, with a group such as "f3" for each wanted index."""
    separator = r"\t" if has_tabs else " +"
    field = r"[^\t]*" if has_tabs else FIELD
    groups = [f"(?P<f{index}>{field})" if index in wanted else f"(?:{field})" for index in range(width)]
    return f"^{separator.join(groups)}$"
