"""`bs.report` and `bs.query`. The jobs behind them are loaded only when they are called."""

from typing import Any

import pyarrow as pa


def report(source: Any, **flags: Any) -> pa.Table:
    r"""What `beam-sketches report` finds, as an Arrow table with one row for each figure.

    `source` is a file, a glob or a list of those; or a pandas or Polars frame, or any Arrow table or stream.
    The keywords are the command's flags, with underscores. `forget` also takes the items themselves, or a
    table of them. The command's notes and warnings are Python warnings, and bad input is a `ValueError`.

    Args:
        source: The events.
        flags: The flags of `beam-sketches report`.

    >>> _ = Path("clicks.csv").write_text("time,user\n2025-03-01,ann\n2025-03-02,ann\n2025-03-02,bob\n")
    >>> table = bs.report("clicks.csv", item="user", time="time", forget=["bob"])
    >>> table.select(["measure", "value"]).to_pylist()[:2]
    [{'measure': 'distinct', 'value': 1.0}, {'measure': 'total', 'value': 2.0}]
    """
    from beam_sketches.jobs import from_python
    from beam_sketches.jobs.report.run import report as job
    from beam_sketches.jobs.spec import ReportSpec

    return from_python.run(job, ReportSpec, from_python.sources_of_events(source), flags)


def query(source: Any, **flags: Any) -> pa.Table:
    r"""What `beam-sketches query` finds in saved sketches, as a table like that of `report`.

    The keywords are the command's flags, with underscores. `forget` is as for `report`, and `only` takes a
    list of groups. The command's notes and warnings are Python warnings, and bad input is a `ValueError`.

    Args:
        source: A saved file, a store, a glob, or a list of those.
        flags: The flags of `beam-sketches query`.

    >>> _ = Path("clicks.csv").write_text("time,user\n2025-03-01,ann\n2025-03-02,ann\n2025-03-02,bob\n")
    >>> _ = bs.report("clicks.csv", item="user", time="time", window="day", save="days.parquet")
    >>> bs.query("days.parquet", union="time").select(["measure", "value"]).to_pylist()[:2]
    [{'measure': 'distinct', 'value': 2.0}, {'measure': 'total', 'value': 3.0}]
    """
    from beam_sketches.jobs import from_python
    from beam_sketches.jobs.query import query as job
    from beam_sketches.jobs.spec import QuerySpec

    paths = from_python.paths_in(source)
    if not paths:
        raise TypeError(f"query() takes a path or a list of paths, not {source!r:.80}")
    return from_python.run(job, QuerySpec, paths, flags)
