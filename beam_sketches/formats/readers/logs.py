"""Logs: a web server's in Common or Combined Log Format, Zeek's, and any lines of words."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import Cells, Faults, Note, blame
from beam_sketches.formats.errors import InputError
from beam_sketches.formats.layout import Layout, find
from beam_sketches.formats.readers.lines import line_at
from beam_sketches.formats.readers.splitting import BLANKS, QUOTED, TABS, Split, split_lines
from beam_sketches.formats.readers.text_blocks import Block

ACCESS_LINE = re.compile(r'\S+ \S+ \S+ \[\d\d/[A-Z][a-z]{2}/\d{4}(:\d\d){3} [-+]\d{4}\] "')
#: Each column's field and, if it is one word of that field, which. They are numbered as awk numbers them.
_ACCESS: dict[str, tuple[int, int | None]] = {
    **{"host": (0, None), "ident": (1, None), "user": (2, None), "time": (3, None), "zone": (3, 1)},
    **{"method": (4, 0), "path": (4, 1), "protocol": (4, 2), "status": (5, None), "bytes": (6, None)},
    **{"referer": (7, None), "agent": (8, None), "request": (4, None)},
}
_STAMP = np.frombuffer(b"00/Mon/0000:00:00:00 +0000", np.uint8)
_MONTHS = np.frombuffer(b"Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec ", "<u4") & 0xFFFFFF


def _cells(
    block: Block, places: np.ndarray, columns: dict[str, Any], faults: Faults, names: Sequence[str]
) -> Cells:
    line = line_at(block)
    return Cells(columns, places + block.line, lambda place: line(places[place]), faults, names=names)


def read_access_log(blocks: Iterator[Block], layout: Layout) -> Iterator[Cells]:
    """The requests. The item is the host, unless another is named."""
    defaults: dict[str, Any] = {} if layout.item or "item" in layout.supplied else {"item": "host"}
    names = list(_ACCESS)
    chosen = {role: names[place] for role, place in replace(layout, **defaults).locate(names).items()}
    most = max(7, *(_ACCESS[name][0] + 1 for name in chosen.values()))
    for block in blocks:
        (split, places), faults = split_lines(block, QUOTED, most), Faults()
        start, end = split.bounds[3]
        fits = (split.counts >= 7) & (end - start == len(_STAMP)) & (split.data[start - 1] == ord("["))
        blame(faults, ~fits, "the line is not in Common or Combined Log Format")
        columns = {role: _access_column(split, name, role, fits, faults) for role, name in chosen.items()}
        yield replace(_cells(block, places, columns, faults, names), defaults=defaults)


def _access_column(split: Split, name: str, role: str, fits: np.ndarray, faults: Faults) -> Any:
    if (name, role) == ("time", "time"):
        return _access_times(split, fits, faults)
    field, word = _ACCESS[name]
    if word is not None:  # a request that is no HTTP has fewer words, and the server writes "-" for those
        return split.within(field, word + 1).column(word, role, faults).fill_null("-")
    column = split.column(field, role, faults)
    return pc.if_else(pc.equal(column, "-"), "0", column) if role == "value" else column


def _access_times(split: Split, fits: np.ndarray, faults: Faults) -> Any:
    """Lines mostly repeat the time of the line before, so only the changes are worked out."""
    data = split.data if len(split.data) >= len(_STAMP) else np.resize(split.data, len(_STAMP))
    windows = np.lib.stride_tricks.sliding_window_view(data, len(_STAMP))
    stamps = windows[np.where(fits, split.bounds[3, 0], 0)]
    whole = stamps.view(f"S{len(_STAMP)}").ravel()
    fresh = np.append(True, whole[1:] != whole[:-1])[: len(whole)]
    seconds, sound = _seconds(stamps[fresh])
    runs = np.cumsum(fresh) - 1
    blame(faults, ~sound[runs], "the time is not like 03/Apr/2024:10:00:00 +0000")
    return pa.array(np.where(sound, seconds, 0)[runs], pa.timestamp("s"))


def _seconds(stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    letters = np.ascontiguousarray(stamps.T)
    digits = letters - np.uint8(ord("0"))
    day, century, year, hour, minute, second, zone_hours, zone_minutes = (
        digits[at].astype(np.int64) * 10 + digits[at + 1] for at in (0, 7, 9, 12, 15, 18, 22, 24)
    )
    word = sum(letters[3 + at].astype(np.uint32) << 8 * at for at in range(3))
    known = np.argsort(_MONTHS)
    month = known[np.minimum(_MONTHS[known].searchsorted(word), 11)]
    months = (century * 100 + year - 1970) * 12 + month
    first, following = ((months + step).astype("M8[M]").astype("M8[D]").astype(np.int64) for step in (0, 1))
    sound = (digits[ord("0") == _STAMP] < 10).all(axis=0) & (_MONTHS[month] == word)
    sound &= (day >= 1) & (day <= following - first) & (hour < 24) & (minute < 60) & (second <= 60)
    zone = (zone_hours * 60 + zone_minutes) * np.where(letters[21] == ord("-"), -1, 1)
    return ((first + day - 1) * 1440 + hour * 60 + minute - zone) * 60 + second, sound


def read_zeek(blocks: Iterator[Block], lines: Sequence[str], layout: Layout) -> Iterator[Cells]:
    """The rows of Zeek's tab-separated log. The time is `ts`, unless another is named."""
    heads = dict(line.rstrip("\r\n").split(None, 1) for line in lines if re.match(r"#\w+\s+\S", line))
    if "#fields" not in heads or heads.get("#separator", r"\x09") != r"\x09":
        raise InputError("a Zeek log has a line #fields at its start, and tabs between its fields")
    names = heads["#fields"].split("\t")
    by_ts = layout.time is None and "ts" in names and layout.item != "ts"
    defaults: dict[str, Any] = {"time": "ts"} if by_ts else {}
    chosen, unset = replace(layout, **defaults).locate(names), heads.get("#unset_field", "-")
    for block in blocks:
        if b"#fields" in block.data:
            for fields in re.findall(rb"^#fields\t([^\r\n]*)", block.data, re.MULTILINE):
                if fields.decode(errors="replace") != heads["#fields"]:
                    raise InputError(
                        "the file joins Zeek logs with different fields; give them as separate files"
                    )
        (split, places), faults = split_lines(block, TABS, len(names), comment=b"#"), Faults()
        blame(
            faults, split.counts != len(names), f"the row has not the {len(names)} cells that #fields names"
        )
        texts = {role: split.column(place, role, faults) for role, place in chosen.items()}
        columns = {role: pc.if_else(pc.equal(text, unset), None, text) for role, text in texts.items()}
        yield replace(_cells(block, places, columns, faults, names), defaults=defaults)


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
        (split, places), faults = split_lines(block, BLANKS, max(chosen.values(), default=0) + 1), Faults()
        blame(faults, split.counts < needed, f"the line has fewer than {needed} words")
        columns = {role: split.column(place, role, faults) for role, place in chosen.items()}
        yield _cells(block, places, columns, faults, names)
