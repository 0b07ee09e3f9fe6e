"""`bs.report`: the `report` command as a function. Keywords become its flags, so the two cannot differ."""

import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import pyarrow as pa

from beam_sketches.cli.arguments import parse, report_flags
from beam_sketches.cli.commands import build
from beam_sketches.cli.messages import collecting_messages
from beam_sketches.cli.output.delivery import deliver
from beam_sketches.formats.readers.arrow import BATCH_ROWS
from beam_sketches.formats.readers.nested import text_items
from beam_sketches.formats.temporary import needing_space
from beam_sketches.ingest.columns import as_arrow
from beam_sketches.ingest.iterables import is_frame
from beam_sketches.ingest.names import with_keywords
from beam_sketches.model.errors import BadRowError, InputError, UsageError
from beam_sketches.model.items import csv_cell
from beam_sketches.model.quantities import flag

#: The flags that are given once for each of several values.
_REPEATED = ("count", "forget")


def report(source: Any, flags: dict[str, Any]) -> pa.Table:
    """As `bs.report`."""
    with tempfile.TemporaryDirectory(prefix="beam-sketches-") as folder, collecting_messages() as messages:

        def worded(message: object) -> str:
            return with_keywords(str(message).replace(folder + os.sep, ""))

        try:
            if flags.get("forget") is not None:
                flags = flags | _request_flags(flags["forget"], Path(folder, "the requests"))
            files = _paths(source) or [_written(_stream(source), Path(folder, "the table"))]
            options = parse(["report", *_arguments(flags), "--", *files], exiting=False)
            table = deliver(build.findings(options), options, printing=False).table()
        except (InputError, UsageError) as error:
            error.args = (
                worded(f"{error}{' (--bad-rows sets such rows aside)' * isinstance(error, BadRowError)}"),
            )
            raise
    for message in messages:
        warnings.warn(worded(message), stacklevel=3)
    return table


def _arguments(flags: dict[str, Any]) -> Iterator[str]:
    known = report_flags()
    for name, value in flags.items():
        if (word := "--" + name.replace("_", "-")) not in known or name in ("json", "help"):
            raise TypeError(f"report() got an unexpected keyword argument {name!r}")
        if value is None or not known[word]:
            yield from [word] * (value is not None and flag(value, name))
            continue
        values = [*map(_text, value if isinstance(value, list | tuple | set) else [value])]
        yield from (
            f"{word}={one}" for one in (values if name in _REPEATED else [",".join(values)] * bool(values))
        )


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(csv_cell(_text(part)) for part in value)
    if isinstance(value, timedelta):
        return f"{value.total_seconds():f}"
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _paths(source: Any) -> list[str]:
    some = source if isinstance(source, list | tuple) else [source]
    return [*map(os.fspath, some)] if all(isinstance(one, str | os.PathLike) for one in some) else []


def _request_flags(requests: Any, path: Path) -> dict[str, Any]:
    """A list of text is one of items, unless all of it names files."""
    paths = _paths(requests)
    is_list = isinstance(requests, list | tuple) and all(isinstance(one, str) for one in requests)
    if paths and (not is_list or all(map(os.path.isfile, paths))):
        return {"forget": paths}
    if hasattr(requests, "columns") or isinstance(requests, pa.RecordBatchReader):
        return {"forget": _written(_stream(requests), path)}
    items = requests.to_pylist() if hasattr(requests, "to_pylist") else list(requests)
    composite = {len(item) if isinstance(item, tuple) else 0 for item in items}
    if len(composite) > 1:
        raise UsageError("the items of --forget must all have the same number of parts")
    parts = zip(*items, strict=True) if any(composite) else [items]
    columns = {f"item_{place}": _items(list(part)) for place, part in enumerate(parts)}
    return {"forget": _written(pa.table(columns).to_reader(), path), "forget_column": list(columns)}


def _items(values: list[object]) -> pa.Array:
    column = text_items(values, rejects := dict[int, Exception]())
    for row in sorted(rejects):
        raise InputError(f"--forget: request {row + 1}: {rejects[row]}")
    return column


def _stream(source: Any) -> pa.RecordBatchReader:
    if is_frame(source):
        frame = (
            source.reset_index()
            if any(source.index.names) and not {*source.index.names} & {*source}
            else source
        )
        columns = [_series(frame.iloc[:, place]) for place in range(len(frame.columns))]
        return pa.table(columns, [*map(str, frame.columns)]).to_reader()
    if not hasattr(source, "__arrow_c_stream__"):
        raise TypeError(f"report() takes files, a frame or an Arrow stream, not {source!r:.80}")
    return pa.RecordBatchReader.from_stream(source)


def _series(series: Any) -> pa.Array:
    """A column that mixes types becomes text, as it would in a CSV file."""
    with suppress(pa.ArrowException, OverflowError):
        return pa.array(series)
    values: Iterable[object] = series.astype(object).where(series.notna(), None)
    return as_arrow(
        [int(one) if isinstance(one, float) and one.is_integer() else one for one in values], "", {}
    )


def _written(stream: pa.RecordBatchReader, path: Path) -> str:
    """A stream can be read only once, and putting events in order may take more."""
    with needing_space("read a table more than once"), pa.ipc.new_stream(str(path), stream.schema) as writer:
        for batch in stream:
            for at in range(0, len(batch), BATCH_ROWS):
                writer.write_batch(batch.slice(at, BATCH_ROWS))
    return str(path)
