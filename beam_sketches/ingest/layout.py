"""What the user says about their rows and files, and how column names are matched."""

import codecs
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

from beam_sketches.ingest.columns import Column
from beam_sketches.ingest.conditions import Condition
from beam_sketches.ingest.names import fold
from beam_sketches.model.counting import CountingSettings
from beam_sketches.model.errors import InputError, MissingColumnError
from beam_sketches.model.items import MOST_PARTS
from beam_sketches.model.operations import Op

FEEDS = ("debezium", "maxwell", "canal", "wal2json")
LOGS = ("clf", "elb", "haproxy", "w3c", "zeek", "spaces")
FORMATS = ("csv", "tsv", "jsonl", "avro", "parquet", "text", "orc", "arrow", *LOGS, *FEEDS)
#: How many of each unit of epoch time make a second.
UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
DATE_ORDERS = ("dmy", "mdy", "ymd")
#: The time format of a spreadsheet's days since 1899-12-30.
SERIAL = "excel"
#: The time format that says that times with no offset are in UTC, whatever the time zone.
IN_UTC = "utc"
_TIME_FORMATS = (*UNITS, *DATE_ORDERS, SERIAL, IN_UTC)
#: The roles that several columns can have together.
PARTED = ("item", "time", "group")
STANDARD_COLUMNS = ("item", "op", "value", "time")
#: What messages call each role.
ROLES = {"item": "item", "op": "operation", "value": "count", "time": "time"}
#: What people often call the column of each role.
_LOOKALIKES = {
    "op": ("operation", "action"),
    "value": ("count", "weight"),
    "time": ("timestamp", "ts", "datetime", "event_time", "date"),
}
#: Matches one ASCII character, but no double quote, no line break, and of the control characters only 1 to 9.
_DELIMITER = re.compile(r"[\x01-\t -!#-~]")
_MOST_COLUMNS_SHOWN = 50


def is_item(role: str) -> bool:
    """Whether a role is the item, or a further part of it: "item 2", "item 3" and so on."""
    return role.startswith("item")


def is_group(role: str) -> bool:
    """Whether a role is the group, or a further part of it."""
    return role.startswith("group")


def is_label(role: str) -> bool:
    """Whether a role's column only sorts events: it is part of the group, or that of a condition."""
    return role.startswith(("group", "where"))


def parts_of(columns: Mapping[str, Column], role: str) -> list[Column]:
    """A role's columns in order, such as those of "item", "item 2" and "item 3"."""
    parts = [part for part in columns if part.split()[0] == role]
    # Shorter names go first, so that "item 10" follows "item 9".
    parts.sort(key=lambda part: (len(part), part))
    return [columns[part] for part in parts]


def clock_zone(time_format: str | None, time_zone: str | None) -> str | None:
    """The zone of the times that have no offset: the user's, unless the format says UTC. None is UTC."""
    return None if time_format == IN_UTC else time_zone


def is_position(name: str) -> bool:
    """Whether a column is given by its number."""
    return name.isascii() and name.isdigit()


