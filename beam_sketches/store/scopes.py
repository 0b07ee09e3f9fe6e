"""A scope says which events some sketches or a result cover: those of one group in one window."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

from beam_sketches.formats.temporary import SortedDiskMap
from beam_sketches.model.quantities import NO_TIME


class Scope(NamedTuple):
    """The events of a group, from `start` to before `end` in microseconds. None sets no limit."""

    group: str | None = None
    start: int | None = None
    end: int | None = None


#: A scope, and the bytes of its sketches.
Record = tuple[Scope, list[bytes]]


def time_as_key(time: int | None) -> int:
    """A bound of a scope in a form that can be sorted."""
    return NO_TIME if time is None else time


def time_from_key(key: int) -> int | None:
    """The inverse of `time_as_key`."""
    return None if key == NO_TIME else key


class ByScope(Mapping[Scope, Any]):
    """Plain values that wait on disk, in the order of their scopes' ends, then starts, then groups.

    With `groups_first` the order is by end, group and start. `purpose` is for the error of a full disk.
    """

    _KEY_FIELDS = 4

    def __init__(self, purpose: str, groups_first: bool = False) -> None:
        self._values = SortedDiskMap(self._KEY_FIELDS, purpose)
        self._groups_first = groups_first

    def _key(self, scope: Scope) -> tuple:
        end = time_as_key(scope.end)
        start = time_as_key(scope.start)
        has_group = scope.group is not None
        if self._groups_first:
            return end, has_group, scope.group or "", start
        return end, start, has_group, scope.group or ""

    def _scope(self, key: tuple) -> Scope:
        if self._groups_first:
            end, has_group, group, start = key
        else:
            end, start, has_group, group = key
        return Scope(group if has_group else None, time_from_key(start), time_from_key(end))

    def __setitem__(self, scope: Scope, value: Any) -> None:
        self._values[self._key(scope)] = value

    def __getitem__(self, scope: Scope) -> Any:
        return self._values[self._key(scope)]

    def __iter__(self) -> Iterator[Scope]:
        return map(self._scope, self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __contains__(self, scope: object) -> bool:
        return isinstance(scope, Scope) and self._key(scope) in self._values


class _Window(Protocol):
    @property
    def start(self) -> int: ...

    @property
    def end(self) -> int: ...


WindowT = TypeVar("WindowT", bound=_Window)


def overlapping(windows: Iterable[WindowT]) -> Iterator[tuple[WindowT, WindowT]]:
    """Pairs of an earlier and a later window that share some time, from windows sorted by their starts.

    Each window is compared only with the one that reaches furthest among those before it.
    """
    furthest = None
    for window in windows:
        if furthest is not None and window.start < furthest.end:
            yield furthest, window
        if furthest is None or window.end > furthest.end:
            furthest = window
