"""What the messages of all feeds have in common: a way to their changes, tables' names and positions."""

from collections.abc import Sequence
from functools import lru_cache

from msgspec import Struct

from beam_sketches.formats.feeds.change import Change, Row

#: A position in the log of MySQL or PostgreSQL has an offset in so many low bits.
_OFFSET_BITS = 32
#: No database's position is as high as this. The longest, SQL Server's, have 80 bits.
BEYOND_ANY_LOG = 1 << 100


class Message(Struct, gc=False):
    """The fields of a message that we read. msgspec skips the others."""

    def changes(self, key: Row | None) -> Sequence[Change]:
        """The changes that the message reports. `key` has the columns of its Kafka record's key, if known.

        Raises a `LookupError`, a `TypeError` or a `ValueError` if this is no message of its feed.
        """
        raise NotImplementedError


@lru_cache(maxsize=1024)
def qualified_name(*names: str | None) -> str:
    """Joins those of a table's database, schema and name that are known, as in "shop.public.users"."""
    return ".".join(filter(None, names))


def checked_position(position: int) -> int:
    """The position, unless no log can have it."""
    if not 0 <= position < BEYOND_ANY_LOG:
        raise ValueError("the position is not one of a log")
    return position


def binlog_position(file: str, offset: int) -> int | None:
    """The position of an offset in a file of MySQL's log, such as "binlog.000042". None for other names."""
    _, _, file_number = file.rpartition(".")
    if not file_number.isdigit():
        return None
    return checked_position((int(file_number) << _OFFSET_BITS) + offset)


def wal_position(lsn: str) -> int:
    """The position of one of PostgreSQL's log sequence numbers, such as "16/B374D848"."""
    high, low = lsn.split("/")
    return checked_position((int(high, 16) << _OFFSET_BITS) | int(low, 16))
