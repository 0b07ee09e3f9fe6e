"""Logs that name their fields in comments: Zeek's, and those in the W3C Extended Log File Format."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.readers.logs.columns import (
    FIELD,
    as_cell,
    list_part,
    list_sizes,
    log_cells,
    trimmed_lines,
)
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.arrays import Rejects, nulls_of, reject
from beam_sketches.model.errors import InputError

_W3C_FIELDS = re.compile(rb"#Fields:(?<![^\r\n]#Fields:)([^\r\n]*)")  # at the start of a line


def read_zeek(blocks: Iterator[Block], lines: Sequence[str], layout: Layout) -> Iterator[Cells]:
    """The rows of Zeek's tab-separated log. The time is `ts`, unless another is named."""
    header = dict(line.rstrip("\r\n").split(None, 1) for line in lines if re.match(r"#\w+\s+\S", line))
    if "#fields" not in header or header.get("#separator", r"\x09") != r"\x09":
        raise InputError("a Zeek log has a line #fields at its start, and tabs between its fields")
    names = header["#fields"].split("\t")
    by_ts = layout.time is None and "ts" in names and layout.item != "ts"
    defaults = {"time": "ts"} if by_ts else {}
    chosen = (replace(layout, time="ts") if by_ts else layout).locate(names)
    unset = header.get("#unset_field", "-")
    for block in blocks:
        if b"#fields" in block.data:
            for fields in re.findall(rb"^#fields\t([^\r\n]*)", block.data, re.MULTILINE):
                if fields.decode(errors="replace") != header["#fields"]:
                    raise InputError(
                        "the file joins Zeek logs with different fields; give them as separate files"
                    )
        (lines, places), rejects = trimmed_lines(block, "\r\n", comment="#"), Rejects()
        cells = pc.split_pattern(lines, "\t")
        reject(
            rejects,
            list_sizes(cells) != len(names),
            f"the row has not the {len(names)} cells that #fields names",
        )
        texts = {role: list_part(cells, place) for role, place in chosen.items()}
        columns = {role: pc.if_else(pc.equal(text, unset), None, text) for role, text in texts.items()}
        yield replace(log_cells(block, places, columns, rejects, names), defaults=defaults)


def read_w3c(blocks: Iterator[Block], layout: Layout) -> Iterator[Cells]:
    """The requests. The item is `c-ip`, and the time is `date` and `time` in UTC, unless others are named."""
    names: list[str] = []
    for block in blocks:
        # A server writes the fields again whenever it starts, and they may have changed.
        starts, line = [found.start() for found in _W3C_FIELDS.finditer(block.data)], block.line
        for begin, end in pairwise([0, *starts, len(block.data)]):
            part = Block(block.data[begin:end], line)
            if found := _W3C_FIELDS.match(part.data):
                names = found[1].decode(errors="replace").split()
            lines, places = trimmed_lines(part, comment="#")
            if len(lines) and not names:
                raise InputError(
                    f"line {line + places[0]} comes before any line #Fields:, which a W3C log needs"
                )
            if len(lines):
                yield _w3c_cells(part, lines, places, names, layout)
            line += part.line_count


def _w3c_cells(block: Block, lines: pa.Array, places: np.ndarray, names: list[str], layout: Layout) -> Cells:
    defaults = {"item": "c-ip"} if not layout.item and "c-ip" in names else {}
    layout = replace(layout, item="c-ip") if defaults else layout
    dated = {"date", "time"} <= {*names} and layout.time in (None, "time", ("date", "time"))
    chosen = (replace(layout, time=("date", "time")) if dated else layout).locate(names)
    gap, field = (r"\t", r"[^\t]*") if b"\t" in lines[0].as_buffer().to_pybytes() else (" +", FIELD)
    groups = (
        f"(?P<f{place}>{field})" if place in chosen.values() else f"(?:{field})"
        for place in range(len(names))
    )
    fields, rejects = pc.extract_regex(lines.view(pa.binary()), f"^{gap.join(groups)}$"), Rejects()
    reject(rejects, nulls_of(fields), f"the line has not the {len(names)} fields that #Fields: names")
    columns = {role: as_cell(pc.struct_field(fields, f"f{place}"), role) for role, place in chosen.items()}
    if dated and not layout.time_format:
        columns["time"] = pc.binary_join_element_wise(columns["time"], "T", columns.pop("time 2"), "Z", "")
    return replace(log_cells(block, places, columns, rejects, names), defaults=defaults)
