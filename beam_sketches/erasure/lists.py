"""Reading the lists of erasure requests."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

from beam_sketches.erasure.forms import ItemForm, parts_in
from beam_sketches.formats import storage
from beam_sketches.formats.cells import ROW_BITS
from beam_sketches.formats.files import Piece, sha256_of
from beam_sketches.formats.readers.csv_header import even_delimiters
from beam_sketches.formats.reading import Reader
from beam_sketches.ingest.layout import Layout, is_position
from beam_sketches.model.batch import Batch
from beam_sketches.model.errors import InputError, MissingColumnError, UsageError
from beam_sketches.model.items import Item, item_text
from beam_sketches.model.notices import notify_few

#: The column that holds a list's items, or several for composite items. None looks for the standard one.
_Columns = str | tuple[str, ...] | None
#: So many of a list's first lines show whether it may be a table.
_SAMPLE_LINES = 100


class Request(NamedTuple):
    """An item as it is listed. `line` is its line in a text file, and its place from 1 in any other."""

    file: str
    line: int
    item: Item


class Listed(NamedTuple):
    """The requests of some lists."""

    requests: Sequence[Request]
    #: The digest of each list's bytes. That of a table in memory is of its items, one a line.
    sha256: tuple[str, ...] = ()
    #: The names of the lists whose whole lines were taken for items, though they look like rows of a table.
    doubtful: tuple[str, ...] = ()


def listed_items(items: Iterable[Item]) -> Listed:
    """Requests that come from no file."""
    return Listed([Request("the requests", number, item) for number, item in enumerate(items, 1)])


def read_lists(files: Sequence[Piece], column: str | None, events: Layout, form: ItemForm) -> Listed:
    """All that the lists ask for. `column` is theirs, if it is named, and `events` has the item's columns."""
    requests: list[Request] = []
    digests = []
    doubtful = []
    parts = form.parts or max(len(events.parts), 1)
    for file in files:
        if column is None:
            own, reader = _in_any_column(file, events, parts)
            if _may_be_table(own, reader):
                doubtful.append(file.name)
        else:
            own = _in_named_column(file, column, events, parts)
        requests += own
        digests.append(sha256_of(file) if file.table is None else _sha256_of_lines(own))
    return Listed(requests, tuple(digests), tuple(doubtful))


def _sha256_of_lines(requests: Sequence[Request]) -> str:
    lines = "".join(f"{item_text(request.item)}\n" for request in requests)
    return hashlib.sha256(lines.encode()).hexdigest()


def _may_be_table(requests: Sequence[Request], reader: Reader) -> bool:
    """Whether a text file's lines were read whole, though they have even delimiters or quotes."""
    if reader.opening.text_format != "text":
        return False
    lines = [f"{item_text(request.item)}\n" for request in requests[:_SAMPLE_LINES]]
    return bool(even_delimiters(lines)) or any(line.startswith('"') for line in lines)


def _read(
    file: Piece, columns: _Columns, events: Layout, is_guess: bool = True
) -> tuple[list[Request], Reader]:
    """The requests in some columns of a file, and the reader, which knows what else the file has."""
    layout = Layout(
        columns,
        op="",
        value="",
        time="",
        encoding=events.encoding,
        item_fields=events.item_fields,
        lists_requests=True,
        may_be_lines=is_guess,
    )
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


def _in_named_column(file: Piece, column: str, events: Layout, parts: int) -> list[Request]:
    """One column may hold all of a composite item, as a struct or with commas between its parts."""
    requests, reader = _read(file, column, events, is_guess=False)
    if events.parts and requests and len(reader.layout.parts) not in (len(events.parts), parts):
        first = requests[0].item
        if len(reader.layout.parts) > 1 or (parts_in(first) == 1 and "," not in item_text(first)):
            raise UsageError(
                "part of an item cannot be erased, so --forget-column needs a column for each of the item's: "
                + ", ".join(events.parts)
            )
    notify_few(reader.notices)
    return requests


def _in_any_column(file: Piece, events: Layout, parts: int) -> tuple[list[Request], Reader]:
    """Takes the first reading that fits the file, for items of so many `parts`.

    Those are: a table with the events' item columns; a CSV file with no header and no more columns than an
    item has parts; and one item a line, or a column "item". For plain items the last two change places.
    """
    readings: list[_Columns] = []
    if events.parts and not is_position(events.parts[0]):
        readings.append(events.item)
    positions = tuple(str(number) for number in range(1, parts + 1))
    if parts > 1:
        readings += [positions, None]
    elif storage.suffix(file.name) in (".csv", ".tsv"):
        readings += [None, positions]
    else:
        readings.append(None)
    causes = []
    for columns in readings:
        try:
            requests, reader = _read(file, columns, events)
        except MissingColumnError as error:
            causes.append(str(error))
            continue
        if columns != positions:
            notify_few(reader.notices)
            return requests, reader
        if reader.width <= parts:
            return requests, reader
        causes.append(f"{file.name} has other columns too; name one with --forget-column")
        break
    wanted = "one item a line" if parts == 1 else f"an item's {parts} parts on each line"
    raise InputError(f"--forget takes {wanted}, or a table with the item column: {causes[0]}")
