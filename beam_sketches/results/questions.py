"""What a user asks of each scope's sketches."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass

from beam_sketches.erasure.forms import ItemForm
from beam_sketches.erasure.spellings import binary_readings
from beam_sketches.ingest.normalize import normalized
from beam_sketches.model.errors import UsageError
from beam_sketches.model.items import MOST_PARTS, Item

DEFAULT_MOMENT = 2.0
DEFAULT_TOP = 10


@dataclass(frozen=True)
class Questions:
    """Where a field is None, the sketches give what they can by default."""

    moments: tuple[float, ...] | None = None
    top: int | None = None
    #: For each item whose count is asked, the items that its text may stand for. The most frequent is meant.
    counts: Sequence[Sequence[Item]] = ()
    heavy: float | None = None
    histogram: bool = False
    #: Whether to add the histogram, unasked, where the sketches have one. The page shows it.
    histogram_if_any: bool = False
    confidence: float = 0.95

    @property
    def top_size(self) -> int:
        """How many of the top items to list."""
        return DEFAULT_TOP if self.top is None else self.top

    @property
    def want_lists(self) -> bool:
        """Whether the user asked for more than fits one row of a table."""
        return bool((self.top or 0) > 1 or self.counts or self.heavy or self.histogram)


def moment_name(p: float) -> str:
    """How a result names the moment F_p among its others."""
    return f"{p:.15g}"


def readings_of(text: str, rules: Sequence[str], form: ItemForm) -> list[Item]:
    """The items that the text of --count may stand for. An item of several parts is a row of CSV."""
    item: Item = text
    row = tuple(next(csv.reader([text]), []))
    if form.parts is not None and form.parts > 1:
        item = row
        if len(row) != form.parts:
            raise UsageError(f"--count takes an item's {form.parts} parts with commas between them")
    readings = [*binary_readings(item, form, rules), item]
    if form.parts is None and 1 < len(row) <= MOST_PARTS:
        readings += [*binary_readings(row, form, rules), row]
    return [normalized(reading, rules) for reading in readings]
