"""An unbounded source with a watermark and a position that survives a restart, as Kafka has."""

import time
from pathlib import Path

import apache_beam as beam
import pyarrow.compute as pc
import pyarrow.parquet as pq
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms.core import RestrictionProvider, WatermarkEstimatorProvider
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Duration, Timestamp


class _Parts(RestrictionProvider):
    def initial_restriction(self, path):
        return OffsetRange(0, pq.ParquetFile(path).num_row_groups)

    def create_tracker(self, restriction):
        return OffsetRestrictionTracker(restriction)

    def restriction_size(self, path, restriction):
        return restriction.size()


class _Watermark(WatermarkEstimatorProvider):
    def initial_estimator_state(self, path, restriction):
        return MIN_TIMESTAMP

    def create_watermark_estimator(self, state):
        return ManualWatermarkEstimator(state)


_PARTS, _WATERMARK = beam.DoFn.RestrictionParam(_Parts()), beam.DoFn.WatermarkEstimatorParam(_Watermark())


class Follow(beam.DoFn):
    """Gives a Parquet file's row groups one a bundle, as tables. The watermark is the earliest time to come.

    Each read is noted in the file `<path>.reads`. The first read of part `crash_at` fails.
    """

    def __init__(self, pause=0.0, crash_at=None):
        self._pause, self._crash_at = pause, crash_at

    @beam.DoFn.unbounded_per_element()
    def process(self, path, tracker=_PARTS, watermark=_WATERMARK):
        part = tracker.current_restriction().start
        if not tracker.try_claim(part):
            return
        file, before = pq.ParquetFile(path), reads(path)
        with open(f"{path}.reads", "a") as log:
            print(part, file=log)
        if part == self._crash_at and part not in before:
            raise RuntimeError("the worker fails, as the test asked")
        earliest = Timestamp.of(
            pc.min(file.read_row_groups(range(part, file.num_row_groups))["time"]).as_py()
        )
        watermark.set_watermark(earliest)
        yield TimestampedValue(file.read_row_group(part), earliest)
        time.sleep(self._pause)
        if part + 1 < file.num_row_groups:
            tracker.defer_remainder(Duration(0.01))


def reads(path):
    """The parts that were read, in order."""
    log = Path(f"{path}.reads")
    return [int(line) for line in log.read_text().split()] if log.exists() else []
