"""Which format a file is in: by its first bytes, else by its name, else by the look of its first lines."""

import re
from collections.abc import Sequence
from itertools import takewhile

from beam_sketches.formats.cells import Note
from beam_sketches.formats.readers.csv_header import even_delimiters, named_header
from beam_sketches.formats.readers.logs.access import ACCESS_LOGS, access_log_of
from beam_sketches.formats.readers.logs.words import names_its_columns
from beam_sketches.formats.readers.text_blocks import is_wide
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.errors import InputError, MissingColumnError

_BY_SUFFIX = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
}
_BY_MAGIC = {b"PAR1\x15": "parquet", b"Obj\x01": "avro", b"ARROW1\0": "arrow", b"\xff\xff\xff\xff": "arrow"}
_BINARY_SUFFIXES = {".parquet": "parquet", ".pq": "parquet", ".avro": "avro", ".orc": "orc"}
_BINARY = ("parquet", "avro", "arrow", "orc")
_NOT_TEXT = "the file is not text, Parquet, Avro, ORC or Arrow"
_FOREIGN = {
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


def binary_format(head: bytes, suffix: str, layout: Layout) -> str | None:
    """The format of a file that begins with `head`, or None if it is text."""
    for magic, name in _BY_MAGIC.items():
        if head.startswith(magic):
            return name
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"the file is {what}")
    if head[257:262] == b"ustar" and b"\0" in head[:257]:
        raise InputError("the file is a tar archive; unpack it")
    if head[8:12] == b"DUCK" and b"\0" in head[12:20]:
        raise InputError("the file is a DuckDB database; export the table as Parquet")
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x1a]", head))
    if head.startswith(b"ORC") and controls:
        return "orc"
    stated = layout.format or _BINARY_SUFFIXES.get(suffix)
    if stated in _BINARY:
        return stated
    if controls > max(len(head) / 12, 8) and not (layout.delimiter or layout.encoding or is_wide(head)):
        raise InputError(_NOT_TEXT)
    return None


def text_format(lines: Sequence[str], suffix: str, layout: Layout, note: Note) -> str:
    """The format of a text file that begins with `lines`."""
    sample = "".join(line[:1000] for line in lines)
    if len(re.findall(r"[\x00-\x08\x0e-\x1a]", sample)) > max(len(sample) / 12, 8) and not layout.delimiter:
        raise InputError(_NOT_TEXT)
    filled = [line for line in lines if line.strip()]
    if not layout.format and not layout.delimiter and (log := _log_format(filled, layout)):
        return log
    if stated := layout.format or _BY_SUFFIX.get(suffix):
        return stated
    if re.match(r'\s*(\[\s*)?\{\s*"', sample):
        return "jsonl"
    if layout.named and not layout.delimiter and _has_words(filled, suffix, layout, note):
        return "spaces"
    if layout.named or layout.delimiter or layout.own_words:
        return "csv"
    header = named_header(lines, layout, tabs=False)
    if header and (len(header.names) > 1 or (header.lines == 1 and header.names[0].casefold() == "item")):
        return "csv"
    delimiters = even_delimiters(lines) if len(lines) > 1 else []
    if delimiters and (suffix != ".txt" or "\t" in delimiters):
        first = lines[0].strip()
        advice = f"name a column with {layout.flag_for('item')}"
        if not layout.lists_requests:
            advice += ", or read each line as one item with --format text"
        raise MissingColumnError(
            f"the file looks like a table, but its first line, {first!r:.200}, has no column 'item'; {advice}"
        )
    if delimiters:
        note("each whole line is read as one item; --item names a column of a table")
    return "text"


def _log_format(lines: Sequence[str], layout: Layout) -> str | None:
    if lines and lines[0].startswith(("#separator ", "#fields\t")):
        return "zeek"
    if any(line.startswith("#Fields:") for line in takewhile(lambda line: line.startswith("#"), lines)):
        return "w3c"
    log = access_log_of(lines)
    # Numbers count the words of these other logs, as they do in any log that is not known.
    return log.format if log and (log is ACCESS_LOGS[0] or not layout.is_numbered) else None


def _has_words(lines: Sequence[str], suffix: str, layout: Layout, note: Note) -> bool:
    """Whether the named columns lie between blanks. A first column alone may be a whole line."""
    if not layout.is_numbered:
        return names_its_columns(lines, layout) and not named_header(lines, layout, tabs=False)
    last = max(map(int, layout.named.values()))
    if even_delimiters(lines) or 2 * sum(len(line.split()) >= max(last, 2) for line in lines) <= len(lines):
        return False
    if last == 1 and suffix != ".log":
        note("each whole line is read as one item; --format spaces takes its first word")
    return last > 1 or suffix == ".log"
