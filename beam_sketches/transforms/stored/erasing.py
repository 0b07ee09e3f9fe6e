"""`EraseFromSketches`: erasure requests for sketches that were built before."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import BoundedWindow, GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfo, WindowedValue

from beam_sketches.formats.request import Columns, layout_from
from beam_sketches.ingest.iterables import erasures_of, is_many
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.batch import SLICE, Batch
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


class _Erase(beam.DoFn):
    """Gives a copy of each element without the requested items. It reads the requests once.

    Sketches that are still unopened wait for others, and are erased from as columns.
    """

    def __init__(self, layout: Layout, label: str, description: Description) -> None:
        self.description = replace(description, erased=True)
        self._layout = layout
        self._label = label
        self._log = Log(label)
        self._erasures: Erasures | None = None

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
        if self._erasures is None:
            self._erasures = Erasures(self._as_forgets(list(requests)))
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
        assert self._erasures is not None
        exact, others = sets.opened(sets.stored_bytes(self._waiting_sets))
        self.start_bundle()
        columns, _ = sets.erased(exact.columns, self._erasures)
        exact_sets = sets.unopened(columns, sets.stored_columns(columns))
        for place, placed in enumerate(waiting):
            sketches = self._erased(others[place]()) if place in others else next(exact_sets)
            yield placed.with_value(_with_sketches(placed.value, sketches))

    def _erased(self, sketches: list[Sketch]) -> list[Sketch]:
        """The same sketches, without the items."""
        assert self._erasures is not None
        for sketch in sketches:
            engine.erase(sketch, self._erasures)
        return sketches

    def _as_forgets(self, requests: list[object]) -> Batch:
        """A forget for each request. The requests may be single items and rows, or whole tables of them."""
        reader = ElementReader(ElementOptions(self._layout, requests=True), self._log)
        reads = [reader.singles([request for request in requests if not is_many(request)])]
        for table in filter(is_many, requests):
            reads += reader.table(table, SLICE)
        for read in reads:
            if read.rejects:
                place, error = next(iter(read.rejects.items()))
                request = read.original(place)[0]
                raise ValueError(f"{self._label} cannot take the request {request!r:.200}: {error}")
        forgets = erasures_of(Batch.concat([read.batch for read in reads]))
        if not len(forgets):
            self._log.warn("there are no requests, so nothing is erased")
        return forgets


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

    Elements are as `ReadSketches` or `BuildSketch` gives them, and keep their keys and windows. The
    rules of `normalize` that the sketches were built with apply to the requests.

    Args:
        requests: A bounded PCollection or a list, of items, forgets, rows or tables. Each worker holds all
            of it.
        item: The field of the requests' rows that has the item.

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
        layout = layout_from(item=self._item, normalize=upstream.counting.normalize)
        erase = _Erase(layout, self.label, upstream)
        requests: Any = self._requests
        if isinstance(requests, PCollection):
            requests = beam.pvalue.AsIter(requests | "Requests" >> beam.WindowInto(GlobalWindows()))
        return sketches | "Erase" >> beam.ParDo(erase, requests).with_output_types(sketches.element_type)
