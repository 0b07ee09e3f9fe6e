"""Which format a file is in: by its first bytes, else by its name, else by the look of its first lines."""

import re
from collections.abc import Sequence
from itertools import takewhile

from beam_sketches.formats.cells import Note
from beam_sketches.formats.readers.csv_header import even_delimiters, named_header
from beam_sketches.formats.readers.logs.access import COMMON_LOG, access_log_of
from beam_sketches.formats.readers.logs.words import comment_mark, names_its_columns
from beam_sketches.formats.readers.parquet import PARQUET_MAGIC
from beam_sketches.formats.readers.text_blocks import is_unicode_text
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.errors import InputError, MissingColumnError

#: `binary_format` needs so many of a file's first bytes.
HEAD_BYTES = 512
#: `text_format` looks for binary data and JSON in so many characters of each line.
_SAMPLE_PER_LINE = 1000

_TEXT_BY_SUFFIX = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
}
_BINARY_BY_MAGIC = {
    PARQUET_MAGIC: "parquet",
    b"Obj\x01": "avro",
    b"ARROW1\0": "arrow",  # a file
    b"\xff\xff\xff\xff": "arrow",  # a stream
}
_BINARY_BY_SUFFIX = {".parquet": "parquet", ".pq": "parquet", ".avro": "avro", ".orc": "orc"}
_BINARY_FORMATS = ("parquet", "avro", "arrow", "orc")
_NOT_TEXT = "the file is not text, Parquet, Avro, ORC or Arrow"
#: The first bytes of formats that are not read, each with the rest of a sentence that begins "the file is".
_UNSUPPORTED_BY_MAGIC = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\xfd7zXZ\x00": "compressed with xz; pipe it through `xz -dc`",
    b"\x04\x22\x4d\x18": "compressed with lz4; pipe it through `lz4 -dc`",
    b"\x1f\x8b": "compressed twice; unpack it once",
    b"FEA1\0": "in version 1 of Feather; save it again, which gives version 2",
    b"7z\xbc\xaf": "a 7z archive; unpack it",
    b"Rar!\x1a": "a RAR archive; unpack it",
    b"\xff\x06\0\0sNaPpY": "compressed with Snappy; unpack it",
    b"\x93NUMPY": "a NumPy array; pass it to update in Python",
    b"\x80\x04\x95": "a Python pickle, which is never opened; save it as Parquet",
    b"\x80\x05\x95": "a Python pickle, which is never opened; save it as Parquet",
    b"\x89HDF": "an HDF5 file; save the table as Parquet",
    b"SEQ\x06": "a Hadoop SequenceFile; save it as Parquet",
    b"PGDMP": "a PostgreSQL dump; export the table as CSV",
    b"\xfebin": "a MySQL binary log; read it through Debezium, Maxwell or Canal",
    b"LPKSHHRH": "a systemd journal; pipe it through `journalctl -o json`",
    b"ElfFile\0": "a Windows event log; export it as CSV",
    b"\xd4\xc3\xb2\xa1": "a packet capture; make logs of it with Zeek",
    b"\xa1\xb2\xc3\xd4": "a packet capture; make logs of it with Zeek",
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
    b"\x7fELF": "a program",
    b"SQLite format 3\x00": "an SQLite database; export the table as CSV",
    b"%PDF-": "a PDF document",
}
#: Two such formats have their mark further in: tar after a file's name, and DuckDB after a checksum.
_TAR_NAME_AND_MODES = slice(0, 257)
_TAR_MAGIC = slice(257, 262)
_DUCKDB_MAGIC = slice(8, 12)
_DUCKDB_VERSION = slice(12, 20)

#: Matches a control character that text does not have. Tabs, line ends and escapes are not among them.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1a]")
#: Matches the start of `{"user": 1}` and of `[{"user": 1}]`.
_JSON_OBJECT_START = re.compile(r'\s*(\[\s*)?\{\s*"')
#: Matches a line with words before an object of JSON, as `docker compose logs` and syslog write it.
_PREFIXED_JSON = re.compile(r'(?P<prefix>[^{]*[^{\s,;][ |:]) *\{\s*".*\}\s*')
#: Is found in the lines of most logs: a time of day, or the method of a request.
_SIGN_OF_A_LOG = re.compile(r"\d\d:\d\d:\d\d|\b(GET|POST|PUT|HEAD|CONNECT) \S")
_LEAST_WORDS_IN_A_LOG = 3
# Text may have one control character in so many characters, and so many of them however short it is.
_CHARACTERS_PER_CONTROL = 12
_CONTROLS_ALWAYS_ALLOWED = 8


def binary_format(head: bytes, suffix: str, layout: Layout) -> str | None:
    """The format of a file that begins with `head`, or None if it is text. Raises if it cannot be read."""
    for magic, name in _BINARY_BY_MAGIC.items():
        if head.startswith(magic):
            return name
    _refuse_unsupported(head)
    characters = head.decode("latin-1")  # one for each byte
    if head.startswith(b"ORC") and _CONTROL_CHARACTER.search(characters):
        return "orc"
    stated = layout.format or _BINARY_BY_SUFFIX.get(suffix)
    if stated in _BINARY_FORMATS:
        return stated
    if _looks_binary(characters) and not (layout.delimiter or layout.encoding or is_unicode_text(head)):
        raise InputError(_NOT_TEXT)
    return None


def _refuse_unsupported(head: bytes) -> None:
    """Raise, with advice, if the file is in a format that is known and is not read."""
    for magic, description in _UNSUPPORTED_BY_MAGIC.items():
        if head.startswith(magic):
            raise InputError(f"the file is {description}")
    # Text may have these words in the same places, but it has no zeros near them.
    if head[_TAR_MAGIC] == b"ustar" and b"\0" in head[_TAR_NAME_AND_MODES]:
        raise InputError("the file is a tar archive; unpack it")
    if head[_DUCKDB_MAGIC] == b"DUCK" and b"\0" in head[_DUCKDB_VERSION]:
        raise InputError("the file is a DuckDB database; export the table as Parquet")


