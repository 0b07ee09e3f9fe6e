"""Counts the bytes that cross each GroupByKey of a pipeline on FnApiRunner."""

import threading
from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import apache_beam as beam
from apache_beam.coders.coder_impl import create_InputStream
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import execution, fn_runner


def shuffled(build: Callable[[Any], Any], parts: int = 1) -> Counter[tuple[int, bytes]]:
    """The bytes for each GroupByKey and key, with every stage's input cut into so many bundles."""
    sizes, append = Counter[tuple[int, bytes]](), execution.GroupingBuffer.append
    buffers: dict[int, Any] = {}  # kept alive, so that no two have one id

    def counting(buffer: Any, data: bytes) -> None:
        buffers[id(buffer)], stream = buffer, create_InputStream(data)
        while left := stream.size():
            key, _ = buffer._pre_grouped_coder.get_impl().decode_from_stream(stream, True).value
            sizes[id(buffer), buffer._key_coder.get_impl().encode(key)] += left - stream.size()
        append(buffer, data)

    def in_turn(*arguments: Any) -> Any:
        """Each bundle has a thread, and many at once would spend their time waiting for the GIL."""
        with lock:
            return process(*arguments)

    lock, process = threading.Lock(), fn_runner.BundleManager.process_bundle
    options = PipelineOptions(["--runner=FnApiRunner", f"--direct_num_workers={parts}"])
    with (
        mock.patch.object(execution.GroupingBuffer, "append", counting),
        mock.patch.object(fn_runner.BundleManager, "process_bundle", in_turn),
        beam.Pipeline(options=options) as pipeline,
    ):
        build(pipeline)
    return sizes
