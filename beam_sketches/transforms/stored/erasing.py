"""`EraseFromSketches`: erasure requests for sketches that were built before."""

from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import BoundedWindow, GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfo, WindowedValue

from beam_sketches.erasure.forms import ItemForm, form_of_saved, keep_text, named_items
from beam_sketches.erasure.lists import Listed, listed_items
from beam_sketches.erasure.requests import Requests
from beam_sketches.formats.request import Columns, layout_from
from beam_sketches.ingest.fields import fields_of
from beam_sketches.ingest.iterables import erasures_of, is_many
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.batch import SLICE, Batch
from beam_sketches.model.events import Event
from beam_sketches.model.items import Item
from beam_sketches.model.notices import Log
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.erasing import Erasures
from beam_sketches.sketches.many import sets
from beam_sketches.store.description import Description
from beam_sketches.transforms.common.elements import ElementOptions, ElementReader
from beam_sketches.transforms.common.surroundings import description_of_sketches
from beam_sketches.transforms.stored.elements import has_key, sketches_in

__all__ = ["EraseFromSketches"]


#: Elements wait to be erased from together until their sketches have so many bytes.
_BATCH_BYTES = 1 << 20


class EraseStep(beam.DoFn):
    """Gives a copy of each element without the requested items. It reads the requests once.

    Sketches that are still unopened wait for others, and are erased from as columns.
    """

    def __init__(self, item: Columns | None, label: str, description: Description, count: int | None) -> None:
        self.description = replace(description, erased=True)
        #: How many requests there are, if that is known when the pipeline is built.
        self.count = count
        self._layout = layout_from(item=item)
        self._label = label
        self._log = Log(label)
        self._listed: Listed | None = None
        #: The erasures for each form of items that has been met, and the form that the sketches have shown.
        self._by_form: dict[ItemForm, Erasures] = {}
        self._form: ItemForm | None = None

    def start_bundle(self) -> None:
        self._waiting: list[WindowedValue] = []
        self._waiting_sets: list[list[bytes]] = []
        self._waiting_bytes = 0

    def process(
        self,
        element: Any,
        requests: Iterable[object],
        timestamp: Timestamp = beam.DoFn.TimestampParam,
        window: BoundedWindow = beam.DoFn.WindowParam,
        pane: PaneInfo = beam.DoFn.PaneInfoParam,
    ) -> Iterator[Any]:
        sketches = sketches_in(element[1] if has_key(element) else element, self._label)
        if self._listed is None:
            self._listed = self._read(list(requests))
        if self._form is None:
            self._learn_from(deepcopy(sketches))
        if not all(map(engine.is_unopened, sketches)):
            yield _with_sketches(element, self._erased(deepcopy(sketches)))
            return
        stored = [sketch.to_bytes() for sketch in sketches]
        self._waiting.append(WindowedValue(element, timestamp, (window,), pane))
        self._waiting_sets.append(stored)
        self._waiting_bytes += sum(map(len, stored))
        if self._waiting_bytes >= _BATCH_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        """The elements that have waited."""
        waiting = self._waiting
        if not waiting:
            return
        exact, others = sets.opened(sets.stored_bytes(self._waiting_sets))
        self.start_bundle()
        columns, _ = sets.erased(exact.columns, self._erasures())
        exact_sets = sets.unopened(columns, sets.stored_columns(columns))
        for place, placed in enumerate(waiting):
            sketches = self._erased(others[place]()) if place in others else next(exact_sets)
            yield placed.with_value(_with_sketches(placed.value, sketches))

    def _learn_from(self, sketches: list[Sketch]) -> None:
        """Sketches that could name items, and have none, leave the form to later ones."""
        if named_items(sketches) or not keep_text(sketches):
            self._form = form_of_saved(self.description.item, [sketches])

    def _erasures(self) -> Erasures:
        assert self._listed is not None
        form = self._form or ItemForm()
        if form not in self._by_form:
            self._by_form[form] = Requests(self._listed, self.description.counting.normalize, form).erasures
        return self._by_form[form]

    def _erased(self, sketches: list[Sketch]) -> list[Sketch]:
        """The same sketches, without the items."""
        for sketch in sketches:
            engine.erase(sketch, self._erasures())
        return sketches

    def _read(self, requests: list[object]) -> Listed:
        """Unless a field is named, rows and tables are read by the sketches' own item, if they have it."""
        columns = () if self._layout.item else self.description.item
        by_columns = [request for request in requests if _has_fields(request, columns)]
        others = [request for request in requests if not _has_fields(request, columns)]
        items = self._items_of(others, self._layout)
        if by_columns:
            items += self._items_of(by_columns, layout_from(item=columns))
        if not items:
            self._log.warn("there are no requests, so nothing is erased")
        return listed_items(items)

    def _items_of(self, requests: list[object], layout: Layout) -> list[Item]:
        """The requests may be single items and rows, or whole tables of them."""
        reader = ElementReader(ElementOptions(layout, requests=True), self._log)
        reads = [reader.singles([request for request in requests if not is_many(request)])]
        for table in filter(is_many, requests):
            reads += reader.table(table, SLICE)
        for read in reads:
            if read.rejects:
                place, error = next(iter(read.rejects.items()))
                request = read.original(place)[0]
                raise ValueError(f"{self._label} cannot take the request {request!r:.200}: {error}")
        return erasures_of(Batch.concat([read.batch for read in reads])).items()


