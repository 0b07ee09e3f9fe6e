"""`bs.report`. What it needs of the command line is loaded only when it is called."""

from typing import Any

import pyarrow as pa


def report(source: Any, **flags: Any) -> pa.Table:
    """What `beam-sketches report` finds, as an Arrow table with one row for each figure.

        report(frame, item="user", group="country", window="month", time_zone="Europe/Oslo", forget=["ann"])

    `source` is a file, a glob or a list of those; or a pandas or Polars frame, or any Arrow table or stream.
    The keywords are the command's flags, with underscores. `forget` also takes the items themselves, or a
    table of them. The command's notes and warnings are Python warnings, and bad input is a `ValueError`.
    """
    from beam_sketches.cli import from_python

    return from_python.report(source, flags)
