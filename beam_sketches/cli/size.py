"""`size`: the memory that each sketch needs for an error bound."""

import json
import math
from argparse import Namespace
from collections.abc import Sequence

from beam_sketches.cli.terminal import say
from beam_sketches.cli.text import aligned
from beam_sketches.model.errors import UsageError
from beam_sketches.results.tables import TextTable
from beam_sketches.sketches import sizing
from beam_sketches.sketches.goal import ASSUMED_ITEMS

_FEW_ITEMS = 1000
_KB = 2**10
_LARGER_UNITS = {"GB": 2**30, "MB": 2**20}
#: A larger unit is used from so many of it on, so that rounding up adds at most a tenth.
_LEAST_OF_A_UNIT = 10


def run(options: Namespace) -> None:
    """Print the advice, as a table or as JSON."""
    advice = _advise(options, options.items)
    if not options.items and advice != _advise(options, _FEW_ITEMS):
        say(
            f"note: these sizes allow for {ASSUMED_ITEMS:,} different items; with --items some can be smaller"
        )
    exact_size = sizing.exact_bytes(options.items) if options.items else None
    if options.json:
        for row in advice:
            record = row._asdict()
            if exact_size is not None:
                record["exact_memory"] = exact_size
            print(json.dumps(record))
        return
    print(aligned(_table(advice, exact_size)))
    if exact_size is not None:
        print(f"\nCounting {options.items:,} items exactly takes about {_rounded_up(exact_size)}.")


def _advise(options: Namespace, items: int | None) -> list[sizing.Advice]:
    try:
        return sizing.advise(options.eps, options.alpha, options.delta, options.p, items, options.shards)
    except ValueError as error:
        raise UsageError(str(error)) from error


def _table(advice: Sequence[sizing.Advice], exact_size: int | None) -> TextTable:
    rows = []
    for row in advice:
        is_wasteful = exact_size is not None and row.memory > exact_size
        comment = "exact counting is smaller" if is_wasteful else ""
        rows.append([row.sketch, row.question, _rounded_up(row.memory), row.call, comment])
    head = ["Sketch", "Question", "Memory", "In Python", ""]
    return TextTable(head, rows, left_aligned=set(range(len(head))) - {head.index("Memory")})


def _rounded_up(size: int) -> str:
    """A size that --memory takes, and no smaller than `size`."""
    for name, unit in _LARGER_UNITS.items():
        if size >= _LEAST_OF_A_UNIT * unit:
            return f"{math.ceil(size / unit)}{name}"
    return f"{math.ceil(size / _KB)}KB"
