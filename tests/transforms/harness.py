"""Runs a transform on a named runner and collects its outputs, with their windows and timestamps."""

import pickle
import tempfile
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Script
from apache_beam.transforms.window import GlobalWindow, TimestampedValue

import beam_sketches as bs

LOCAL_RUNNERS = ["FnApiRunner", "BundleBasedDirectRunner"]


class Output(NamedTuple):
    """`tick` is the second that the element is stamped just before; both are None for no such bound."""

    window: tuple[float, float] | None
    tick: float | None
    value: Any


@dataclass
class Outcome:
    outputs: list[list[Output]]
    result: Any

    @property
    def main(self):
        return self.outputs[0]

    @property
    def only(self):
        (output,) = self.main
        return output.value

    def values(self, number=0):
        return [output.value for output in self.outputs[number]]

    def metrics(self, name):
        return self.result.metrics().query(MetricsFilter().with_namespace("beam_sketches").with_name(name))

    def counter(self, name):
        return sum(counter.result for counter in self.metrics(name)["counters"])


class _Record(beam.DoFn):
    """Writes files, because a grouping step would hide duplicates' windows and lose a timer's late output."""

    def __init__(self, directory):
        self._directory = directory

    def process(self, value, timestamp=beam.DoFn.TimestampParam, window=beam.DoFn.WindowParam):
        bounds = None if window == GlobalWindow() else (float(window.start), float(window.end))
        tick = (timestamp.micros // 1000 + 1) / 1000 if abs(timestamp.micros) < 2**62 else None
        Path(self._directory, uuid.uuid4().hex).write_bytes(pickle.dumps((bounds, tick, value)))


def run(build, runner="FnApiRunner", flags=()):
    """Run the pipeline that `build(pipeline)` makes; it returns one PCollection or several."""
    with tempfile.TemporaryDirectory() as root:
        pipeline = beam.Pipeline(options=PipelineOptions([f"--runner={runner}", *flags]))
        built = build(pipeline)
        directories = []
        for number, output in enumerate(built if isinstance(built, tuple) else [built]):
            directories.append(Path(root, str(number)))
            directories[-1].mkdir()
            _ = output | f"Record{number}" >> beam.ParDo(_Record(str(directories[-1])))
        result = pipeline.run()
        result.wait_until_finish()
        outputs = [
            [Output(*pickle.loads(path.read_bytes())) for path in directory.iterdir()]
            for directory in directories
        ]
    return Outcome([sorted(output, key=_place) for output in outputs], result)


def _place(output):
    return output.window or (), float("inf") if output.tick is None else output.tick, repr(output.value)


def stamp(element):
    """An event, or a (key, event) pair, with the event's time as its timestamp."""
    return TimestampedValue(element, (element[1] if isinstance(element, tuple) else element).time)


def apply(transform, elements, runner="FnApiRunner", windows=None, flags=()):
    """Run a transform on bounded elements. With `windows`, they are stamped with their own times."""

    def build(pipeline):
        events = pipeline | beam.Create(elements)
        if windows:
            events = events | beam.Map(stamp) | beam.WindowInto(windows)
        return events | transform

    return run(build, runner, flags)


def script(steps):
    """A TestStream: a number moves the watermark, a list is a bundle of elements."""
    stream = Script()
    for step in steps:
        if isinstance(step, list):
            stream.add_elements([one if isinstance(one, TimestampedValue) else stamp(one) for one in step])
        else:
            stream.advance_watermark_to(step)
    return stream.advance_watermark_to_infinity()


def stream(transform, steps, windows=None, **windowing):
    """Run a transform, or the one that `transform(pipeline)` makes, on a scripted stream."""

    def build(pipeline):
        events = pipeline | script(steps)
        if windows:
            events = events | beam.WindowInto(windows, **windowing)
        return events | (transform if isinstance(transform, beam.PTransform) else transform(pipeline))

    return run(build, "BundleBasedDirectRunner", ["--streaming"])


def history(size, items=50, seconds=100, forgets=0.1, seed=0, start=0):
    """Insertions and forgets in order, with skewed items and many equal times."""
    random = np.random.default_rng(seed)
    numbers = (items ** random.random(size)).astype(int).tolist()
    times = np.sort(random.integers(0, seconds * 4, size)) / 4 + start
    return [
        (bs.forget if coin < forgets else bs.insert)(f"item-{number}", time=time, seq=seq)
        for seq, (number, time, coin) in enumerate(zip(numbers, times, random.random(size), strict=True))
    ]


def shuffled(elements, seed=0):
    return [elements[at] for at in np.random.default_rng(seed).permutation(len(elements))]


def as_table(events):
    """Insertions and forgets as an Arrow table."""
    return pa.table(
        {
            "item": [event.item for event in events],
            "op": [event.op.name.lower() for event in events],
            "value": [event.value for event in events],
            "time": [event.time for event in events],
            "seq": [event.seq for event in events],
        }
    )


def local(template, events, start=float("-inf"), end=float("inf")):
    """What plain Python makes of the events, given in order, that lie in a range of time."""
    chosen = [event for event in events if start <= event.time < end]
    return bs.from_bytes(template.to_bytes()).update(chosen)