def _looks_binary(sample: str) -> bool:
    """Whether more than one in twelve characters, and more than eight in all, are control characters."""
    most_in_text = max(len(sample) / _CHARACTERS_PER_CONTROL, _CONTROLS_ALWAYS_ALLOWED)
    return len(_CONTROL_CHARACTER.findall(sample)) > most_in_text


def text_format(lines: Sequence[str], suffix: str, layout: Layout, note: Note) -> str:
    """The format of a text file that begins with `lines`. Raises if they are not text after all."""
    sample = "".join(line[:_SAMPLE_PER_LINE] for line in lines)
    if _looks_binary(sample) and not layout.delimiter:
        raise InputError(_NOT_TEXT)
    filled_lines = [line for line in lines if line.strip()]
    if not layout.format and not layout.delimiter:
        log_format = _log_format(filled_lines, layout)
        if log_format:
            return log_format
    if stated := layout.format or _TEXT_BY_SUFFIX.get(suffix):
        return stated
    if _JSON_OBJECT_START.match(sample):
        return "jsonl"
    if layout.named and not layout.delimiter and _is_space_separated(filled_lines, suffix, layout, note):
        return "spaces"
    if layout.named and not layout.delimiter and not layout.is_numbered:
        _refuse_prefixed_json(filled_lines, layout)
    if layout.named or layout.delimiter or layout.own_words:
        return "csv"
    return _csv_or_text(lines, suffix, layout, note)


def _csv_or_text(lines: Sequence[str], suffix: str, layout: Layout, note: Note) -> str:
    """The format where the user named no column: "csv" if there is a header, and else "text".

    A table with no known header is refused, since its whole lines are unlikely to be the items.
    """
    if header := named_header(lines, layout, prefer_tabs=False):
        starts_with_item = header.lines == 1 and header.names[0].casefold() == "item"
        if len(header.names) > 1 or starts_with_item:
            return "csv"
    delimiters = even_delimiters(lines) if len(lines) > 1 else []
    is_log = _looks_like_log(lines, suffix) and not layout.lists_requests
    if not delimiters:
        if is_log:
            note(
                "the file looks like a log of no known format, so each whole line is read as one item; "
                "--format spaces reads its words as columns, and --item takes a word's number"
            )
        return "text"
    if suffix == ".txt" and "\t" not in delimiters:
        note("each whole line is read as one item; --item names a column of a table")
        return "text"
    _refuse_prefixed_json(lines, layout)
    first_line = lines[0].strip()
    advice = f"name a column with {layout.flag_for('item')}"
    if is_log:
        advice += ", or a word's number with --format spaces"
    if not layout.lists_requests:
        advice += ", or read each line as one item with --format text"
    raise MissingColumnError(
        f"the file looks like a table, but its first line, {first_line!r:.200}, "
        f"has no column 'item'; {advice}"
    )


def _looks_like_log(lines: Sequence[str], suffix: str) -> bool:
    """Whether most lines have several words, and either the file's name or those words suggest a log."""
    samples = [line[:_SAMPLE_PER_LINE] for line in lines if line.strip()]
    like_log = [line for line in samples if len(line.split()) >= _LEAST_WORDS_IN_A_LOG]
    if suffix != ".log":
        like_log = list(filter(_SIGN_OF_A_LOG.search, like_log))
    return len(like_log) > len(samples) / 2


def _refuse_prefixed_json(lines: Sequence[str], layout: Layout) -> None:
    """Raise if most lines are JSON behind other words, and no header makes a table of them."""
    matches = list(filter(None, map(_PREFIXED_JSON.fullmatch, lines)))
    if len(matches) <= len(lines) / 2 or named_header(lines, layout.parted() or layout, prefer_tabs=False):
        return
    raise MissingColumnError(
        f"the lines hold JSON behind a prefix, such as {matches[0]['prefix']!r:.80}, so they have no column "
        f"{layout.wanted['item']!r}; write the log without it, or pipe it through `grep -o '{{.*'`"
    )


def _log_format(lines: Sequence[str], layout: Layout) -> str | None:
    """The format of the log that begins with these lines, or None if it is no known log."""
    if lines and lines[0].startswith(("#separator ", "#fields\t")):
        return "zeek"
    first_comments = takewhile(lambda line: line.startswith("#"), lines)
    if any(comment.startswith("#Fields:") for comment in first_comments):
        return "w3c"
    log = access_log_of(lines)
    if log is None:
        return None
    if layout.is_numbered and log is not COMMON_LOG:
        return None  # in the other logs, as in one that is not known, a column's number counts words
    return log.format


def _is_space_separated(lines: Sequence[str], suffix: str, layout: Layout, note: Note) -> bool:
    """Whether the columns that the user named are words between blanks."""
    comment = comment_mark(suffix)
    if not layout.is_numbered:
        has_header = names_its_columns(lines, layout, comment)
        return has_header and not named_header(lines, layout, prefer_tabs=False)
    lines = [line for line in lines if not line.startswith(comment)]
    last_column = max(map(int, layout.named.values()))
    if even_delimiters(lines):
        return False
    least_words = max(last_column, 2)
    long_enough = [line for line in lines if len(line.split()) >= least_words]
    if len(long_enough) <= len(lines) / 2:
        return False
    if suffix == ".log":
        return True
    # Where only column 1 is asked for, the file may well be a list of items that have blanks in them.
    if last_column == 1:
        note("each whole line is read as one item; --format spaces takes its first word")
    return last_column > 1
