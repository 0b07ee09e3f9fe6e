"""Events as one batch, for the tests of the layers beneath the public interface."""

from beam_sketches.ingest.iterables import batches
from beam_sketches.model.batch import NO_EVENTS, Batch


def as_batch(events):
    return Batch.concat(list(batches(events)) or [NO_EVENTS])
