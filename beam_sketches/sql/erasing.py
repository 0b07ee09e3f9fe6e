"""`bs_erase`, whose requests mean what they do to the command."""

from collections.abc import Callable
from typing import NamedTuple

import pyarrow as pa

from beam_sketches.erasure.forms import ItemForm, form_of_saved
from beam_sketches.erasure.lists import listed_items
from beam_sketches.erasure.requests import Requests
from beam_sketches.ingest.iterables import erasures_of
from beam_sketches.model.counting import counting_settings
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch, from_bytes
from beam_sketches.sketches.erasing import Erasures
from beam_sketches.sketches.many import sets
from beam_sketches.sql.columns import Done, exact_in
from beam_sketches.sql.rows import elements_of

#: Stands for the rules where the connection's stores do not all have the same.
RULES_DIFFER = "?"


class _Listed(NamedTuple):
    """A list of items, and the erasures that it stands for under some rules, by the form of the items."""

    items: pa.Array
    rules: str
    by_form: dict[ItemForm, Erasures]


class Eraser:
    """Erases a list of items. Most calls have one list for all rows, which is read once.

    After the list may come the rules, and then the fields of an `ItemForm`, which are null if not known.
    """

    def __init__(self) -> None:
        self._last: _Listed | None = None

    def of_row(self, data: pa.Scalar, items: pa.Scalar, *known: pa.Scalar) -> bytes:
        """One sketch without the items."""
        sketch = from_bytes(data.as_py())
        if erasures := self._erasures(items, known, lambda: sketch):
            engine.erase(sketch, erasures)
        return sketch.to_bytes()

    def of_column(self, sketches: pa.Array, items: pa.Scalar, *known: pa.Scalar) -> Done | None:
        """The exact sketches of a vector without the items."""
        exact = exact_in(sketches)
        if not exact:
            return None
        places, column = exact
        erasures = self._erasures(items, known, lambda: column.sketch(int(column.sizes.argmax())))
        if not erasures:
            return None
        left, _ = column.erased(erasures)
        return Done(places, sets.stored_column(left))

    def _erasures(
        self, items: pa.Scalar, known: tuple[pa.Scalar, ...], example: Callable[[], Sketch]
    ) -> Erasures | None:
        """None if the list has no item.

        An `example` of the sketches shows their form, if that is not known.
        """
        # list() of no rows is null, and having nothing to erase must not turn a sketch into null.
        if not items.is_valid:
            return None
        column = elements_of(items)
        if not len(column):
            return None
        rules, *fields = [argument.as_py() for argument in known] or [""]
        if rules == RULES_DIFFER:
            raise ValueError("the stores of this connection have different rules, so give normalize := '...'")
        form = ItemForm(*fields)
        if form == ItemForm():
            form = form_of_saved((), [[example()]])
        last = self._last  # read once, since another of DuckDB's threads may replace it
        if last is None or last.rules != rules or not last.items.equals(column):
            last = _Listed(column, rules, {})
            self._last = last
        if form not in last.by_form:
            listed = listed_items(erasures_of(pa.table({"item": column})).items())
            normalize = counting_settings(normalize=rules or ()).normalize
            last.by_form[form] = Requests(listed, normalize, form).erasures
        return last.by_form[form]
