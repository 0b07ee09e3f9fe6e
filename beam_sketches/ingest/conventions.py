"""What differs between the entrances. Each difference was released, and so it stays."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Conventions:
    """How `Ingest` settles what a row leaves open."""

    #: A time that is a number is in "seconds", or its size shows its unit: for each "row", or the "file".
    time_unit: Literal["seconds", "row", "file"]
    #: Whether `Value`, `Time` and `Seq` beside a plain `item` are the user's own data, as are words in `Op`
    #: that name no operation.
    exact_names: bool = False
    #: Whether a row with no time is bad wherever there is a time column. Else it is so only if one is named.
    times_for_all: bool = False
    #: The most bytes of an item, or of each part of one.
    longest_item: int | None = None
    #: Whether advice names the command's flags. Else it names keywords.
    names_flags: bool = False


FILES = Conventions("file", times_for_all=True, longest_item=64 * 1024, names_flags=True)
#: In a transform: dicts, dataclasses and erasures, and all rows and tables once any field is named.
NAMED_FIELDS = Conventions("row")
#: All that `update` takes, and a transform's other rows and tables.
STANDARD_FIELDS = Conventions("seconds", exact_names=True)
