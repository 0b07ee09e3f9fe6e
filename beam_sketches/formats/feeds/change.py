"""One change of one row, whichever feed reported it."""

import mmh3
import msgspec

from beam_sketches.ingest.columns import cell_text

# The kinds of change. The numbers are part of `Change.identity`, so they must stay.
CREATE = 0
UPDATE = 1
DELETE = 2
TRUNCATE = 3

#: An event's `seq` is its change's position, and then so many bits that order the events of one position.
STEP_BITS = 11
#: The lowest of those bits says whether the event adds. The others count changes, up to this number.
_LAST_STEP = (1 << (STEP_BITS - 1)) - 1
#: Positions from here on do not fit in a `seq`. They still tell changes apart, and which of two came first.
TOO_FAR = 1 << (63 - STEP_BITS)

Row = dict[str, object]
_encode = msgspec.json.Encoder(enc_hook=cell_text).encode


class Change(msgspec.Struct, gc=False):
    """The creation, update or deletion of a row, or the truncation of a table."""

    #: `CREATE`, `UPDATE`, `DELETE` or `TRUNCATE`.
    what: int
    #: With its database and schema, as in "shop.public.users".
    table: str
    #: As the feed wrote it, or None.
    time: object
    #: The row as it now is.
    row: Row | None = None
    #: As much as the feed has of what the row was.
    old: Row | None = None
    #: The place in the database's log. Several changes may share one.
    position: int | None = None
    #: The server whose log that is, where another may take over with a log of its own.
    server: object = None
    #: Debezium's word for a row's place in a snapshot, such as "first", or "" if it is in no snapshot.
    snapshot: str = ""
    #: Debezium's description of the columns, as JSON.
    schema: bytes = b""
    #: Whether `old` may have made-up values in the columns that the database did not send.
    padded: bool = False
    #: Whether the rows are documents, in which a field that is left out is null.
    documents: bool = False
    #: What tells this change from an equal one at the same position.
    serial: object = None

    def identity(self) -> int:
        """A number that a change with a position shares only with its replays.

        Running jobs store it, so it must stay the same from release to release.
        """
        return fingerprint((self.position, self.table, self.what, self.row, self.old, self.serial))

    def seq(self, step: int, adds: bool) -> int | None:
        """The `seq` of one of this change's events, or None if it has no position that fits in one.

        `step` is how many changes at the same position came before. An event that takes away goes before
        one of the same change that `adds`.
        """
        if self.position is None or self.position >= TOO_FAR:
            return None
        within_position = (min(step, _LAST_STEP) << 1) | adds
        return (self.position << STEP_BITS) | within_position


def fingerprint(values: object) -> int:
    """A hash of 64 bits that is the same in every process."""
    try:
        data = _encode(values)
    except (TypeError, ValueError, OverflowError):  # values that JSON cannot hold
        data = ascii(values).encode()
    first_half, _second_half = mmh3.hash64(data)
    return first_half
