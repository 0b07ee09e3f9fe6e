"""What saved sketches are in every form: records by group and window, and a description of them all."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pyarrow as pa

from beam_sketches.formats.group_types import TEXT, typed_column
from beam_sketches.formats.temporary import SortedDiskMap
from beam_sketches.ingest.names import fold
from beam_sketches.model.counting import CountingSettings, counting_settings
from beam_sketches.model.errors import InputError, UsageError
from beam_sketches.model.notices import warn
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import Calendar
from beam_sketches.model.times.zones import time_text
from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.sketches.stored import FormatError

#: In a file's metadata, the release that wrote it. No reader needs it.
RELEASE_KEY = "beam_sketches.release"


class Scope(NamedTuple):
    """Which events a result covers: those of a group, from `start` to before `end` in microseconds."""

    group: str | None = None
    start: int | None = None
    end: int | None = None

    def order(self) -> tuple[int, str]:
        """Results are listed by time, then by group."""
        return self.end or 0, self.group or ""


#: A scope, and the bytes of its sketches.
Record = tuple[Scope, list[bytes]]


@dataclass(frozen=True)
class Description:
    """What a file says of all its sketches. `calendar` is that of its windows, if they follow one."""

    counting: CountingSettings = CountingSettings()
    calendar: Calendar | None = None
    #: The names of the group's columns, and their types. With no types, they are text.
    groups: tuple[str, ...] = ()
    types: tuple[str, ...] = ()
    #: Whether Beam's keys had those types. Those of `ReadEvents`, and so of the command's files, are text.
    typed_keys: bool = False
    #: The names of the item's columns, where they are known.
    item: tuple[str, ...] = ()
    #: Whether requests were applied, which the sketches themselves do not show.
    erased: bool = False

    @property
    def group_types(self) -> tuple[str, ...]:
        """One for each of the group's columns."""
        return self.types or (TEXT,) * len(self.groups)

    def group_fields(self, others: Collection[str]) -> dict[str, pa.DataType]:
        """The group's columns in a table that also has these. SQL does not tell names apart by their case."""
        fields: dict[str, pa.DataType] = {}
        for name, kind in zip(self.groups, self.group_types, strict=True):
            while name.lower() in map(str.lower, [*others, *fields]):
                name = f"group_{name}"
            fields[name] = typed_column([], kind).type
        return fields

    def difference(self, other: "Description") -> tuple[str, str] | None:
        """A setting of each, if they differ so that their sketches cannot be taken together."""
        for name in self.counting.differences(other.counting):
            return self.counting.flag(name), other.counting.flag(name)
        if self.calendar != other.calendar or max(len(self.groups), 1) != max(len(other.groups), 1):
            return _windows_and_groups(self), _windows_and_groups(other)
        return None

    def other_item(self, other: "Description") -> str | None:
        """A warning, if the two are known to count different columns."""
        if not (self.item and other.item) or [*map(fold, self.item)] == [*map(fold, other.item)]:
            return None
        one, another = ",".join(self.item), ",".join(other.item)
        return f"sketches of the column {one!r} are put together with those of the column {another!r}"

    def to_text(self) -> str:
        """As JSON."""
        stored = {
            "terms": vars(self.counting),
            "calendar": vars(self.calendar) if self.calendar else None,
            "groups": self.groups,
            "types": self.types,
            "typed_keys": self.typed_keys,
            "item": self.item,
            "erased": self.erased,
        }
        return json.dumps(stored, default=str)

    @staticmethod
    def from_text(text: str | bytes) -> "Description":
        """The inverse of `to_text`."""
        try:
            found: dict[str, Any] = {
                name: tuple(one) if isinstance(one, list) else one for name, one in json.loads(text).items()
            }
            calendar = found["calendar"] and Calendar(**found["calendar"])
            counting = counting_settings(**found.pop("terms"))
            return replace(Description(**found), counting=counting, calendar=calendar)
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise FormatError(f"the file's description is damaged ({error})") from error


def _windows_and_groups(description: Description) -> str:
    window = f"--window {description.calendar.span}" if description.calendar else "no calendar's windows"
    return window + f" and --group {','.join(description.groups)}" * bool(description.groups)


