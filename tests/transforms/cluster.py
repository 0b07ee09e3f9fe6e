"""The streaming steps on state in plain lists, so that a test can look inside and stage any race."""

from collections import defaultdict

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import MAX_TIMESTAMP, Timestamp

from beam_sketches.lanes.plan import Plan
from beam_sketches.transforms.encode import Encoder
from beam_sketches.transforms.records import load
from beam_sketches.transforms.streaming import _ApplyInOrder, _Gather


class Bag(list):
    add = list.append

    def read(self):
        return list(self)


class Value(list):
    def read(self):
        return self[0] if self else None

    def write(self, value):
        self[:] = [value]


class Timers(dict):
    def set(self, time, dynamic_timer_tag=""):
        self[dynamic_timer_tag] = time.micros // 1000 * 1000

    def clear(self, dynamic_timer_tag=""):
        self.pop(dynamic_timer_tag, None)


class Cluster:
    """Lanes and their gathering step. `reports` are on their way between the two."""

    def __init__(self, sketch, every=None, window_of=lambda event: GlobalWindow(), **spans):
        spans = {name: seconds * 10**6 for name, seconds in spans.items()}
        self.plan = Plan("test", [sketch], None, every and every * 10**6, bounded=False, **spans)
        self.window_of = window_of
        self.lanes = defaultdict(lambda: (Value(), Bag(), Bag(), Timers(), Timers()))
        self.gathering = Value(), Bag()
        self.reports, self.results = [], []

    def encode(self, events, key=None):
        encoder = Encoder(self.plan)
        for event in events:
            encoder.take((key, event) if key else event, event.micros, self.window_of(event))
        return [chunk.value for chunk in encoder.flush()]

    def send(self, events, key=None):
        for chunk in self.encode(events, key):
            self.deliver(chunk)

    def deliver(self, chunk):
        self._pass_on(_ApplyInOrder(self.plan).process(chunk, *self.lanes[chunk[0]]))

    def advance(self, watermark=MAX_TIMESTAMP, lanes=None, pick=min):
        """Fire the timers before the watermark, in all lanes or in those with these numbers."""
        limit = Timestamp.of(watermark).micros
        for address, state in self.lanes.items():
            while lanes is None or load(address).lane in lanes:
                due = [(time, at, tag) for at in (3, 4) for tag, time in state[at].items() if time < limit]
                if not due:
                    break
                time, family, tag = pick(due)
                del state[family][tag]
                self._pass_on(_ApplyInOrder(self.plan)._on_time(address, Timestamp(micros=time), *state))

    def gather(self):
        """Deliver the reports, and return (second, sketch) for all results so far."""
        while self.reports:
            self.results += _Gather(self.plan).process(self.reports.pop(0), *self.gathering)
        return [(placed.tick / 10**6, placed.value[0]) for placed in self.results]

    def stored(self):
        """Every value in state."""
        cells = [*(cell for state in self.lanes.values() for cell in state[:3]), *self.gathering]
        return [value for cell in cells for value in cell]

    def _pass_on(self, outputs):
        for output in outputs:
            assert not isinstance(output, beam.TaggedOutput)
            (self.reports if self.plan.lanes > 1 else self.results).append(output)
