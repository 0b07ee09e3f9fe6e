"""A transform in a pipeline on the test runner, driven one step at a time. Times are seconds."""

from functools import cache
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners import PipelineRunner
from apache_beam.transforms.window import FixedWindows, GlobalWindow, SlidingWindows

from beam_sketches.transforms import BuildSketch
from tests.streams.runner import END, Input, Runner

EVENTS, REQUESTS, INITIAL = "Events", "Requests", "Initial"


_view = cache(PipelineOptions(["--streaming"]).view_as)


class _Options(PipelineOptions):
    """Parsing the flags anew for each view would take a third of a simulated run's time."""

    def view_as(self, kind):
        return _view(kind)

    def get_all_options(self, **_):
        return {}


class Result(NamedTuple):
    """`start` is None in the global window, and `tick` at the end of time. With no keys, `key` is empty."""

    key: str
    start: float | None
    tick: float | None
    value: Any


class Job:
    """`BuildSketch` under the label X. Options that are not the constructor's are the transform's."""

    def __init__(self, sketch, keyed=False, random=None, direct=False, **options):
        self.keyed, self.runner, self.options = keyed, Runner(random, direct), {}
        self.results, self.late, self.bad = [], [], []
        self.update(sketch=sketch, **options)

    def update(self, **options):
        """Put a pipeline with these changes in place of the one that runs."""
        self.options |= options
        self.pipeline = beam.Pipeline(
            "DirectRunner" if self.runner.direct else PipelineRunner(), _Options([])
        )
        self.runner.load(self.pipeline, self._build(**self.options))

    def _build(
        self, sketch, window=None, period=None, lateness=0, tolerant=False, hint=Any, make=None, **options
    ):
        events = self.pipeline | EVENTS >> Input()
        events.element_type = beam.typehints.KV[hint, Any] if self.keyed else Any
        if window:
            windows = SlidingWindows(window, period) if period else FixedWindows(window)
            events |= beam.WindowInto(windows, allowed_lateness=lateness)
        for name, label in ("erasures", REQUESTS), ("initial", INITIAL):
            if options.pop(name, False):
                options[name] = self.pipeline | label >> Input()
        form = BuildSketch.PerKey if self.keyed else BuildSketch.Globally
        transform = make(**options) if make else form(sketch, **options)
        outputs = events | "X" >> (transform.with_exception_handling() if tolerant else transform)
        named = outputs._asdict() if isinstance(outputs, tuple) else {"good": outputs}
        sinks = {
            "good": lambda element: self.results.append(self._result(element)),
            "late": lambda element: self.late.append(self._result(element)),
            "bad": lambda element: self.bad.append(element.value),
        }
        return {collection: sinks[tag] for tag, collection in named.items()}

    def _result(self, element):
        (window,), micros = element.windows, element.timestamp_micros
        key, value = element.value if self.keyed else ("", element.value)
        start = None if window == GlobalWindow() else float(window.start)
        return Result(key, start, (micros // 1000 + 1) / 1000 if abs(micros) < 2**62 else None, value)

    def send(self, events, key="", turns=None):
        """Events arrive, as one bundle unless the runner is random. It then works for so many turns."""
        for event in events:
            self.runner.send(EVENTS, (key, event) if self.keyed else event, event.micros)
        self.runner.work(turns)

    def table(self, time, items=(), key="", turns=None):
        """Insertions of one time as a table. With no items it is a heartbeat."""
        table = pa.table({"item": pa.array(items, pa.int64())})
        self.runner.send(EVENTS, (key, table) if self.keyed else table, int(time * 10**6))
        self.runner.work(turns)

    def erase(self, requests, turns=None):
        for request in requests:
            self.runner.send(REQUESTS, request, request.micros)
        self.runner.work(turns)

    def advance(self, watermark=None, turns=None, sources=(EVENTS, REQUESTS, INITIAL)):
        """Move the sources' watermarks, by default to the end of time."""
        for source in self.runner.steps.keys() & sources:
            self.runner.move_watermark(source, END if watermark is None else int(watermark * 10**6))
        self.runner.work(turns)

    def answers(self, ask=lambda sketch: sketch.total().value):
        """Each result's tick and answer."""
        return [(result.tick, ask(result.value)) for result in self.results]

    def holds(self, data):
        """Whether any state has these bytes."""
        return any(data in value for value in self.runner.stored())

    def state(self, step, name=None):
        """The values in a step's state, or in one of its cells for each key."""
        cells = self.runner.steps[f"X/{step}"].state.items()
        return [value for (_, cell), values in cells if name in (None, cell) for value in values]