def _has_fields(request: Any, names: Sequence[str]) -> bool:
    """Whether a request is a row or a table with all these fields, of which there is at least one."""
    if not names or isinstance(request, Event):
        return False
    if is_many(request):
        fields = getattr(request, "column_names", getattr(request, "columns", ()))
    else:
        fields = fields_of(request) or ()
    return all(name in fields for name in names)


def _with_sketches(element: Any, sketches: list[Sketch]) -> Any:
    """An element of the same form and key, with other sketches."""
    if has_key(element):
        key, value = element
        return key, _with_sketches(value, sketches)
    if isinstance(element, Sketch):
        return sketches[0]
    if hasattr(element, "_make"):  # a named tuple
        return element._make(sketches)
    return type(element)(sketches)


class EraseFromSketches(beam.PTransform):
    """Erases items from sketches, so that they look like items never seen. See `Sketch.erase`.

    Elements are as `ReadSketches` or `BuildSketch` gives them, and keep their keys and windows. A
    request means what it does to `beam-sketches erase`, under the rules that the sketches were built with.

    Args:
        requests: A bounded PCollection or a list, of items, forgets, rows or tables. Each worker holds all
            of it.
        item: The field of the requests' rows that has the item. The default is the sketches' own, or "item".

    >>> with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
    ...     stored = pipeline | beam.Create([bs.Summary().update(["ann", "bob"])])
    ...     _ = stored | transforms.EraseFromSketches(["ann"]) | beam.Map(lambda left: print(left.total()))
    1 (exact)
    """

    def __init__(self, requests: PCollection | Iterable[Any], *, item: Columns | None = None) -> None:
        super().__init__()
        if isinstance(requests, str | bytes):
            raise TypeError(f"requests must be a PCollection or a list, such as [{requests!r:.80}]")
        if isinstance(requests, PCollection) and not requests.is_bounded:
            raise ValueError("EraseFromSketches needs all its requests first, so they must be bounded")
        self._requests: PCollection | list[Any]
        if isinstance(requests, PCollection):
            self._requests = requests
        elif is_many(requests):
            self._requests = [requests]
        else:
            self._requests = list(requests)
        self._item = item

    def expand(self, sketches: PCollection) -> PCollection:
        upstream = description_of_sketches(self.label, sketches) or Description()
        requests: Any = self._requests
        count = None
        if isinstance(requests, list):
            count = sum(len(request) if is_many(request) else 1 for request in requests)
        erase = EraseStep(self._item, self.label, upstream, count)
        if isinstance(requests, PCollection):
            requests = beam.pvalue.AsIter(requests | "Requests" >> beam.WindowInto(GlobalWindows()))
        return sketches | "Erase" >> beam.ParDo(erase, requests).with_output_types(sketches.element_type)
