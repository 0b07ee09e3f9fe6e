"""`size`: the memory that each sketch needs for an error bound."""

import json
import math
from argparse import Namespace

from beam_sketches.cli.output.plain import aligned
from beam_sketches.cli.output.tables import TextTable
from beam_sketches.model.errors import UsageError
from beam_sketches.sketches import sizing


def _rounded_up(size: int) -> str:
    """A size that --memory takes, and no smaller than `size`."""
    unit, name = next(
        ((2**n, name) for n, name in ((30, "GB"), (20, "MB")) if size >= 10 * 2**n), (1024, "KB")
    )
    return f"{math.ceil(size / unit)}{name}"


def run(options: Namespace) -> None:
    try:
        advice = sizing.advise(
            options.eps, options.alpha, options.delta, options.p, options.items, options.shards
        )
    except ValueError as error:
        raise UsageError(str(error)) from error
    exact = sizing.exact_bytes(options.items) if options.items else None
    if options.json:
        for row in advice:
            record = {"sketch": row.sketch, "question": row.question, "memory": row.memory}
            print(json.dumps(record if exact is None else record | {"exact_memory": exact}))
        return
    rows = [
        [
            row.sketch,
            row.question,
            _rounded_up(row.memory),
            "exact counting is smaller" * (row.memory > (exact or math.inf)),
        ]
        for row in advice
    ]
    print(aligned(TextTable(["Sketch", "Question", "Memory", ""], rows, frozenset({0, 1, 3}))))
    if exact is not None:
        print(f"\nCounting {options.items:,} items exactly takes about {_rounded_up(exact)}.")
