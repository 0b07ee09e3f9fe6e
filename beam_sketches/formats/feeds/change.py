"""One change of one row, whichever feed reported it."""

import mmh3
import msgspec

from beam_sketches.ingest.columns import cell_text

CREATE, UPDATE, DELETE, TRUNCATE = range(4)
#: An event's `seq` is its change's position above so many bits, which order the events of one position.
STEP_BITS = 11
#: Positions from here on do not fit in a `seq`. They still tell changes apart, and which of two came first.
TOO_FAR = 1 << (63 - STEP_BITS)

Row = dict[str, object]
_encode = msgspec.json.Encoder(enc_hook=cell_text).encode


class Change(msgspec.Struct, gc=False):
    """`row` is the row as it now is, and `old` as much as the feed has of what it was."""

    what: int
    #: With its database and schema, as in "shop.public.users".
    table: str
    time: object
    row: Row | None = None
    old: Row | None = None
    #: The place in the database's log. Several changes may share one.
    position: int | None = None
    #: The server whose log that is, where another may take over with a log of its own.
    server: object = None
    #: Debezium's word for a row's place in a snapshot, or "" for a row of none.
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
        """Equal for a change with a position and its replays. Running jobs store it, so it must stay."""
        return fingerprint((self.position, self.table, self.what, self.row, self.old, self.serial))

    def seq(self, step: int, adds: bool) -> int | None:
        """The `seq` of an event of the `step`th change at this position. Taking away goes before adding."""
        if self.position is None or self.position >= TOO_FAR:
            return None
        return self.position << STEP_BITS | min(2 * step, (1 << STEP_BITS) - 2) | adds


def fingerprint(values: object) -> int:
    """64 bits that are the same in every process."""
    try:
        data = _encode(values)
    except (TypeError, ValueError, OverflowError):
        data = ascii(values).encode()
    return mmh3.hash64(data)[0]
