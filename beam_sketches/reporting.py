"""`bs.report`. What it needs of the command line is loaded only when it is called."""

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
    from beam_sketches.cli import from_python

    return from_python.report(source, flags)
