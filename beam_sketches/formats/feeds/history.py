"""A feed's files read again, for what one message does not say."""

from collections import deque
from collections.abc import Iterator, Sequence

from beam_sketches.formats import storage
from beam_sketches.formats.feeds.change import Change
from beam_sketches.formats.feeds.messages import Messages, Parser, messages_in
from beam_sketches.formats.feeds.tables import matches
from beam_sketches.formats.files import Piece, naming
from beam_sketches.ingest.layout import Layout

#: A file's number, a message's number in it, and a change's place in that message.
Place = tuple[int, int, int]


class History:
    """The files of a feed, as seen from the one that is being read. Bad messages are passed over."""

    def __init__(self, piece: Piece, files: Sequence[Piece], layout: Layout) -> None:
        self._files, self._layout = {one.number: one for one in (*files, piece)}, layout
        self._parser, self._last = Parser(str(layout.format)), dict[int, Change | None]()
        #: The number of the file that is being read.
        self.file = piece.number

    def parts(self, file: int) -> Iterator[list[tuple[Place, Change]]]:
        """A file's changes of the tables that --table allows."""
        return (self._changes(file, part) for part in self._messages(file))

    def changes(self, file: int | None = None) -> Iterator[tuple[Place, Change]]:
        """Those of all files, or of one."""
        files = sorted(self._files) if file is None else [file]
        return (one for file in files for part in self.parts(file) for one in part)

    def last_placed(self, file: int) -> Change | None:
        """Of the changes near a file's end, the one with the highest position. The rest is not parsed."""
        if file not in self._last:
            ends = (one for part in deque(self._messages(file), 1) for _, one in self._changes(file, part))
            placed = [one for one in ends if one.position is not None]
            self._last[file] = max(reversed(placed), key=lambda one: one.position or 0, default=None)
        return self._last[file]

    def _messages(self, file: int) -> Iterator[Messages]:
        if piece := self._files.get(file):
            with naming(piece), storage.open_file(piece.path) as stream:
                yield from messages_in(stream, piece.name, self._layout, lambda _: None)

    def _changes(self, file: int, part: Messages) -> list[tuple[Place, Change]]:
        pattern = self._layout.table
        return [
            ((file, number, at), change)
            for number, changes in zip(part.numbers, map(self._parser.changes, part.messages), strict=True)
            for at, change in enumerate(() if isinstance(changes, ValueError) else changes)
            if matches(change.table, pattern)
        ]
