"""The access logs of web servers and load balancers, each line by a regular expression."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.formats.cells import Cells, Note
from beam_sketches.formats.readers.logs.columns import (
    FIELD,
    LAST_FIELD,
    OtherLines,
    element_at,
    field_text,
    log_cells,
    trimmed_lines,
    validated,
)
from beam_sketches.formats.readers.text_blocks import Block
from beam_sketches.ingest.layout import Layout
from beam_sketches.ingest.times import Clock
from beam_sketches.model.arrays import Rejects, as_array, flags, nulls_of, numbers_of, reject
from beam_sketches.model.quantities import NO_TIME

_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
#: Matches "03/Apr/2024:10:00:00".
_DAY_AND_TIME = r"\d\d/[A-Z][a-z]{2}/\d{4}(?::\d\d){3}"
#: Matches the same, as the day, the month, the year and the time of day, with any space before an offset.
_DAY_MONTH_YEAR_TIME = r"^(\d\d)/(...)/(\d{4}):(\S+) ?"
#: Matches "?P<host>", which gives a group of a regular expression its name.
_GROUP_NAME = re.compile(r"\?P<(?P<name>\w+)>")
#: The kind of a log is told from so many characters of each of its first lines.
_SAMPLE_PER_LINE = 4096
#: Matches the start of a message that only HAProxy writes: behind its name, or as on standard output.
_HAPROXY_MESSAGE = r"(.*\s)?haproxy(\[\d+\])?: +[A-Za-z]+ |\[[A-Z]+\] +\(\d+\) : |Proxy \S+ started\."
#: Matches the start of any other line of its log that is no request: a message that begins with a word,
#: behind any program's name or with none, or a connection that failed, as in "web/1: SSL handshake failure".
_BESIDE_HAPROXY_REQUESTS = (
    r".*\w\[\d+\]: +(\[[A-Z]+\]|[A-Za-z][\w.-]*:? )|(Proxy|Server|Stopping|Pausing|Health|backend) "
    rf"|.*\S:\d+ \[{_DAY_AND_TIME}\.\d+\] \S+/\S+: "
)


class _Source(NamedTuple):
    """Where in a line a column is: in which field, and in which of its words, or None for all of it."""

    field: str
    word: int | None = None


#: The columns that are one word of a field. Every other column is the field of its own name.
_WORDS_OF_FIELDS = {
    "zone": _Source("time", word=1),
    "method": _Source("request", word=0),
    "path": _Source("request", word=1),
    "protocol": _Source("request", word=2),
}


class AccessLog(NamedTuple):
    """A kind of access log."""

    #: Its name for --format.
    format: str
    #: The rest of a sentence that begins "the line is not".
    description: str
    #: A regular expression for the start of its lines, which tells it from other logs.
    signature: str
    #: A regular expression with a named group for each field that every line has.
    line_pattern: str
    #: The names of its columns in the order of their numbers, with spaces between them.
    names: str
    #: The column that is the item unless another is named.
    default_item: str
    #: A regular expression for the fields after `line_pattern`, which may be missing or cut short.
    tail_pattern: str = ""
    #: What the lines that are no requests are called, and a regular expression for their start.
    other_lines: str = "comments"
    other_pattern: str = "#"


# 10.0.0.1 - ann [03/Apr/2024:10:00:00 +0000] "GET / HTTP/1.1" 200 512 "https://example.com/" "curl/8.5"
# Behind a proxy, the host is the first of a list of addresses.
COMMON_LOG = AccessLog(
    format="clf",
    description="in Common or Combined Log Format",
    signature=rf'\S+(, \S+)* \S+ \S+ \[{_DAY_AND_TIME} [-+]\d{{4}}\] "',
    line_pattern=(
        rf"^(?P<host>\S*[^\s,])(?:,\s+\S*[^\s,])*\s+(?P<ident>\S+)\s+(?P<user>{FIELD})"
        rf"\s+\[(?P<time>[^\]]{{26}})\]\s+(?P<request>{FIELD})\s+(?P<status>{FIELD})\s+(?P<bytes>{FIELD})"
    ),
    names="host ident user time zone method path protocol status bytes referer agent request",
    default_item="host",
    tail_pattern=rf"(?:\s+(?P<referer>{LAST_FIELD})(?:\s+(?P<agent>{LAST_FIELD}))?)?",
)
# example.com:443 10.0.0.1 - ann [03/Apr/2024:10:00:00 +0000] "GET / HTTP/1.1" 200 512
_VIRTUAL_HOST_LOG = COMMON_LOG._replace(
    description="in Combined Log Format behind a virtual host",
    signature=r"(\S*[A-Za-z_]\S*|\S+:\d+) (?!- )" + COMMON_LOG.signature,
    line_pattern=r"^(?P<vhost>\S+)\s+" + COMMON_LOG.line_pattern.removeprefix("^"),
    names="vhost " + COMMON_LOG.names,
)
# https 2024-04-03T10:00:00.5Z app/web 10.0.0.1:5120 10.0.0.2:80 0.0 0.1 0.0 200 200 34 512 "GET / HTTP/1.1"
_LOAD_BALANCER_LOG = AccessLog(
    format="elb",
    description="one of an AWS load balancer",
    signature=r"(\w+ )?\d{4}-\d\d-\d\dT\S+Z \S+ \S+:\d+ \S+( -?[\d.]+){3} ",
    line_pattern=(
        r"^(?:(?P<type>[a-z]\w*) )?(?P<time>\S+) (?P<elb>\S+) \[?(?P<client>[^\s\]]+)\]?:(?P<port>\d+) "
        r"(?P<target>\S+)(?: \S+){3} (?P<status>\S+) (?P<target_status>\S+) (?P<received>\S+) (?P<bytes>\S+) "
        rf"(?P<request>{FIELD})"
    ),
    names=(
        "type time elb client port target status target_status received bytes method path protocol "
        "agent request"
    ),
    default_item="client",
    tail_pattern=rf"(?: (?P<agent>{LAST_FIELD}))?",
)
# haproxy[7]: 10.0.0.1:5120 [03/Apr/2024:10:00:00.123] web app/s1 0/0/1/2/3 200 512 - - ---- "GET / HTTP/1.1"
_HAPROXY_LOG = AccessLog(
    format="haproxy",
    description="one of HAProxy's HTTP log",
    signature=rf".*\S:\d+ \[{_DAY_AND_TIME}\.\d+\] \S+ \S+/\S+ (\+?-?\d+/){{4}}|{_HAPROXY_MESSAGE}",
    line_pattern=(
        rf"(?:^|\s)(?P<client>\S+):(?P<port>\d+) \[(?P<time>{_DAY_AND_TIME}\.\d+)\] (?P<frontend>\S+) "
        rf"(?P<backend>[^\s/]+)/(?P<server>\S+) \S+/\S+ (?P<status>-?\d+) \+?(?P<bytes>\d+) "
        rf'[^"]*(?P<request>{LAST_FIELD})'
    ),
    names="client port time frontend backend server status bytes method path protocol request",
    default_item="client",
    other_lines="comments and messages that are no requests",
    other_pattern=f"#|{_HAPROXY_MESSAGE}|{_BESIDE_HAPROXY_REQUESTS}",
)
_ACCESS_LOGS = (COMMON_LOG, _VIRTUAL_HOST_LOG, _LOAD_BALANCER_LOG, _HAPROXY_LOG)


def access_log_of(lines: Sequence[str], format: str | None = None) -> AccessLog | None:
    """The kind of access log that most of these lines are of, or None. Comments do not count.

    With a `format`, only the kinds of that format are tried, and its first is taken if none fits.
    """
    samples = [line[:_SAMPLE_PER_LINE] for line in lines if line.strip() and not line.startswith("#")]
    logs = [log for log in _ACCESS_LOGS if format in (None, log.format)]
    for log in logs:
        matching = list(filter(re.compile(log.signature).match, samples))
        if len(matching) > len(samples) / 2:
            return log
    return logs[0] if format and logs else None


def read_access_log(blocks: Iterator[Block], log: AccessLog, layout: Layout, note: Note) -> Iterator[Cells]:
    """The requests. The item is the client's address, unless another is named."""
    names = log.names.split()
    defaults = {}
    if not layout.item and "item" not in layout.supplied:
        defaults["item"] = log.default_item
        layout = replace(layout, item=log.default_item)
    chosen = {role: names[index] for role, index in layout.locate(names).items()}
    sources = {role: _WORDS_OF_FIELDS.get(name, _Source(name)) for role, name in chosen.items()}
    pattern = _pattern_for(log, {log.default_item, *(source.field for source in sources.values())})
    has_month_names = chosen.get("time") == "time" and log.format != "elb"
    other_lines = OtherLines(log.other_lines)
    for block in blocks:
        lines, indices = trimmed_lines(block)
        fields = pc.extract_regex(lines.view(pa.binary()), pattern)
        fields, indices = other_lines.without(_are_no_requests(lines, fields, log), fields, indices, block)
        rejects: Rejects = {}
        reject(rejects, nulls_of(fields), f"the line is not {log.description}")
        columns = {role: _column(fields, source, role) for role, source in sources.items()}
        if has_month_names:
            columns["time"] = _timestamps(columns["time"], rejects, has_offsets=log.format == "clf")
        yield replace(log_cells(block, indices, columns, rejects, names), defaults=defaults)
    other_lines.tell(note)


