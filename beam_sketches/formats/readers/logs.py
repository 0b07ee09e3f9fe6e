"""Logs: a web server's in Common or Combined Log Format, Zeek's, and any lines of words."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import MAX_LINE, Cells, Note, validate
from beam_sketches.formats.readers.lines import line_at
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.columns import text_column
from beam_sketches.ingest.layout import Layout, find
from beam_sketches.ingest.times import Clock
from beam_sketches.model.arrays import Rejects, as_array, flags, nulls_of, numbers_of, reject
from beam_sketches.model.errors import InputError
from beam_sketches.model.quantities import NO_TIME

ACCESS_LINE = re.compile(r'\S+ \S+ \S+ \[\d\d/[A-Z][a-z]{2}/\d{4}(:\d\d){3} [-+]\d{4}\] "')
_QUOTED = r'"(?:[^"\\\r\n]|\\.)*'
_FIELD, _LAST_FIELD = _QUOTED + r'"|[^"\s]\S*', _QUOTED + r'"?|\S+'
#: The fields of a line. Those of the Combined Log Format may be missing, or cut short.
_COMMON = {"host": r"\S+", "ident": r"\S+", "user": _FIELD, "time": r"\[[^\]]{26}\]", "request": _FIELD}
_COMMON |= {"status": _FIELD, "bytes": _FIELD}
_COMBINED = rf"(?:\s+(?P<referer>{_LAST_FIELD})(?:\s+(?P<agent>{_LAST_FIELD}))?)?"
#: The columns, in the order in which awk numbers them, and those that are one word of a field.
_ACCESS = [
    "host",
    "ident",
    "user",
    "time",
    "zone",
    "method",
    "path",
    "protocol",
    "status",
    "bytes",
    "referer",
    "agent",
    "request",
]
_WORDS = {"zone": ("time", 1), "method": ("request", 0), "path": ("request", 1), "protocol": ("request", 2)}
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def _lines(block: Block, blanks: str = " \t\r\n\f\v", comment: str = "") -> tuple[pa.Array, np.ndarray]:
    """The lines that are not blank or comments, trimmed and not yet validated; and their places."""
    offsets = np.append(0, np.flatnonzero(block.line_ends()) + 1).astype(np.int32)
    lines = pa.Array.from_buffers(
        pa.string(), len(offsets) - 1, [None, *map(pa.py_buffer, (offsets, block.data))]
    )
    lines = pc.ascii_trim(lines, blanks)
    kept = numbers_of(pc.binary_length(lines)) > 0
    if comment:
        kept &= ~flags(pc.starts_with(lines, comment))
    return lines if kept.all() else lines.filter(kept), np.flatnonzero(kept)


def _sizes(lists: pa.Array) -> np.ndarray:
    return np.diff(numbers_of(lists.offsets))


def _part(lists: pa.Array, place: int) -> pa.Array:
    """One place of each list, or null."""
    return lists.values.take(pa.array(numbers_of(lists.offsets)[:-1] + place, mask=_sizes(lists) <= place))


def _validated(role: str, column: pa.Array, rejects: Rejects) -> pa.Array:
    try:
        validate(column)
    except pa.ArrowInvalid:
        cells = column.view(pa.binary()).to_pylist()
        return text_column(
            role, [cell if cell is None else cell.decode(errors="surrogateescape") for cell in cells], rejects
        )
    return column


def _cells(
    block: Block, places: np.ndarray, columns: dict[str, pa.Array], rejects: Rejects, names: Sequence[str]
) -> Cells:
    line = line_at(block)
    columns = {role: _validated(role, column, rejects) for role, column in columns.items()}
    return Cells(columns, places + block.line, lambda place: line(places[place]), rejects, names=names)


def read_access_log(blocks: Iterator[Block], layout: Layout) -> Iterator[Cells]:
    """The requests. The item is the host, unless another is named."""
    defaults = {} if layout.item or "item" in layout.supplied else {"item": "host"}
    found = (replace(layout, item="host") if defaults else layout).locate(_ACCESS)
    chosen = {role: _ACCESS[place] for role, place in found.items()}
    wanted = {"host", *(_WORDS.get(name, [name])[0] for name in chosen.values())}
    groups = (f"(?P<{name}>{one})" if name in wanted else f"(?:{one})" for name, one in _COMMON.items())
    pattern = "^" + r"\s+".join(groups) + _COMBINED * bool(wanted - _COMMON.keys())
    for block in blocks:
        (lines, places), rejects = _lines(block), Rejects()
        fields = pc.extract_regex(lines.view(pa.binary()), pattern)
        reject(rejects, nulls_of(fields), "the line is not in Common or Combined Log Format")
        columns = {role: _access_column(fields, name, role, rejects) for role, name in chosen.items()}
        yield replace(_cells(block, places, columns, rejects, _ACCESS), defaults=defaults)


def _access_column(fields: pa.Array, name: str, role: str, rejects: Rejects) -> pa.Array:
    field, word = _WORDS.get(name, (name, None))
    raw = pc.struct_field(fields, field)
    inner = pc.binary_slice(raw, 1, MAX_LINE)
    inner = pc.if_else(pc.or_(pc.ends_with(raw, '"'), field == "time"), pc.binary_slice(inner, 0, -1), inner)
    column = pc.if_else(pc.or_(pc.starts_with(raw, '"'), field == "time"), inner, raw).view(pa.string())
    if (name, role) == ("time", "time"):
        return _access_times(column, rejects)
    if word is not None:  # a request that is no HTTP has fewer words, and the server writes "-" for those
        column = _part(pc.ascii_split_whitespace(pc.ascii_trim_whitespace(column)), word).fill_null("")
        return pc.if_else(pc.equal(column, ""), "-", column)
    column = pc.if_else(pc.equal(raw, b""), None, column)
    return pc.if_else(pc.equal(column, "-"), "0", column) if role == "value" else column


def _access_times(column: pa.Array, rejects: Rejects) -> pa.Array:
    """Each different time is rewritten in ISO 8601, with a leap second as the second before it."""
    coded = _validated("time", column, rejects).fill_null("").dictionary_encode()
    iso = pc.replace_substring_regex(coded.dictionary, r"^(\d\d)/(...)/(\d{4}):(\S+) ", r"\3-\2-\1T\4")
    for number, month in enumerate(_MONTHS, 1):
        iso = pc.replace_substring(iso, month, f"{number:02}")
    iso = pc.replace_substring_regex(iso, r":60([-+])", r":59\1")
    micros = Clock(None, "row").read("time", iso, {}).take(numbers_of(coded.indices))
    reject(rejects, micros == NO_TIME, "the time is not like 03/Apr/2024:10:00:00 +0000")
    return as_array(micros).view(pa.timestamp("us"))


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
        (lines, places), rejects = _lines(block, "\r\n", comment="#"), Rejects()
        cells = pc.split_pattern(lines, "\t")
        reject(
            rejects, _sizes(cells) != len(names), f"the row has not the {len(names)} cells that #fields names"
        )
        texts = {role: _part(cells, place) for role, place in chosen.items()}
        columns = {role: pc.if_else(pc.equal(text, unset), None, text) for role, text in texts.items()}
        yield replace(_cells(block, places, columns, rejects, names), defaults=defaults)


def names_its_columns(lines: Sequence[str], layout: Layout) -> bool:
    """Whether the first line's words are a header with the item in it."""
    words = lines[0].split() if lines else []
    return len(words) > 1 and find(layout.wanted["item"], words) is not None


def read_words(blocks: Iterator[Block], lines: Sequence[str], layout: Layout, note: Note) -> Iterator[Cells]:
    """Lines whose fields lie between blanks. They may have more after the last field that is wanted."""
    if not lines:
        return
    if layout.is_numbered:
        note("columns are given by number, so the first line is read as data")
        names = [str(place + 1) for place in range(min(max(map(int, layout.named.values())), 1000))]
    else:
        names, first = lines[0].split(), next(blocks)
        rest = first.data[len(lines[0].encode(errors="surrogateescape")) :]
        blocks = chain([Block(rest, first.line + 1)], blocks)
    chosen = layout.locate(names)
    needed = max((place + 1 for role, place in chosen.items() if role != "value"), default=1)
    for block in blocks:
        (texts, places), rejects = _lines(block), Rejects()
        words = pc.ascii_split_whitespace(texts, max_splits=max(chosen.values(), default=0) + 1)
        reject(rejects, _sizes(words) < needed, f"the line has fewer than {needed} words")
        yield _cells(
            block, places, {role: _part(words, place) for role, place in chosen.items()}, rejects, names
        )
