"""Reading the lists of erasure requests."""

from collections.abc import Sequence
from typing import NamedTuple

from beam_sketches.cli.messages import say_all
from beam_sketches.cli.running.inputs import located
from beam_sketches.formats import storage
from beam_sketches.formats.cells import ROW_BITS
from beam_sketches.formats.files import Piece
from beam_sketches.formats.reading import Reader
from beam_sketches.ingest.layout import Layout, is_position
from beam_sketches.model.errors import InputError, MissingColumnError, UsageError
from beam_sketches.model.items import Item


class Request(NamedTuple):
    """An item as it is listed. `line` is its line in a text file, and its place from 1 in any other."""

    file: str
    line: int
    item: Item


def read_requests(patterns: Sequence[str] | None, column: str | None, layout: Layout) -> list[Request]:
    """All that the files list. `column` is theirs, if the user named it, and `layout` is the events'."""
    with located(patterns or []) as files:
        if column is None:
            return [request for file in files for request in _listed(file, layout)]
        return [request for file in files for request in _in_column(file, column, layout)]


def _read(file: Piece, columns: str | tuple[str, ...] | None, layout: Layout) -> tuple[list[Request], Reader]:
    reader = Reader(
        file, Layout(columns, op="", value="", time="", encoding=layout.encoding, lists_requests=True)
    )
    try:
        events = [chunk.batch.event(row) for chunk in reader for row in range(len(chunk.batch))]
    except MissingColumnError:
        raise
    except InputError as error:  # whose rows --bad-rows must not set aside
        raise InputError(f"--forget: {str(error).partition('; --skip-empty')[0]}") from error
    return [Request(file.name, event.seq % (1 << ROW_BITS), event.item) for event in events], reader


def _in_column(file: Piece, column: str, layout: Layout) -> list[Request]:
    try:
        requests, reader = _read(file, column, layout)
    except MissingColumnError as error:
        raise InputError(_with_own_flag(error)) from None
    if layout.parts and requests and len(reader.layout.parts) != len(layout.parts):
        raise UsageError(f"--forget-column needs a column for each of the item's: {', '.join(layout.parts)}")
    say_all("note", [notice.text for notice in reader.notices])
    return requests


def _listed(file: Piece, layout: Layout) -> list[Request]:
    """A list may also be a table with the events' item columns, or a CSV file of just so many columns."""
    numbers = tuple(str(place + 1) for place in range(max(len(layout.parts), 1)))
    ways = [layout.item] if layout.parts and not is_position(layout.parts[0]) else []
    if len(numbers) == 1:
        ways.append(None)
    if len(numbers) > 1 or storage.suffix(file.name) in (".csv", ".tsv"):
        ways.append(numbers)
    missing = []
    for columns in ways:
        try:
            requests, reader = _read(file, columns, layout)
        except MissingColumnError as error:
            missing.append(_with_own_flag(error))
            continue
        if columns is not numbers:
            say_all("note", [notice.text for notice in reader.notices])
        if columns is not numbers or reader.width <= len(numbers):
            return requests
    cause = missing[0] if missing else f"{file.name} has other columns too; name one with --forget-column"
    raise InputError(f"--forget takes one item a line, or a table with the item column: {cause}")


def _with_own_flag(error: MissingColumnError) -> str:
    return str(error).partition(", or read each line")[0].replace("with --item", "with --forget-column")
