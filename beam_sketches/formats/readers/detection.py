"""Which format a file is in: by its first bytes, else by its name, else by the look of its first lines."""

import re
from collections.abc import Sequence

from beam_sketches.formats.cells import Note
from beam_sketches.formats.errors import InputError, MissingColumnError
from beam_sketches.formats.layout import Layout
from beam_sketches.formats.readers.csv_header import even_delimiters, named_header

_BY_SUFFIX = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
}
_BY_MAGIC = {b"PAR1\x15": "parquet", b"Obj\x01": "avro"}
_BINARY_SUFFIXES = {".parquet": "parquet", ".pq": "parquet", ".avro": "avro"}
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\xfd7zXZ\x00": "compressed with xz; pipe it through `xz -dc`",
    b"\x04\x22\x4d\x18": "compressed with lz4; pipe it through `lz4 -dc`",
    b"\x1f\x8b": "compressed twice; unpack it once",
    b"ARROW1\x00": "an Arrow file; save it as Parquet",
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
    stated = layout.format or _BINARY_SUFFIXES.get(suffix)
    return stated if stated in _BY_MAGIC.values() else None


def text_format(lines: Sequence[str], suffix: str, layout: Layout, note: Note) -> str:
    """The format of a text file that begins with `lines`."""
    sample = "".join(line[:1000] for line in lines)
    if len(re.findall(r"[\x00-\x08\x0e-\x1a]", sample)) > max(len(sample) / 12, 8) and not layout.delimiter:
        raise InputError("the file is not text, Parquet or Avro")
    if stated := layout.format or _BY_SUFFIX.get(suffix):
        return stated
    if re.match(r'\s*(\[\s*)?\{\s*"', sample):
        return "jsonl"
    if layout.named or layout.delimiter or layout.forget_when:
        return "csv"
    header = named_header(lines, layout, tabs=False)
    if header and (len(header.names) > 1 or (header.lines == 1 and header.names[0].casefold() == "item")):
        return "csv"
    delimiters = even_delimiters(lines) if len(lines) > 1 else []
    if delimiters and (suffix != ".txt" or "\t" in delimiters):
        first = lines[0].strip()
        raise MissingColumnError(
            f"the file looks like a table, but its first line, {first!r:.200}, has no column 'item'; "
            "name a column with --item, or read each line as one item with --format text"
        )
    if delimiters:
        note("each whole line is read as one item; --item names a column of a table")
    return "text"
