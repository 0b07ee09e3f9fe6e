"""The names of a store's files. That of a window's file says which window it holds."""

import re
import zlib
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

from beam_sketches.model.quantities import to_micros
from beam_sketches.model.times.zones import time_text
from beam_sketches.store.scopes import Scope

#: Has the store's columns and no rows. Spark and PyArrow pass over a name that begins like this.
HISTORY = "_history.parquet"
#: Holds the columns of a store that has no rows.
EMPTY = "empty.parquet"
#: Records with no window are dealt to so many files, so that many workers write them.
_FILES_WITHOUT_WINDOWS = 16
_TIME = r"\d{4}-\d\d-\d\dT\d{6}(?:\.\d{6})?Z"
#: Such as 2025-03-01T000000Z_2025-03-02T000000Z.parquet.
_WINDOW_NAME = re.compile(rf"(?P<start>{_TIME})_(?P<end>{_TIME})\.parquet")
_PART_NAME = re.compile(r"part-\d\d\.parquet")


class Window(NamedTuple):
    """The times from `start` to before `end`, in microseconds."""

    start: int
    end: int

    def text(self, zone: str | None) -> str:
        """The window in a message."""
        return f"{time_text(self.start, zone)} to {time_text(self.end, zone)}"


def file_number(group: str) -> int:
    """The number of the file that a record with no window belongs in."""
    return zlib.crc32(group.encode()) % _FILES_WITHOUT_WINDOWS


def file_name(scope: Scope) -> str:
    """The name of the file that a record belongs in."""
    if scope.start is None or scope.end is None:
        number = file_number(scope.group or "")
        return f"part-{number:02}.parquet"
    return _window_name(scope.start, scope.end)


@lru_cache(maxsize=4096)
def _window_name(start: int, end: int) -> str:
    return f"{time_text(start)}_{time_text(end)}.parquet".replace(":", "")


def is_window(name: str) -> bool:
    """Whether a name is that of a window's file."""
    return bool(_WINDOW_NAME.fullmatch(name))


def is_ours(name: str) -> bool:
    """Whether a write could have given a file this name."""
    return is_window(name) or name in (HISTORY, EMPTY) or bool(_PART_NAME.fullmatch(name))


@lru_cache(maxsize=65_536)
def window_of(name: str) -> Window | None:
    """The window of a file, if its name has one."""
    match = _WINDOW_NAME.fullmatch(name)
    if not match:
        return None
    return Window(_time_in_name(match["start"]), _time_in_name(match["end"]))


def _time_in_name(text: str) -> int:
    """The microseconds of a time such as 2025-03-01T000000Z, which a file's name has without colons."""
    with_colons = re.sub(r"T(..)(..)", r"T\1:\2:", text).removesuffix("Z")
    return to_micros(datetime.fromisoformat(with_colons))
