"""What all the sketches of a column share: their family, their parameters and the shape of their table.

In its stored form, such a sketch has these parts between its version and its checksum:

1. the `head`, which has the tag, the family and the parameters;
2. the `leading` numbers, as varints;
3. its columns of bytes, each behind its length;
4. the `trailing` numbers, as varints.

Avro writes a list as its size, its entries and a 0, so those are among the numbers too.
"""

from copy import deepcopy

import numpy as np

from beam_sketches.sketches import stored
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.counters import codec as counters_codec
from beam_sketches.sketches.counters.table import Counters
from beam_sketches.sketches.heavy_hitters import HeavyHitters
from beam_sketches.sketches.shard import Tally
from beam_sketches.sketches.summary import Summary
from beam_sketches.sketches.summary import codec as summary_codec
from beam_sketches.sketches.summary.table import SummaryTable

#: No row of an exact table takes more bytes when stored, apart from its text.
_MOST_BYTES_PER_ROW = 64


def _as_record(fields: dict[str, int]) -> np.ndarray:
    """An array of one record, which has these 64-bit numbers by name."""
    return np.array([tuple(fields.values())], [(name, np.int64) for name in fields])


def _as_list(name: str, entries: dict[str, int]) -> dict[str, int]:
    """The numbers that Avro writes for a list of numbers."""
    return {f"{name}_size": len(entries), **entries, f"{name}_end": 0}


class Template:
    """Stands for the exact sketches that have the parameters of `sketch`, and tables shaped like `table`."""

    def __init__(self, sketch: Sketch, table: SummaryTable | Counters) -> None:
        self.empty = sketch._empty()
        self._table: SummaryTable | Counters
        header_fields: tuple[str, ...]
        if isinstance(table, Counters):
            self._table = Counters(table.spec, table.shape)
            header_fields = counters_codec.Header._fields
        else:
            self._table = SummaryTable(table.shape)
            header_fields = summary_codec.Header._fields
        self.keeps_text = sketch._names_items
        self.code = table.code
        #: The bits that a sketch's rows may take.
        self.budget = table.shape.bits

        dumped = self._table.dump()
        self.column_count = len(dumped.columns)
        self.head = stored.head_of(sketch._family, sketch._parameters())
        # These two are those of a sketch that has had no events.
        self.leading = _as_record(
            {"shards_size": 1, "index": 0}
            | _as_list("tally", Tally()._asdict())
            | {"weight": 0, "last_time": 0}
            | _as_list("numbers", dict(zip(header_fields, dumped.numbers, strict=False)))
            | {"columns_size": self.column_count}
        )
        self.trailing = _as_record(
            {"columns_end": 0}
            | _as_list("shape", table.shape._asdict())
            | {"bulk_changes": 0, "skipped_forgets": 0, "shards_end": 0}
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Template):
            return NotImplemented
        return self.head == other.head and self._table.shape == other._table.shape

    def __hash__(self) -> int:
        return hash(self.head)

    @property
    def surely_fits(self) -> int:
        """So many events or rows, whatever they are, leave a sketch exact."""
        return self.empty._budget // _MOST_BYTES_PER_ROW

    @property
    def has_usual_shape(self) -> bool:
        """Whether the table is shaped as that of a new sketch. That of a union may have other keys."""
        return bool(self._table.shape == self.empty._new_state().shape)

    def new_table(self) -> SummaryTable | Counters:
        """A table with no rows."""
        return deepcopy(self._table)


def template_of(sketch: Sketch) -> Template | None:
    """The template of the exact sketches that are like this one; or None, if columns cannot hold those."""
    if type(sketch) not in (Summary, HeavyHitters):
        return None
    if sketch.shards > 1 or sketch._timed or "theta" in sketch._parameters():
        return None
    tables = sketch._states or [sketch._new_state()]
    return Template(sketch, tables[0])