def require_alike(descriptions: Mapping[str, Description]) -> Description:
    """One description for some files, unless they differ. Groups of several types are text."""
    first, description = next(iter(descriptions.items()), ("", Description()))
    for path, other in descriptions.items():
        if differing := description.difference(other):
            raise InputError(
                f"{first} was saved with {differing[0]} and {path} with {differing[1]}, "
                "so their sketches cannot be taken together"
            )
        if remark := description.other_item(other):
            warn(f"{first} and {path}: {remark}")
        if description.group_types != other.group_types:
            description = replace(description, types=(), typed_keys=False)
    return replace(description, erased=any(one.erased for one in descriptions.values()))


def require_version(text: str, newest: int, release: str = "") -> int:
    """A file's format version, if this release reads it. `release` is the one that wrote the file."""
    if not (text.isascii() and text.isdigit() and int(text)):
        raise FormatError(f"the file is damaged: there is no format version {text!r:.20}")
    if int(text) > newest:
        raise FormatError(
            f"the file has format version {text}, newer than the version {newest} that this release reads; "
            "upgrade beam-sketches" + f" to {release:.20} or later" * bool(release)
        )
    return int(text)


@contextmanager
def naming(path: str) -> Iterator[None]:
    """Puts the file's name to a fault of its bytes."""
    try:
        yield
    except (FormatError, json.JSONDecodeError) as error:
        raise InputError(f"{path}: {error}") from error


class Selection(NamedTuple):
    """The records of `only` some groups, whose windows lie from `since` to `until`. None takes all."""

    since: int | None = None
    until: int | None = None
    only: frozenset[str] | None = None

    def touches(self, start: int, end: int) -> bool:
        """Whether any of a window lies within the times."""
        return (self.since is None or self.since < end) and (self.until is None or start < self.until)

    def takes(self, scope: Scope, description: Description) -> bool:
        """Whether a record is selected. A window that the times cut is not, and is remarked on."""
        group, start, end = scope
        if self.only is not None and group is None:
            raise UsageError("--only chooses groups, and the sketches were saved without --group")
        if self.only is not None and group not in self.only:
            return False
        if self.since is None and self.until is None:
            return True
        if start is None or end is None:
            raise UsageError(
                "--since and --until choose windows, and the sketches were saved without --window"
            )
        within = (self.since is None or self.since <= start) and (self.until is None or end <= self.until)
        if not within and self.touches(start, end):
            first, last = (time_text(time, description.counting.time_zone) for time in (start, end))
            warn(f"the window from {first} to {last} lies partly outside, and is left out")
        return within


class ByScope(Mapping[Scope, Any]):
    """Plain values that wait on disk, in order of time and group."""

    def __init__(self, purpose: str) -> None:
        self._shelf = SortedDiskMap(4, purpose)

    def __setitem__(self, scope: Scope, value: Any) -> None:
        self._shelf[_key(scope)] = value

    def __getitem__(self, scope: Scope) -> Any:
        return self._shelf[_key(scope)]

    def __iter__(self) -> Iterator[Scope]:
        return map(_scope, self._shelf)

    def __len__(self) -> int:
        return len(self._shelf)

    def __contains__(self, scope: object) -> bool:
        return isinstance(scope, Scope) and _key(scope) in self._shelf


class SavedFile(Mapping[Scope, list[Sketch]]):
    """Sketches by scope, in order of time and group. Their bytes wait on disk; a look-up opens new copies."""

    def __init__(self, path: str = "") -> None:
        self._stored, self._path = ByScope("hold the sketches"), path
        self.description = Description()

    def add(self, scope: Scope, sketches: Sequence[Sketch]) -> None:
        """Keep the sketches as they are now."""
        self.put(scope, [sketch.to_bytes() for sketch in sketches])

    def put(self, scope: Scope, stored: list[bytes]) -> None:
        """Keep the bytes of some sketches."""
        self._stored[scope] = stored

    def records(self) -> Iterator[Record]:
        """Each scope with its bytes."""
        return iter(self._stored.items())

    def __getitem__(self, scope: Scope) -> list[Sketch]:
        with naming(self._path):
            return [from_bytes(data) for data in self._stored[scope]]

    def __contains__(self, scope: object) -> bool:
        return scope in self._stored

    def __iter__(self) -> Iterator[Scope]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)


def _key(scope: Scope) -> tuple[int, int, bool, str]:
    group, start, end = scope
    return (
        NO_TIME if end is None else end,
        NO_TIME if start is None else start,
        group is not None,
        group or "",
    )


def _scope(key: tuple) -> Scope:
    end, start, grouped, group = key
    return Scope(group if grouped else None, *(None if time == NO_TIME else time for time in (start, end)))
