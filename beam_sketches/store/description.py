"""What a saved file says of all its sketches, and whether two files can be taken together."""

import json
from base64 import b64decode, b64encode
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from beam_sketches.formats.feeds import seen
from beam_sketches.formats.group_types import TEXT, typed_column
from beam_sketches.ingest.layout import find
from beam_sketches.ingest.names import fold
from beam_sketches.model.counting import CountingSettings, counting_settings
from beam_sketches.model.errors import InputError, UsageError
from beam_sketches.model.notices import warn
from beam_sketches.model.times.spans import Calendar
from beam_sketches.sketches.stored import FormatError

#: The entry of a file's metadata that has its `seen_changes`, in base64.
SEEN_CHANGES_KEY = "beam_sketches.seen_changes"


@dataclass(frozen=True)
class Description:
    """How the events were counted, and what the groups and items are."""

    counting: CountingSettings = CountingSettings()
    #: The calendar of the windows, if they follow one.
    calendar: Calendar | None = None
    #: The names of the group's columns.
    groups: tuple[str, ...] = ()
    #: The types of the group's columns. With no types, all are text.
    types: tuple[str, ...] = ()
    #: Whether Beam's keys had those types. Those of `ReadEvents`, and so of the command's files, are text.
    typed_keys: bool = False
    #: The names of the item's columns, where they are known.
    item: tuple[str, ...] = ()
    #: The order of the item's fields, where its column holds structs.
    item_fields: tuple[str, ...] = ()
    #: Whether erasure requests were applied, which the sketches themselves do not show.
    erased: bool = False
    #: The bytes of the `SeenChanges` of a feed. A file keeps them apart, and a store in its history.
    seen_changes: bytes = field(default=b"", compare=False, repr=False)

    @property
    def group_types(self) -> tuple[str, ...]:
        """A type for each of the group's columns."""
        return self.types or self.text_types

    @property
    def text_types(self) -> tuple[str, ...]:
        """The type of text, once for each of the group's columns."""
        return (TEXT,) * len(self.groups)

    def places_of(self, names: Sequence[str], flag: str, path: str) -> list[int]:
        """The places of some of the group's columns, which a user has named with a flag for a saved path."""
        places = [find(name, self.groups) for name in names]
        for name, place in zip(names, places, strict=True):
            if place is None:
                have = f"those are {', '.join(self.groups)}" if self.groups else "it names none"
                raise UsageError(f"{flag} takes the group columns of {path}, not {name!r:.80}; {have}")
        return [place for place in places if place is not None]

    def group_fields(self, other_columns: Collection[str]) -> dict[str, pa.DataType]:
        """The names and types of the group's columns, in a table that has other columns too.

        A name that is taken gets the prefix "group_". SQL does not tell names apart by their case.
        """
        taken = {name.lower() for name in other_columns}
        fields: dict[str, pa.DataType] = {}
        for name, type_name in zip(self.groups, self.group_types, strict=True):
            while name.lower() in taken:
                name = f"group_{name}"
            taken.add(name.lower())
            fields[name] = typed_column([], type_name).type
        return fields

    def difference(self, other: "Description") -> tuple[str, str] | None:
        """A setting of each, in words, if they differ so that their sketches cannot be taken together."""
        if differing := self.counting.differences(other.counting):
            return self.counting.flag(differing[0]), other.counting.flag(differing[0])
        # A file that names no columns may still have groups, of one column.
        same_width = max(len(self.groups), 1) == max(len(other.groups), 1)
        if self.calendar != other.calendar or not same_width:
            return _windows_and_groups(self), _windows_and_groups(other)
        return None

    def other_item(self, other: "Description") -> str | None:
        """The text of a warning, if the two are known to count different columns."""
        if not self.item or not other.item:
            return None
        if list(map(fold, self.item)) == list(map(fold, other.item)):
            return None
        ours = ",".join(self.item)
        theirs = ",".join(other.item)
        return f"sketches of the column {ours!r} are put together with those of the column {theirs!r}"

    def seen_changes_entry(self) -> dict[str, str]:
        """The entry for a file's metadata, if any changes were seen."""
        if not self.seen_changes:
            return {}
        return {SEEN_CHANGES_KEY: b64encode(self.seen_changes).decode()}

    def with_seen_changes(self, entry: str | bytes) -> "Description":
        """The description with the value of a `seen_changes_entry`."""
        try:
            data = b64decode(entry, validate=True)
            seen.SeenChanges.from_bytes(data)
        except InputError as error:
            raise FormatError(str(error)) from error
        except ValueError as error:
            raise FormatError(seen.DAMAGED) from error
        return replace(self, seen_changes=data)

    def to_text(self) -> str:
        """The JSON that a file stores."""
        stored = {
            "terms": vars(self.counting),
            "calendar": vars(self.calendar) if self.calendar else None,
            "groups": self.groups,
            "types": self.types,
            "typed_keys": self.typed_keys,
            "item": self.item,
            "erased": self.erased,
        }
        if self.item_fields:
            stored["item_fields"] = self.item_fields
        return json.dumps(stored, default=str)

    @staticmethod
    def from_text(text: str | bytes) -> "Description":
        """The inverse of `to_text`."""
        try:
            stored = json.loads(text)
            counting = counting_settings(**stored.pop("terms"))
            calendar = stored.pop("calendar")
            for name in ("groups", "types", "item", "item_fields"):
                stored[name] = tuple(stored.get(name, ()))
            return Description(counting, Calendar(**calendar) if calendar else None, **stored)
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise FormatError(f"the file's description is damaged ({error})") from error


def _windows_and_groups(description: Description) -> str:
    text = f"--window {description.calendar.span}" if description.calendar else "no calendar's windows"
    if description.groups:
        text += f" and --group {','.join(description.groups)}"
    return text


def require_alike(by_path: Mapping[str, Description]) -> Description:
    """One description for some files, or an error if they differ. Groups of several types become text."""
    if not by_path:
        return Description()
    first_path, shared = next(iter(by_path.items()))
    for path, description in by_path.items():
        if difference := shared.difference(description):
            first_setting, setting = difference
            raise InputError(
                f"{first_path} was saved with {first_setting} and {path} with {setting}, "
                "so their sketches cannot be taken together"
            )
        if warning := shared.other_item(description):
            warn(f"{first_path} and {path}: {warning}")
        if not shared.item_fields:
            shared = replace(shared, item_fields=description.item_fields)
        if shared.group_types != description.group_types:
            shared = replace(shared, types=(), typed_keys=False)
    return replace(
        shared,
        erased=any(description.erased for description in by_path.values()),
        seen_changes=seen.joined(description.seen_changes for description in by_path.values()),
    )