@dataclass(frozen=True)
class Layout:
    """Which columns hold what, and whatever a file does not say about itself.

    A column left as None is looked for under its standard name; an empty name means that there is none.
    A tuple of columns makes a composite item or group, or a time from its parts.
    """

    item: str | tuple[str, ...] | None = None
    op: str | None = None
    value: str | None = None
    time: str | tuple[str, ...] | None = None
    group: str | tuple[str, ...] | None = None
    #: The conditions that a row must meet. Their columns have the roles "where", "where 2" and so on.
    where: tuple[Condition, ...] = ()
    #: The words in the op column that mean forget, and those that mean subtract. Other words then insert.
    forget_when: tuple[str, ...] = ()
    retract_when: tuple[str, ...] = ()
    #: In place of `op`, a column that is filled in the rows that are forgets.
    forget_if: str | None = None
    #: What a change feed's delete does: "forget" or "retract".
    deletes: str = "forget"
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    time_format: str | None = None
    counting: CountingSettings = CountingSettings()
    #: "subtract" if a negative value subtracts. Else it is a bad row.
    negatives: str | None = None
    #: Whether rows with no item are left out. Else they are bad.
    skip_empty: bool = False
    #: A glob of the tables to take from a change feed.
    table: str | None = None
    #: The column that orders the events of one time, in Python's rows and tables.
    seq: str = "seq"
    #: Whether the events must have times.
    timed: bool = False
    #: The roles that a file need not have, since the names of its folders hold them.
    supplied: frozenset[str] = frozenset()
    #: The roles that a file need not have, since other files do. Their cells are then empty.
    optional: frozenset[str] = frozenset()
    #: Where the item is a struct, the order of its fields, which other files may have in another.
    item_fields: tuple[str, ...] = ()
    #: The `earlier_spellings` of the groups that a run continues.
    group_spellings: tuple[tuple[str, str], ...] = ()
    #: The bytes of the `SeenChanges` of a feed that the run continues.
    seen_changes: bytes = field(default=b"", repr=False)
    #: Whether the file lists erasure requests, so that advice must name the flags that apply to those.
    lists_requests: bool = False
    #: Whether the file may as well have one item a line, so that a line is not lightly taken for a header.
    may_be_lines: bool = False

    def __post_init__(self) -> None:
        self._check_item()
        self._check_operations()
        self._check_format()
        self._check_values()
        self._check_time_format()
        self._check_encoding()

    def _check_item(self) -> None:
        if self.item == () or "" in self.parts:
            raise ValueError("the item column needs a name or a number")
        if len(self.parts) > MOST_PARTS:
            raise ValueError(f"an item has at most {MOST_PARTS} parts, not {len(self.parts)}")

    def _check_operations(self) -> None:
        """Refuse settings for forgets and subtractions that contradict each other or the format."""
        if self.own_words and self.op == "":
            raise ValueError("words that mean forget or retract need an op column to be found in")
        if "" in self.own_words:
            raise ValueError("a word that means forget or retract cannot be empty")
        if in_both := set(map(fold, self.forget_when)) & set(map(fold, self.retract_when)):
            raise ValueError(f"the word {min(in_both)!r} cannot mean both forget and retract")
        if self.forget_if and (self.op or self.own_words):
            raise ValueError("a column that marks forgets takes the place of the op column and its words")
        if self.format in FEEDS and (self.op or self.time or self.own_words or self.forget_if):
            raise ValueError(f"{self.format} has its own operations and times, which take no column")
        if self.deletes not in ("forget", "retract"):
            raise ValueError(f"deletes is 'forget' or 'retract', not {self.deletes!r}")
        if self.deletes == "retract" and self.format not in FEEDS:
            raise ValueError(
                f"only a change feed has deletes to retract: {', '.join(FEEDS)}; in a log of changes, "
                "name the operations that take a row back with --retract-when"
            )

    def _check_format(self) -> None:
        if self.format not in (None, *FORMATS):
            raise ValueError(f"the format is one of {', '.join(FORMATS)}, not {self.format!r}")
        if self.table is not None and self.format not in FEEDS:
            raise ValueError(f"only a change feed has tables to choose from: {', '.join(FEEDS)}")
        if self.delimiter is not None and not _DELIMITER.fullmatch(self.delimiter):
            raise ValueError(f"the delimiter is one ASCII character, and no quote, not {self.delimiter!r}")

    def _check_values(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"the decimal mark is '.' or ',', not {self.decimal!r}")
        if self.negatives not in (None, "subtract"):
            raise ValueError(f"negatives can only be 'subtract', not {self.negatives!r}")
        has_no_values = self.value == "" or (self.format in FEEDS and not self.value)
        if self.counting.unit and has_no_values:
            raise ValueError("a unit is that of the values, so name their column with --value")

    def _check_time_format(self) -> None:
        if self.time_format not in (None, *_TIME_FORMATS) and "%" not in str(self.time_format):
            raise ValueError(
                f"the time format is one of {', '.join(_TIME_FORMATS)} "
                f"or a strptime pattern such as %Y%m%d, not {self.time_format!r}"
            )

    def _check_encoding(self) -> None:
        if self.encoding is None:
            return
        try:
            # Encoding some text also refuses the codecs that are not for text, such as "hex".
            "a".encode(codecs.lookup(self.encoding).name)
        except LookupError:
            raise ValueError(f"there is no text encoding named {self.encoding!r}") from None

    @cached_property
    def own_words(self) -> dict[str, Op]:
        """The user's words for operations, folded."""
        forgetting = dict.fromkeys(map(fold, self.forget_when), Op.FORGET)
        retracting = dict.fromkeys(map(fold, self.retract_when), Op.SUBTRACT)
        return forgetting | retracting

    @property
    def retracts(self) -> bool:
        """Whether rows are taken back."""
        return self.deletes == "retract" or bool(self.retract_when)

    @cached_property
    def in_rows(self) -> dict[str, str]:
        """The columns of a change feed's rows, by role: the item's parts, then the group, then the value."""
        items = {role: name for role, name in self.wanted.items() if is_item(role)}
        groups = {role: name for role, name in self.named.items() if is_label(role)}
        value = {"value": self.named["value"]} if self.value else {}
        return items | groups | value

    @property
    def parts(self) -> tuple[str, ...]:
        """The columns that the user named for the item."""
        if isinstance(self.item, str):
            return (self.item,)
        return self.item or ()

    @property
    def clock_zone(self) -> str | None:
        """The zone of the times that have no offset."""
        return clock_zone(self.time_format, self.counting.time_zone)

    @property
    def groups(self) -> tuple[str, ...]:
        """The columns that the user named for the group."""
        return tuple(name for role, name in self.named.items() if is_group(role))

    def with_numbers_parted(self) -> "Layout":
        """The layout with each list of numbers, such as "1,2", split into the columns that it numbers.

        That needs no look at a file, since no column is taken to have such a name.
        """
        layout = self
        for role in PARTED:
            parted = layout.parted(role)
            if parted and all(map(is_position, getattr(parted, role))):
                layout = parted
        return layout

    def parted(self, role: str = "item") -> "Layout | None":
        """The layout with a role's name split at its commas, or None if it is no list such as "user,site".

        It is for a file that has no column of the whole name.
        """
        name = getattr(self, role) if role in PARTED else None
        if not isinstance(name, str):
            return None
        parts = tuple(part.strip() for part in name.split(","))
        if not (1 < len(parts) <= MOST_PARTS and all(parts)):
            return None
        return replace(self, **{role: parts})  # type: ignore[arg-type]

    @cached_property
    def named(self) -> dict[str, str]:
        """The columns that the user named, by role. Further parts have roles such as "item 2"."""
        named = {}
        for role in (*STANDARD_COLUMNS, "group", "where"):
            given = getattr(self, role)
            if role == "where":
                given = [condition.column for condition in self.where]
            if role == "op" and not given:
                given = self.forget_if
            if not given:
                continue
            names = [given] if isinstance(given, str) else given
            for number, name in enumerate(names, 1):
                part = role if number == 1 else f"{role} {number}"
                named[part] = name
        return named

    @property
    def is_numbered(self) -> bool:
        """Whether the user named columns, and all by number."""
        return bool(self.named) and all(map(is_position, self.named.values()))

    @cached_property
    def wanted(self) -> dict[str, str]:
        """The columns to look for, by role. With `--item value`, that column is not also the value."""
        taken = {fold(name) for role, name in self.named.items() if not is_label(role)}
        wanted = {"item": "item"}
        for role in STANDARD_COLUMNS:
            if getattr(self, role) is None and role not in taken:
                wanted[role] = role
        if self.timed:
            wanted["time"] = "time"
        return wanted | self.named

    @cached_property
    def required(self) -> frozenset[str]:
        """The roles that a file must have a column for."""
        roles = {"item", *self.named}
        if self.own_words:
            roles.add("op")
        if self.timed:
            roles.add("time")
        if self.counting.unit:
            roles.add("value")
        return frozenset(roles) - self.supplied - self.optional

    def locate(self, names: Sequence[str], enough: Collection[str] | None = None) -> dict[str, int]:
        """Where each role's column stands among `names`.

        A missing column is an error if its role is `required`. With `enough`, only if it is one of those too.
        """
        places = {}
        for role, name in self.wanted.items():
            place = find(name, names)
            if place is None and is_position(name) and 1 <= int(name) <= len(names):
                place = int(name) - 1
            if place is not None:
                places[role] = place
        excused = self.required.difference(enough) if enough else frozenset()
        self.require([*places, *excused], names)
        return places

    def overlooked(self, found: Collection[str], names: Sequence[str]) -> dict[str, str]:
        """By role, the unused column that seems by its name to be meant for a role that was not `found`."""
        taken = {fold(name) for name in self.named.values()}
        unused = {fold(name): name for name in names if fold(name) not in taken}
        overlooked = {}
        for role, words in _LOOKALIKES.items():
            if role not in self.wanted or role in found:
                continue
            for word in map(fold, words):
                if word in unused:
                    overlooked[role] = unused[word]
        return overlooked

    def flag_for(self, role: str) -> str:
        """The flag that names a role's column."""
        if self.lists_requests:
            return "--forget-column"
        if role == "op" and self.forget_if:
            return "--forget-if"
        return f"--{role.split()[0]}"

    def require(self, found: Iterable[str], names: Sequence[str]) -> None:
        """Refuse a file, whose columns are `names`, unless the roles `found` are enough."""
        missing = self.required - set(found)
        if not missing:
            return
        role = min(missing)
        shown = ", ".join(f"{name!r:.60}" for name in names[:_MOST_COLUMNS_SHOWN])
        if len(names) > _MOST_COLUMNS_SHOWN:
            shown += ", ..."
        raise MissingColumnError(
            f"there is no column {self.wanted.get(role, role)!r}; the columns are {shown or 'none'}. "
            f"Name one with {self.flag_for(role)} (by number if the file has no header)",
            role,
        )


