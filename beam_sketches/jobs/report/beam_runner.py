"""Running a pipeline quietly, and getting records back from its workers on any runner."""

import logging
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from beam_sketches.jobs.report.scratch import Scratch, json_line
from beam_sketches.model.errors import BadRowError, UsageError
from beam_sketches.model.notices import listening


@contextmanager
def _quiet(level: int = logging.CRITICAL) -> Iterator[None]:
    """Drops the block's warnings and notices, and what it logs up to this level."""
    before = logging.root.manager.disable
    logging.disable(level)
    try:
        with warnings.catch_warnings(), listening(lambda _notice: None):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)


with _quiet():  # Beam logs about the cloud libraries that it lacks
    import apache_beam as beam
    from apache_beam.options import pipeline_options
    from apache_beam.runners.portability.fn_api_runner import FnApiRunner

    from beam_sketches.transforms.common.beam_internals import option_parser as option_parser


class Keep(beam.DoFn):
    """Writes records to the scratch directory. A bundle that is retried may write its records twice."""

    _MOST_BYTES = 32 * 2**20

    def __init__(self, scratch: Scratch, kind: str) -> None:
        super().__init__()
        self._scratch = scratch
        self._kind = kind

    def start_bundle(self) -> None:
        self._lines = bytearray()

    def process(self, record: Any) -> None:
        self._lines += json_line(record)
        if len(self._lines) > self._MOST_BYTES:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        if self._lines:
            with self._scratch.writing(self._kind, uuid.uuid4().hex) as file:
                file.write(self._lines)
        self.start_bundle()


def _raise_if_stopped(error: BaseException | None) -> None:
    """Beam turns an interrupt that arrives within a step into that step's failure."""
    while error:
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise error from None
        error = error.__context__


class Runner:
    """Beam's options. With no --runner among them, the pipeline runs on `FnApiRunner`, with no network."""

    def __init__(self, flags: Sequence[str]) -> None:
        with _quiet():
            self._options = pipeline_options.PipelineOptions(list(flags))
            self._name = self._options.view_as(pipeline_options.StandardOptions).runner
            self.temp_location = self._options.view_as(pipeline_options.GoogleCloudOptions).temp_location

    @contextmanager
    def pipeline(self) -> Iterator[Any]:
        """A pipeline that runs when the block ends. Another runner's warnings and errors are let through."""
        with _quiet(logging.INFO if self._name else logging.CRITICAL):
            try:
                is_embedded = self._name in (None, "FnApiRunner")  # a name that Beam knows from 2.67 on
                pipeline = beam.Pipeline(FnApiRunner() if is_embedded else None, self._options)
            except ValueError as error:
                raise UsageError(str(error)) from error
            yield pipeline
            try:
                pipeline.run().wait_until_finish()
            except Exception as error:
                _raise_if_stopped(error)
                if plain := self._plain_error(error):
                    raise plain from error
                raise

    def _plain_error(self, error: Exception) -> ValueError | None:
        """A step's failure as one line for the user; None for a fault of ours, which keeps its traceback."""
        # Beam appends the step's name to the message.
        cause = str(error).rpartition(" [while running '")[0] or str(error)
        if isinstance(error, BadRowError):
            return BadRowError(cause)
        if isinstance(error, ValueError | OverflowError | OSError):
            return ValueError(cause)
        if self._name:
            _, _, last_line = cause.strip().rpartition("\n")
            return ValueError(f"the pipeline failed on {self._name}: {last_line}")
        return None
