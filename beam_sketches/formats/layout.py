"""What the user says about their files, and how column names are matched."""

import codecs
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from beam_sketches.formats.errors import InputError, MissingColumnError
from beam_sketches.model.items import MOST_PARTS
from beam_sketches.model.names import fold

FORMATS = ("csv", "tsv", "jsonl", "avro", "parquet", "text")
#: How many of each unit of epoch time make a second.
UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
DATE_ORDERS = ("dmy", "mdy")
STANDARD_COLUMNS = ("item", "op", "value", "time")
_LOOKALIKES = {
    "op": ("operation", "action"),
    "value": ("count", "weight"),
    "time": ("timestamp", "ts", "datetime", "event_time", "date"),
}


def is_item(role: str) -> bool:
    """Whether a role is the item, or a further part of it: "item 2", "item 3" and so on."""
    return role.startswith("item")


def is_position(name: str) -> bool:
    """Whether a column is given by its number."""
    return name.isascii() and name.isdigit()


@dataclass(frozen=True)
class Layout:
    """Which columns hold what, and whatever a file does not say about itself.

    A column left as None is looked for under its standard name; an empty name means that there is none.
    A tuple of columns makes a composite item.
    """

    item: str | tuple[str, ...] | None = None
    op: str | None = None
    value: str | None = None
    time: str | None = None
    group: str | None = None
    forget_when: tuple[str, ...] = ()
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    time_format: str | None = None

    def __post_init__(self) -> None:
        if self.item == () or "" in self.parts:
            raise ValueError("the item column needs a name or a number")
        if len(self.parts) > MOST_PARTS:
            raise ValueError(f"an item has at most {MOST_PARTS} parts, not {len(self.parts)}")
        if self.forget_when and self.op == "":
            raise ValueError("words that mean forget need an op column to be found in")
        if not all(map(fold, self.forget_when)):
            raise ValueError("a word that means forget cannot be empty")
        if self.format not in (None, *FORMATS):
            raise ValueError(f"the format is one of {', '.join(FORMATS)}, not {self.format!r}")
        if self.delimiter is not None and not re.fullmatch(r"[\x01-\t -!#-~]", self.delimiter):
            raise ValueError(f"the delimiter is one ASCII character, and no quote, not {self.delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"the decimal mark is '.' or ',', not {self.decimal!r}")
        if self.time_format not in (None, *UNITS, *DATE_ORDERS) and "%" not in str(self.time_format):
            raise ValueError(
                f"the time format is one of {', '.join([*UNITS, *DATE_ORDERS])} or a strptime pattern "
                f"such as %Y%m%d, not {self.time_format!r}"
            )
        try:
            if self.encoding is not None:
                "a".encode(codecs.lookup(self.encoding).name)
        except LookupError:
            raise ValueError(f"there is no text encoding named {self.encoding!r}") from None

    @property
    def parts(self) -> tuple[str, ...]:
        """The columns that the user named for the item."""
        return (self.item,) if isinstance(self.item, str) else self.item or ()

    def parted(self) -> "Layout | None":
        """The layout for a file with no column of the item's whole name, if that is a list: "user,site"."""
        parts = tuple(part.strip() for part in self.item.split(",")) if isinstance(self.item, str) else ()
        return replace(self, item=parts) if 1 < len(parts) <= MOST_PARTS and all(parts) else None

    @cached_property
    def named(self) -> dict[str, str]:
        """The columns that the user named, by role."""
        parts = {f"item {place}" if place > 1 else "item": name for place, name in enumerate(self.parts, 1)}
        return parts | {
            role: name for role in ("op", "value", "time", "group") if (name := getattr(self, role))
        }

    @cached_property
    def wanted(self) -> dict[str, str]:
        """The columns to look for, by role. With `--item value`, that column is not also the value."""
        taken = {fold(name) for role, name in self.named.items() if role != "group"}
        standard = [role for role in STANDARD_COLUMNS if getattr(self, role) is None and role not in taken]
        return {"item": "item"} | {role: role for role in standard} | self.named

    @cached_property
    def required(self) -> frozenset[str]:
        """The roles that a file must have a column for."""
        return frozenset({"item", *self.named, *(["op"] if self.forget_when else [])})

    def locate(self, names: Sequence[str], enough: Collection[str] | None = None) -> dict[str, int]:
        """Where each role's column stands among `names`. It needs the `required` roles, or `enough`."""
        places = {}
        for role, name in self.wanted.items():
            place = find(name, names)
            if place is None and is_position(name) and 1 <= int(name) <= len(names):
                place = int(name) - 1
            if place is not None:
                places[role] = place
        self.require([*places, *(self.required.difference(enough) if enough else ())], names)
        return places

    def overlooked(self, found: Collection[str], names: Sequence[str]) -> dict[str, str]:
        """Columns that seem, by their names, to be meant for a role that has none."""
        taken = {fold(name) for name in self.named.values()}
        unused = {fold(name): name for name in names if fold(name) not in taken}
        return {
            role: unused[word]
            for role, words in _LOOKALIKES.items()
            for word in words
            if word in unused and role in self.wanted and role not in found
        }

    def require(self, found: Iterable[str], names: Sequence[str]) -> None:
        """Refuse a file, whose columns are `names`, unless the roles `found` are enough."""
        for role in sorted(self.required - set(found)):
            shown = ", ".join(f"{name!r:.60}" for name in names[:50]) + ", ..." * (len(names) > 50)
            raise MissingColumnError(
                f"there is no column {self.wanted.get(role, role)!r}; the columns are {shown or 'none'}. "
                f"Name one with --{role.split()[0]} (by number if the file has no header)"
            )


def find(name: str, names: Sequence[str]) -> int | None:
    """The place of the one column with this name. The exact spelling goes before a folded one."""
    places = [place for place, other in enumerate(names) if other == name]
    places = places or [place for place, other in enumerate(names) if fold(str(other)) == fold(name)]
    if len(places) > 1:
        raise InputError(f"{len(places)} columns are named {name!r}; rename all but one")
    return places[0] if places else None
