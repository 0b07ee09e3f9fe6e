"""`EraseFromSketches`: erasure requests for sketches that were built before."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import GlobalWindows

from beam_sketches.formats.request import Columns, layout_from
from beam_sketches.ingest.iterables import erasures_of, is_many
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.batch import SLICE, Batch
from beam_sketches.model.notices import Log
from beam_sketches.sketches import engine
from beam_sketches.sketches.base import Sketch
from beam_sketches.store.records import Description
from beam_sketches.transforms.common.elements import ElementOptions, ElementReader
from beam_sketches.transforms.common.surroundings import description_of_sketches
from beam_sketches.transforms.stored.saving import sketches_in

__all__ = ["EraseFromSketches"]


class _Erase(beam.DoFn):
    """Reads all the requests at the first sketch of a bundle."""

    def __init__(self, layout: Layout, label: str, description: Description) -> None:
        self.description = replace(description, erased=True)
        self._layout, self._label, self._log = layout, label, Log(label)

    def start_bundle(self) -> None:
        self._forgets: Batch | None = None

    def process(self, element: Any, requests: Iterable[object]) -> Iterator[Any]:
        keyed = isinstance(element, tuple) and len(element) == 2 and not isinstance(element[0], Sketch)
        value = deepcopy(element[1] if keyed else element)
        sketches = sketches_in(value, self._label)
        if self._forgets is None:
            self._forgets = self._read(list(requests))
        self._forgets = self._forgets.hashed(sketch.seed for sketch in sketches)
        for sketch in sketches:
            engine.erase(sketch, self._forgets)
        yield (element[0], value) if keyed else value

    def _read(self, requests: list[object]) -> Batch:
        reader = ElementReader(ElementOptions(self._layout, requests=True), self._log)
        tables = (read for table in filter(is_many, requests) for read in reader.table(table, SLICE))
        batches = []
        for read in [reader.singles([one for one in requests if not is_many(one)]), *tables]:
            for place, error in read.rejects.items():
                raise ValueError(
                    f"{self._label} cannot take the request {read.original(place)[0]!r:.200}: {error}"
                )
            batches.append(read.batch)
        forgets = erasures_of(Batch.concat(batches))
        if not len(forgets):
            self._log.warn("there are no requests, so nothing is erased")
        return forgets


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
        self._requests = (
            requests
            if isinstance(requests, PCollection)
            else [requests]
            if is_many(requests)
            else list(requests)
        )
        self._item = item

    def expand(self, sketches: PCollection) -> PCollection:
        earlier = description_of_sketches(self.label, sketches) or Description()
        erase = _Erase(
            layout_from(item=self._item, normalize=earlier.counting.normalize), self.label, earlier
        )
        requests: Any = self._requests
        if isinstance(requests, PCollection):
            requests = beam.pvalue.AsIter(requests | "Requests" >> beam.WindowInto(GlobalWindows()))
        return sketches | "Erase" >> beam.ParDo(erase, requests).with_output_types(sketches.element_type)
