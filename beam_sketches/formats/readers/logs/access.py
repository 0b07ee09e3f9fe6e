"""The access logs of web servers and load balancers, each line by a regular expression."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import Cells
from beam_sketches.formats.readers.logs.columns import (
    FIELD,
    LAST_FIELD,
    as_cell,
    list_part,
    log_cells,
    trimmed_lines,
    validated,
)
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.layout import Layout
from beam_sketches.ingest.times import Clock
from beam_sketches.model.arrays import Rejects, as_array, nulls_of, numbers_of, reject
from beam_sketches.model.quantities import NO_TIME

_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_DAY_AND_TIME = r"\d\d/[A-Z][a-z]{2}/\d{4}(?::\d\d){3}"
#: The columns that are one word of a field.
_WORDS = {"zone": ("time", 1), "method": ("request", 0), "path": ("request", 1), "protocol": ("request", 2)}


class AccessLog(NamedTuple):
    """A kind of access log. `sign` matches the start of its lines, and `line` has a group for each field."""

    format: str
    title: str
    sign: str
    line: str
    #: Its columns, in the order of their numbers.
    names: str
    item: str
    #: Fields after `line` that may be missing, or cut short.
    tail: str = ""


# Behind a proxy, the host is the first of a list of addresses.
_COMMON = AccessLog(
    "clf",
    "in Common or Combined Log Format",
    sign=rf'\S+(, \S+)* \S+ \S+ \[{_DAY_AND_TIME} [-+]\d{{4}}\] "',
    line=rf"^(?P<host>\S*[^\s,])(?:,\s+\S*[^\s,])*\s+(?P<ident>\S+)\s+(?P<user>{FIELD})"
    rf"\s+\[(?P<time>[^\]]{{26}})\]\s+(?P<request>{FIELD})\s+(?P<status>{FIELD})\s+(?P<bytes>{FIELD})",
    names="host ident user time zone method path protocol status bytes referer agent request",
    item="host",
    tail=rf"(?:\s+(?P<referer>{LAST_FIELD})(?:\s+(?P<agent>{LAST_FIELD}))?)?",
)
ACCESS_LOGS = (
    _COMMON,
    _COMMON._replace(
        title="in Combined Log Format behind a virtual host",
        sign=r"(\S*[A-Za-z_]\S*|\S+:\d+) (?!- )" + _COMMON.sign,
        line=r"^(?P<vhost>\S+)\s+" + _COMMON.line[1:],
        names="vhost " + _COMMON.names,
    ),
    AccessLog(
        "elb",
        "one of an AWS load balancer",
        sign=r"(\w+ )?\d{4}-\d\d-\d\dT\S+Z \S+ \S+:\d+ \S+( -?[\d.]+){3} ",
        line=r"^(?:(?P<type>[a-z]\w*) )?(?P<time>\S+) (?P<elb>\S+) \[?(?P<client>[^\s\]]+)\]?:(?P<port>\d+) "
        r"(?P<target>\S+)(?: \S+){3} (?P<status>\S+) (?P<target_status>\S+) (?P<received>\S+) (?P<bytes>\S+) "
        rf"(?P<request>{FIELD})",
        names="type time elb client port target status target_status received bytes method path protocol "
        "agent request",
        item="client",
        tail=rf"(?: (?P<agent>{LAST_FIELD}))?",
    ),
    AccessLog(
        "haproxy",
        "one of HAProxy's HTTP log",
        sign=rf".*\S:\d+ \[{_DAY_AND_TIME}\.\d+\] \S+ \S+/\S+ (\+?-?\d+/){{4}}",
        line=rf"(?:^|\s)(?P<client>\S+):(?P<port>\d+) \[(?P<time>{_DAY_AND_TIME}\.\d+)\] (?P<frontend>\S+) "
        rf"(?P<backend>[^\s/]+)/(?P<server>\S+) \S+/\S+ (?P<status>-?\d+) \+?(?P<bytes>\d+) "
        rf'[^"]*(?P<request>{LAST_FIELD})',
        names="client port time frontend backend server status bytes method path protocol request",
        item="client",
    ),
)


def access_log_of(lines: Sequence[str], format: str | None = None) -> AccessLog | None:
    """The kind that most of these lines are of, among those of a format if one is given."""
    filled = [line[:4096] for line in lines if line.strip()]
    kinds = [one for one in ACCESS_LOGS if format in (None, one.format)]
    fitting = (
        one for one in kinds if 2 * sum(map(bool, map(re.compile(one.sign).match, filled))) > len(filled)
    )
    return next(fitting, kinds[0] if format and kinds else None)


def read_access_log(blocks: Iterator[Block], log: AccessLog, layout: Layout) -> Iterator[Cells]:
    """The requests. The item is the client's address, unless another is named."""
    names = log.names.split()
    defaults = {} if layout.item or "item" in layout.supplied else {"item": log.item}
    found = (replace(layout, item=log.item) if defaults else layout).locate(names)
    chosen = {role: names[place] for role, place in found.items()}
    wanted = {log.item, *(_WORDS.get(name, [name])[0] for name in chosen.values())}
    pattern = log.line + log.tail * any(f"<{name}>" in log.tail for name in wanted)
    pattern = re.sub(r"\?P<(\w+)>", lambda group: group[0] if group[1] in wanted else "?:", pattern)
    for block in blocks:
        (lines, places), rejects = trimmed_lines(block), Rejects()
        fields = pc.extract_regex(lines.view(pa.binary()), pattern)
        reject(rejects, nulls_of(fields), f"the line is not {log.title}")
        columns = {role: _column(fields, name, role) for role, name in chosen.items()}
        if chosen.get("time") == "time" and log.format != "elb":
            columns["time"] = _access_times(columns["time"], log.format == "clf", rejects)
        yield replace(log_cells(block, places, columns, rejects, names), defaults=defaults)


def _column(fields: pa.Array, name: str, role: str) -> pa.Array:
    field, word = _WORDS.get(name, (name, None))
    column = as_cell(pc.struct_field(fields, field), role)
    if word is None:
        return column
    # A request that is no HTTP has fewer words, and the server writes "-" for those.
    column = list_part(
        pc.ascii_split_whitespace(pc.ascii_trim_whitespace(column.fill_null(""))), word
    ).fill_null("")
    return pc.if_else(pc.equal(column, ""), "-", column)


def _access_times(column: pa.Array, with_offsets: bool, rejects: Rejects) -> pa.Array:
    """Each different time is rewritten in ISO 8601, with a leap second as the second before it."""
    coded = validated("time", column, rejects).fill_null("").dictionary_encode()
    iso = pc.replace_substring_regex(coded.dictionary, r"^(\d\d)/(...)/(\d{4}):(\S+) ?", r"\3-\2-\1T\4")
    for number, month in enumerate(_MONTHS, 1):
        iso = pc.replace_substring(iso, month, f"{number:02}")
    iso = pc.replace_substring_regex(iso, r":60([-+])", r":59\1")
    micros = Clock(None, "row").read("time", iso, {}).take(numbers_of(coded.indices))
    reject(rejects, micros == NO_TIME, "the time is not like 03/Apr/2024:10:00:00 +0000")
    return as_array(micros).view(pa.timestamp("us", "UTC" if with_offsets else None))
