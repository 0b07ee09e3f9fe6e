"""Reading the lists of erasure requests."""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

from beam_sketches.formats import storage
from beam_sketches.formats.cells import ROW_BITS
from beam_sketches.formats.files import Piece
from beam_sketches.formats.reading import Reader
from beam_sketches.formats.sources import Source, located
from beam_sketches.ingest.layout import Layout, is_position
from beam_sketches.model.batch import Batch
from beam_sketches.model.errors import InputError, MissingColumnError, UsageError
from beam_sketches.model.items import Item
from beam_sketches.model.notices import notify_few

#: The column that holds a list's items, or several for composite items. None looks for the standard one.
_Columns = str | tuple[str, ...] | None


class Request(NamedTuple):
    """An item as it is listed. `line` is its line in a text file, and its place from 1 in any other."""

    file: str
    line: int
    item: Item


def read_requests(sources: Sequence[Source], column: str | None, events: Layout) -> list[Request]:
    """All that the lists ask for. `column` is theirs, if it is named, and `events` says what an item is."""
    requests = []
    with located(sources) as files:
        for file in files:
            if column is None:
                requests += _in_any_column(file, events)
            else:
                requests += _in_named_column(file, column, events)
    return requests


def _read(file: Piece, columns: _Columns, events: Layout) -> tuple[list[Request], Reader]:
    """The requests in some columns of a file, and the reader, which knows what else the file has."""
    layout = Layout(columns, op="", value="", time="", encoding=events.encoding, lists_requests=True)
    reader = Reader(file, layout)
    try:
        requests = [request for chunk in reader for request in _requests_in(file.name, chunk.batch)]
    except MissingColumnError:
        raise
    except InputError as error:
        # A plain InputError, since --bad-rows cannot set a bad request aside.
        raise InputError(f"--forget: {error}") from error
    return requests, reader


def _requests_in(file_name: str, batch: Batch) -> Iterator[Request]:
    lines = (batch.seq % (1 << ROW_BITS)).tolist()
    return map(Request, repeat(file_name), lines, batch.items())


def _in_named_column(file: Piece, column: str, events: Layout) -> list[Request]:
    requests, reader = _read(file, column, events)
    if events.parts and requests and len(reader.layout.parts) != len(events.parts):
        raise UsageError(f"--forget-column needs a column for each of the item's: {', '.join(events.parts)}")
    notify_few(reader.notices)
    return requests


def _in_any_column(file: Piece, events: Layout) -> list[Request]:
    """Takes the first reading that fits the file.

    Those are: a table with the events' item columns; one item a line, or a column "item"; and a CSV file with
    no header and no more columns than an item has parts.
    """
    parts = max(len(events.parts), 1)
    by_name: list[_Columns] = []
    if events.parts and not is_position(events.parts[0]):
        by_name.append(events.item)
    if parts == 1:
        by_name.append(None)
    causes = []
    for columns in by_name:
        try:
            requests, reader = _read(file, columns, events)
        except MissingColumnError as error:
            causes.append(str(error))
        else:
            notify_few(reader.notices)
            return requests
    if parts > 1 or storage.suffix(file.name) in (".csv", ".tsv"):
        positions = tuple(str(number) for number in range(1, parts + 1))
        try:
            requests, reader = _read(file, positions, events)
        except MissingColumnError as error:
            causes.append(str(error))
        else:
            if reader.width <= parts:
                return requests
    cause = causes[0] if causes else f"{file.name} has other columns too; name one with --forget-column"
    raise InputError(f"--forget takes one item a line, or a table with the item column: {cause}")
