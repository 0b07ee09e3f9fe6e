"""An unbounded source with a watermark and a position that survives a restart, as Kafka has."""

import time
from pathlib import Path

import apache_beam as beam
import pyarrow.compute as pc
import pyarrow.parquet as pq
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

_NEXT = TimerSpec("next", TimeDomain.WATERMARK)
_TIMER = beam.DoFn.TimerParam(_NEXT)
_POSITION = beam.DoFn.StateParam(ReadModifyWriteStateSpec("position", beam.coders.VarIntCoder()))


class _Follow(beam.DoFn):
    def __init__(self, path, pause, crash_at):
        self._path, self._pause, self._crash_at = path, pause, crash_at

    def process(self, _, timer=_TIMER):
        self._hold_watermark(0, timer)

    @on_timer(_NEXT)
    def read(self, position=_POSITION, timer=_TIMER):
        part, before = position.read() or 0, reads(self._path)
        with open(f"{self._path}.reads", "a") as log:
            print(part, file=log)
        if part == self._crash_at and part not in before:
            raise RuntimeError("the worker fails, as the test asked")
        time.sleep(self._pause)
        position.write(part + 1)
        self._hold_watermark(part + 1, timer)
        yield pq.ParquetFile(self._path).read_row_group(part)

    def _hold_watermark(self, part, timer):
        """Just before the earliest time to come."""
        file = pq.ParquetFile(self._path)
        if rest := range(part, file.num_row_groups):
            earliest = pc.min(file.read_row_groups(rest, ["time"])["time"]).as_py()
            timer.set(Timestamp(micros=round(earliest * 1000 - len(rest)) * 1000))


def follow(pipeline, path, pause=0.0, crash_at=None, label="log"):
    """A Parquet file's row groups as tables, one at a time. The first read of part `crash_at` fails."""
    tables = (
        pipeline
        | f"Start {label}" >> beam.Create([(0, 0)])
        | f"Follow {label}" >> beam.ParDo(_Follow(path, pause, crash_at))
    )
    tables.is_bounded = False
    return tables


def reads(path):
    """The parts that were read, in order."""
    log = Path(f"{path}.reads")
    return [int(line) for line in log.read_text().split()] if log.exists() else []
