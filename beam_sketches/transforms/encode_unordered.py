"""The first step with `combine=True`: elements become packed events that stay on their worker.

An element of several sliding windows is read once, for all of them.
"""

from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import MIN_TIMESTAMP
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.combining.waiting import PackedEvents, packed
from beam_sketches.formats.temporary import Shelf
from beam_sketches.lanes.records import Span
from beam_sketches.model.batch import Batch
from beam_sketches.sketches.shard import Tally, survey
from beam_sketches.transforms import metrics
from beam_sketches.transforms.encode import Encode, Encoder
from beam_sketches.transforms.records import dump
from beam_sketches.transforms.windows import span_of


class _UnorderedEncoder(Encoder):
    """Its `window` is a tuple of all an element's windows, unless that is the global one."""

    def _windows(self, window: Any) -> tuple:
        return window if isinstance(window, tuple) else (window,)

    def _span(self, window: Any) -> Span:
        """The times that all the windows cover."""
        starts, ends = zip(*map(span_of, self._windows(window)), strict=True)
        return max(starts), min(ends)

    def _news(self, times: np.ndarray, ops: np.ndarray, span: Span) -> Any:
        return times

    def _chunks(
        self, batch: Batch, runs: dict[tuple[bytes, int], np.ndarray], news: Any, stamp: int, window: Any
    ) -> Iterator[Any]:
        windows, keys = self._windows(window), [key for key, _ in runs]
        spans = [*map(span_of, windows)]
        metrics.count_events(Tally(*(count * len(spans) for count in survey(batch, batch.time)[0])))
        heartbeat = [] if len(batch) else [PackedEvents(spans, keys, heartbeat=int(news[0]))]
        for record in heartbeat or packed(spans, keys, batch, list(runs.values())):
            # In one window only: the next step would copy it for each.
            yield WindowedValue((b"", dump(record)), MIN_TIMESTAMP, windows[:1])


class EncodeUnordered(Encode):
    """`Encode` for `combine=True`. It does not ask Beam for the window, which would call it for each."""

    def start_bundle(self) -> None:
        self._encoder = _UnorderedEncoder(self._plan, self._reading, self._log)


class EncodeUnorderedWindowed(EncodeUnordered):
    """`EncodeUnordered` for windows other than the global one.

    Beam repeats whatever `process` gives for each of its element's windows. So what comes out for an element
    of several is held until the bundle ends, the events on the disk.
    """

    def start_bundle(self) -> None:
        super().start_bundle()
        self._held = Shelf("hold the events of a bundle")
        self._records: list[tuple[Callable[[], bytes], Any]] = []
        self._bad: list[Any] = []

    def process(self, element: Any, placed: Any = beam.DoFn.WindowedValueParam) -> Any:
        windows = tuple(placed.windows)  # none, between sliding windows that leave gaps
        outputs = self._encoder.take(element, placed.timestamp_micros, windows) if windows else None
        if len(windows) == 1:
            return outputs
        for output in outputs or ():
            if isinstance(output, WindowedValue):
                self._records.append((self._held.put(output.value[1]), output.windows))
            else:
                self._bad.append(output)
        return ()

    def finish_bundle(self) -> Iterator[Any]:
        with self._held:
            yield from (WindowedValue((b"", fetch()), MIN_TIMESTAMP, at) for fetch, at in self._records)
        yield from self._bad
        yield from self._encoder.flush()
        self._records, self._bad = [], []
