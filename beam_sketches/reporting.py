"""`bs.report`, `bs.query` and `bs.erase`. The jobs behind them are loaded only when they are called."""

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

    return from_python.run(job, QuerySpec, from_python.saved_paths(source, "query"), flags)


def erase(source: Any, **flags: Any) -> pa.Table:
    r"""Erase from stores and saved files in place, as `beam-sketches erase` does, and return the receipt.

    The keywords are the command's flags, with underscores, and `forget` is as for `report`. The receipt has a
    row for each request and store. If one of several stores fails, the `ValueError` says which are done.

    Args:
        source: A saved file, a store, a glob, or a list of those.
        flags: The flags of `beam-sketches erase`.

    >>> _ = Path("clicks.csv").write_text("time,user\n2025-03-01,ann\n2025-03-02,ann\n2025-03-02,bob\n")
    >>> _ = bs.report("clicks.csv", item="user", time="time", window="day", save="days.parquet")
    >>> bs.erase("days.parquet", forget=["ann", "cyd"], remember=True).to_pylist()
    [{'line': 1, 'matched': 'yes'}, {'line': 2, 'matched': 'no'}]
    """
    from beam_sketches.jobs import from_python
    from beam_sketches.jobs.erase import erase as job
    from beam_sketches.jobs.spec import EraseSpec

    return from_python.run(job, EraseSpec, from_python.saved_paths(source, "erase"), flags)