def _are_no_requests(lines: pa.Array, fields: pa.StructArray, log: AccessLog) -> np.ndarray:
    """Which lines are comments, or else have no `fields` and are of a kind that the log is known to have."""
    is_other = flags(pc.starts_with(lines, "#")).copy()
    if fields.null_count:
        is_unread = nulls_of(fields)
        unread = lines.view(pa.binary()).filter(pa.array(is_unread))
        is_other[is_unread] = flags(pc.match_substring_regex(unread, f"^(?:{log.other_pattern})"))
    return is_other


def _pattern_for(log: AccessLog, fields: set[str]) -> str:
    """A regular expression for the log's lines that captures only these fields, and so is faster."""
    pattern = log.line_pattern
    if any(f"<{field}>" in log.tail_pattern for field in fields):
        pattern += log.tail_pattern
    return _GROUP_NAME.sub(lambda group: group.group() if group["name"] in fields else "?:", pattern)


def _column(fields: pa.StructArray, source: _Source, role: str) -> pa.Array:
    """The text of one field of each line, or of one word of that field."""
    column = field_text(pc.struct_field(fields, source.field), role)
    if source.word is None:
        return column
    words = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(column.fill_null("")))
    column = element_at(words, source.word).fill_null("")
    # A request that is not HTTP has fewer words. They become "-", as servers write for what is missing.
    return pc.if_else(pc.equal(column, ""), "-", column)


def _timestamps(column: pa.Array, rejects: Rejects, has_offsets: bool) -> pa.Array:
    """Reads times like "03/Apr/2024:10:00:00 +0000", by rewriting each different one in ISO 8601."""
    encoded = validated("time", column, rejects).fill_null("").dictionary_encode()
    iso = pc.replace_substring_regex(encoded.dictionary, _DAY_MONTH_YEAR_TIME, r"\3-\2-\1T\4")
    for number, month in enumerate(_MONTHS, start=1):
        iso = pc.replace_substring(iso, month, f"{number:02}")
    iso = pc.replace_substring_regex(iso, r":60([-+])", r":59\1")  # a leap second becomes the one before it
    distinct_micros = Clock(None, "row").read("time", iso, {})
    micros = distinct_micros.take(numbers_of(encoded.indices))
    reject(rejects, micros == NO_TIME, "the time is not like 03/Apr/2024:10:00:00 +0000")
    return as_array(micros).view(pa.timestamp("us", "UTC" if has_offsets else None))
