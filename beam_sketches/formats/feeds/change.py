"""One change of one row, whichever feed reported it."""

from collections.abc import Iterable, Sequence

import mmh3
import msgspec
import numpy as np

from beam_sketches.ingest.columns import cell_text

# The kinds of change. The numbers are part of `Change.identity`, so they must stay.
CREATE = 0
UPDATE = 1
DELETE = 2
TRUNCATE = 3
#: A table was created, so it has no rows, whatever became of an earlier one of its name.
NEW_TABLE = 4
#: A statement may have removed or replaced rows, and the feed does not say which.
UNREPORTED = 5
OF_A_ROW = frozenset({CREATE, UPDATE, DELETE})

#: An event's `seq` is its change's position, and then so many bits that order the events of one position.
STEP_BITS = 11
#: The lowest of those bits says whether the event adds. The others count changes, up to this number.
_LAST_STEP = (1 << (STEP_BITS - 1)) - 1
#: Positions from here on do not fit in a `seq`. They still tell changes apart, and which of two came first.
TOO_FAR = 1 << (63 - STEP_BITS)

Row = dict[str, object]
#: Debezium's words for the first row of a snapshot, and for the first of each further table in it.
FIRST_OF_A_SNAPSHOT = ("first", "first_in_data_collection")
#: The field that is the key of every document of MongoDB's.
DOCUMENT_ID = "_id"
#: A digest has two numbers of 64 bits, and a fingerprint is the first.
_HALVES = 2
#: What encoding raises for a value that JSON cannot hold.
_NOT_JSON = (TypeError, ValueError, OverflowError)
_encode = msgspec.json.Encoder(enc_hook=cell_text).encode


class Change(msgspec.Struct, gc=False):
    """The creation, update or deletion of a row, or something that befalls a whole table."""

    #: One of the kinds above.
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
    #: What tells this change from an equal one at the same position.
    serial: object = None
    #: Debezium's description of the columns, as JSON.
    schema: bytes = b""
    #: When the connector sent it. This orders a snapshot's rows, which have no positions of their own.
    sent_at: object = None
    #: Whether `old` may have made-up values in the columns that the database did not send.
    padded: bool = False
    #: Debezium's word for a row's place in a snapshot, such as "first", or "" if it is in no snapshot.
    snapshot: str = ""
    #: Whether the rows are documents, in which a field that is left out is null.
    documents: bool = False
    #: The fields in which a document's `row` is from a later time than the change.
    later_fields: tuple[str, ...] = ()
    #: In place of a `position`, a number that a replay shares but that does not give the order.
    rough_position: int | None = None

    def identity(self) -> int:
        """This change's entry of `identities`."""
        return int(identities([self], marks_of([self]))[0])


def unreported_text(change: Change) -> str:
    """What the user is told of a change of the kind `UNREPORTED`, whose `serial` is its statement."""
    statement = f"{change.serial!r:.200}"
    return f"the feed does not report which rows {statement} has removed or replaced, so they still count"


def marks_of(changes: Sequence[Change]) -> list[int | None]:
    """Each change's position or rough position, by which its replays are known. Some feeds have neither."""
    return [change.rough_position or change.position for change in changes]


def identities(changes: Sequence[Change], marks: Sequence[int | None]) -> np.ndarray:
    """A number for each change, which one with a mark shares only with its replays.

    Running jobs and saved sketches store them, so they must stay the same from release to release.
    """
    return fingerprints(
        [
            (
                change.time if mark is None else mark,
                change.table,
                change.what,
                change.row,
                change.old,
                change.serial,
            )
            for change, mark in zip(changes, marks, strict=True)
        ]
    )


def as_floats(positions: Sequence[int | None]) -> np.ndarray:
    """Positions with NaN for None. Those that fit in a `seq` stay exact, and no two change places."""
    return np.array(positions, np.float64)


def seqs_of(positions: np.ndarray, steps: np.ndarray, adds: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """The `seq` of some events, or `otherwise` for those whose changes have no position that fits in one.

    `steps` are how many changes at the same position came before. An event that takes away goes before one
    of the same change that `adds`.
    """
    fits = positions < TOO_FAR
    whole_positions = np.where(fits, positions, 0).astype(np.int64)
    within_position = (np.minimum(steps, _LAST_STEP) << 1) | adds
    return np.where(fits, (whole_positions << STEP_BITS) | within_position, otherwise)


def fingerprints(values: Sequence[object]) -> np.ndarray:
    """A hash of 64 bits for each value, which is the same in every process."""
    texts: Iterable[bytes]
    try:
        texts = list(map(_encode, values))
    except _NOT_JSON:
        texts = map(_as_bytes, values)
    digests = b"".join(map(mmh3.mmh3_x64_128_digest, texts))
    return np.frombuffer(digests, "<i8")[::_HALVES].astype(np.int64)


def fingerprint(value: object) -> int:
    """One value's entry of `fingerprints`."""
    first_half, _second_half = mmh3.hash64(_as_bytes(value))
    return first_half


def _as_bytes(value: object) -> bytes:
    try:
        return _encode(value)
    except _NOT_JSON:
        return ascii(value).encode()
