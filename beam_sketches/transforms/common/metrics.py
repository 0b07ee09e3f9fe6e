"""The Beam metrics of all transforms, in the namespace "beam_sketches"."""

from apache_beam.metrics import Metrics

from beam_sketches.model.notices import Log
from beam_sketches.sketches.shard import Tally

NAMESPACE = "beam_sketches"
#: For a combiner, which counts too often to look the counter up each time.
INSERTIONS = Metrics.counter(NAMESPACE, "insertions")


def count(name: str, how_many: int = 1) -> None:
    """Add to a counter."""
    if how_many:
        Metrics.counter(NAMESPACE, name).inc(how_many)


def count_events(tally: Tally) -> None:
    """Add to the counters of events by kind."""
    for name, how_many in tally._asdict().items():
        count(name, how_many)


class BeamMeter(Log):
    """A lane's `Meter` in Beam."""

    def count(self, name: str, how_many: int = 1) -> None:
        count(name, how_many)

    def record_state(self, size: int) -> None:
        Metrics.distribution(NAMESPACE, "state_bytes").update(size)