@lru_cache(maxsize=256)
def standard_layout(names: tuple[object, ...]) -> tuple[Layout, list[str]]:
    """The layout of these columns with `exact_names`, and the columns that it leaves unused.

    `Item` and `Op` always count. `Value`, `Time` and `Seq` count beside those; beside a plain `item`
    they are more likely the user's own data.
    """
    roles_without_exact_name = {*STANDARD_COLUMNS, "seq"}.difference(names)
    spelled_otherwise = {
        fold(name): name for name in names if isinstance(name, str) and fold(name) in roles_without_exact_name
    }
    seq = spelled_otherwise.get("seq", "seq")
    if "op" in spelled_otherwise:
        # Such a column may hold anything. With `forget_when`, a word that names no operation inserts.
        return Layout(op=spelled_otherwise["op"], forget_when=("forget",), seq=seq), []
    if "item" in spelled_otherwise:
        return Layout(seq=seq), []
    layout = Layout(
        value="" if "value" in spelled_otherwise else None,
        time="" if "time" in spelled_otherwise else None,
        seq="" if "seq" in spelled_otherwise else "seq",
    )
    return layout, list(spelled_otherwise.values())


def find(name: str, names: Sequence[str]) -> int | None:
    """The place of the one column with this name, or None. The exact spelling goes before a folded one."""
    places = [place for place, other in enumerate(names) if other == name]
    if not places:
        places = [place for place, other in enumerate(names) if fold(str(other)) == fold(name)]
    if len(places) > 1:
        raise InputError(f"{len(places)} columns are named {name!r}; rename all but one")
    return places[0] if places else None
