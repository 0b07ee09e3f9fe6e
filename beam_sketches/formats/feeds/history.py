"""A feed's files read again, for what one message does not say."""

from collections import deque
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain

from msgspec import Struct

from beam_sketches.formats import storage
from beam_sketches.formats.feeds.change import Change
from beam_sketches.formats.feeds.messages import MessageBatch, Parser, messages_in
from beam_sketches.formats.feeds.tables import matches
from beam_sketches.formats.files import Piece, naming
from beam_sketches.ingest.layout import Layout


class Location(Struct, order=True, gc=False):
    """Where a change stands in a feed's files. Locations compare in the order of the files."""

    #: The file's number in the run.
    file: int
    #: The message's number in the file.
    message: int
    #: The change's index in the message.
    index: int


class LocatedChange(Struct, gc=False):
    """A change, and where it stands in the files."""

    location: Location
    change: Change

    def precedes(self, other: "LocatedChange") -> bool:
        """Whether this change came first: by their positions, or by the files where those do not tell."""
        position = self.change.position
        other_position = other.change.position
        if position is None or other_position is None or position == other_position:
            return self.location < other.location
        return position < other_position


class History:
    """Reads a feed's files again, while `piece` is being read.

    It gives only the changes of the tables that --table allows, and passes over bad messages.
    """

    def __init__(self, piece: Piece, files: Sequence[Piece], layout: Layout) -> None:
        self._files = {file.number: file for file in (*files, piece)}
        self._layout = layout
        self._parser = Parser(str(layout.format))
        self._last_changes: list[Change] = []
        self._file_of_last_changes: int | None = None
        self.file_count = len(self._files)
        #: The number of the file that is being read.
        self.current_file = piece.number

    def batches(self, file: int) -> Iterator[list[LocatedChange]]:
        """The changes in the file of this number, a list at a time."""
        return (self._changes_in(batch, file) for batch in self._messages(file))

    def changes(self, file: int | None = None) -> Iterator[LocatedChange]:
        """The changes in all files, or in the file of this number."""
        numbers = sorted(self._files) if file is None else [file]
        batches = chain.from_iterable(map(self.batches, numbers))
        return chain.from_iterable(batches)

    def last_changes(self, file: int) -> list[Change]:
        """The changes in a file's last batch of messages. The earlier batches are not parsed."""
        if file != self._file_of_last_changes:
            last_batches = deque(self._messages(file), maxlen=1)
            located = self._changes_in(last_batches.pop(), file) if last_batches else []
            self._last_changes = [entry.change for entry in located]
            self._file_of_last_changes = file
        return self._last_changes

    def has_write_before(self, other: LocatedChange) -> bool:
        """Whether any row was written to a change's table before it. All calls share one reading."""
        return any(write.precedes(other) for write in self._first_writes.get(other.change.table, ()))

    @cached_property
    def _first_writes(self) -> dict[str, list[LocatedChange]]:
        """For each table, the write that stands first in the files, and that of the lowest position."""
        first_writes: dict[str, list[LocatedChange]] = {}
        for located in self.changes():
            change = located.change
            if change.row is not None:
                writes = first_writes.setdefault(change.table, [located, located])
                if writes[-1].change.position is None or located.precedes(writes[-1]):
                    writes[-1] = located
        return first_writes

    def _messages(self, file: int) -> Iterator[MessageBatch]:
        """A file's messages. Its notes are dropped, since they are given when it is read for its events."""
        if piece := self._files.get(file):
            with naming(piece), storage.open_file(piece.path) as stream:
                yield from messages_in(stream, piece.name, self._layout, note=lambda _text: None)

    def _changes_in(self, batch: MessageBatch, file: int) -> list[LocatedChange]:
        located = []
        for number, message in zip(batch.numbers, batch.messages, strict=True):
            changes = self._parser.changes(message)
            if isinstance(changes, ValueError):
                continue
            for index, change in enumerate(changes):
                if matches(change.table, self._layout.table):
                    located.append(LocatedChange(Location(file, number, index), change))
        return located
