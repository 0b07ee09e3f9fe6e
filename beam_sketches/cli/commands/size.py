"""`size`: the memory that each sketch needs for an error bound."""

import json
import math
from argparse import Namespace
from functools import partial

from beam_sketches.cli.messages import say
from beam_sketches.cli.output.plain import aligned
from beam_sketches.cli.output.tables import TextTable
from beam_sketches.model.errors import UsageError
from beam_sketches.sketches import sizing
from beam_sketches.sketches.goal import ASSUMED_ITEMS

_FEW_ITEMS = 1000


def _rounded_up(size: int) -> str:
    """A size that --memory takes, and no smaller than `size`."""
    unit, name = next(
        ((2**n, name) for n, name in ((30, "GB"), (20, "MB")) if size >= 10 * 2**n), (1024, "KB")
    )
    return f"{math.ceil(size / unit)}{name}"


def run(options: Namespace) -> None:
    advise = partial(
        sizing.advise, options.eps, options.alpha, options.delta, options.p, shards=options.shards
    )
    try:
        advice = advise(options.items)
    except ValueError as error:
        raise UsageError(str(error)) from error
    exact = sizing.exact_bytes(options.items) if options.items else None
    if not options.items and advice != advise(_FEW_ITEMS):
        say(
            f"note: these sizes allow for {ASSUMED_ITEMS:,} different items; with --items some can be smaller"
        )
    if options.json:
        for row in advice:
            record = row._asdict()
            print(json.dumps(record if exact is None else record | {"exact_memory": exact}))
        return
    rows = [
        [
            row.sketch,
            row.question,
            _rounded_up(row.memory),
            row.call,
            "exact counting is smaller" * (row.memory > (exact or math.inf)),
        ]
        for row in advice
    ]
    print(
        aligned(TextTable(["Sketch", "Question", "Memory", "In Python", ""], rows, frozenset({0, 1, 3, 4})))
    )
    if exact is not None:
        print(f"\nCounting {options.items:,} items exactly takes about {_rounded_up(exact)}.")
