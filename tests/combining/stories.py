"""Random bounded inputs that fit their sketches, to be counted both in order and by combining."""

import random
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms.window import FixedWindows, SlidingWindows, TimestampedValue

import beam_sketches as bs
from beam_sketches.transforms import BuildSketch

ITEMS = ["ann", "bob", "cy", "di", 7]
WINDOWS = [
    None,
    None,
    None,
    FixedWindows(20),
    FixedWindows(15, 4),
    SlidingWindows(20, 10),
    SlidingWindows(25, 10, 3),
    SlidingWindows(30, 5),
    SlidingWindows(10, 20),
]
SKETCHES = [
    [bs.Summary(), bs.HeavyHitters()],
    [bs.Summary(seed=3, shards=2)],
    [bs.LevelSets(seed=1), bs.Summary(seed=2)],
]


class Story(NamedTuple):
    """`elements` are (key, element, timestamp). With `parted`, a step before takes the windows one by one."""

    elements: list
    requests: list | None
    earlier: list | None
    keyed: bool
    windows: Any
    parted: bool
    sketches: list
    options: dict

    def apply(self, pipeline, label="", ways=(False, True)):
        """The results for each value of `combine`."""

        def source(name, elements):
            placed = (
                pipeline
                | f"{name}{label}" >> beam.Create([0])
                | f"Stamp{name}{label}"
                >> beam.FlatMap(
                    lambda _: [
                        element if stamp is None else TimestampedValue(element, stamp)
                        for key, value, stamp in elements
                        for element in [(key, value) if self.keyed else value]
                    ]
                ).with_output_types(Any)
            )
            return (
                placed | f"Window{name}{label}" >> beam.WindowInto(self.windows) if self.windows else placed
            )

        events, options = source("Events", self.elements), dict(self.options)
        if self.parted:
            events = events | f"Part{label}" >> beam.FlatMap(_mostly).with_output_types(Any)
        if self.requests is not None:
            options["erasures"] = pipeline | f"Requests{label}" >> beam.Create(self.requests)
        if self.earlier is not None:
            options["initial"] = source("Earlier", self.earlier)
        form = BuildSketch.PerKey if self.keyed else BuildSketch.Globally
        return tuple(
            events
            | f"Count{way}{label}" >> form(self.sketches, combine=way, **options)
            | f"Answer{way}{label}" >> beam.Map(_answers, self.keyed, self.requests is None)
            for way in ways
        )


def _mostly(element, window=beam.DoFn.WindowParam):
    """Leaves the element out of a few of its windows."""
    event = element[1] if isinstance(element, tuple) else element
    return [element] * (not isinstance(event, bs.Event) or (event.seq + int(window.start.micros % 7)) % 5 > 0)


def _answers(result, keyed, with_events):
    key, sketches = result if keyed else (None, result)
    found = []
    for sketch in sketches:
        if isinstance(sketch, bs.HeavyHitters):
            found.append(sketch.top(10))
        else:
            found += sketch.distinct(), sketch.total(), sketch.moment(3)
    return key, found, sketches[0].events if with_events else None


def story(seed):
    """Times are few and seqs fewer, so that many events tie."""
    rng = random.Random(seed)
    keyed, windows, every = rng.random() < 0.6, rng.choice(WINDOWS), rng.choice([None, None, 10, 7])
    options = {"every": every}
    if every and not windows and rng.random() < 0.5:
        options["retain"] = every * rng.randint(1, 3)
    sketches, keys = rng.choice(SKETCHES), "xyz" if keyed else "x"
    if "retain" in options:
        sketches = SKETCHES[0]
    timeless = not windows and "retain" not in options and rng.random() < 0.25
    skew = rng.choice([0, 0, 12]) if windows else 0
    step = rng.choice([1, 5])

    elements = []
    for _ in range(rng.choice([0, 3, 12, 30, 30, 60])):
        key, item, time, seq = (
            rng.choice(keys),
            rng.choice(ITEMS),
            rng.randrange(0, 60, step),
            rng.randrange(3),
        )
        stamp = time + rng.randint(-skew, skew) * (rng.random() < 0.2) if windows else None
        if timeless and rng.random() < 0.3:
            elements.append((key, bs.insert(item, 2, seq=seq), None))
        elif rng.random() < 0.03:
            elements.append((key, pa.table({"item": pa.array([], pa.string())}), time))
        elif rng.random() < 0.25:
            elements.append((key, bs.forget(item, time=time, seq=seq), stamp))
        else:
            elements.append((key, bs.insert(item, rng.randrange(4), time=time, seq=seq), stamp))

    requests = None
    if rng.random() < 0.6:
        times = [
            None if rng.random() < 0.15 else rng.randrange(-10, 80, step) for _ in range(rng.randrange(6))
        ]
        requests = [bs.forget(rng.choice([*ITEMS, "nobody"]), time=time) for time in times]

    earlier = None
    if "retain" not in options and not timeless and rng.random() < 0.25:
        before = [bs.insert(item, 5, time=-30) for item in rng.sample(ITEMS, 3)]
        made = [bs.from_bytes(sketch.to_bytes()).update(before) for sketch in sketches]
        earlier = [(key, made, 21 if windows else None) for key in keys[:2]]
    parted = bool(windows) and rng.random() < 0.25
    return Story(elements, requests, earlier, keyed, windows, parted, sketches, options)
