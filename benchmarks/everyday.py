"""What zones, money, rules and requests cost `report`: `python -m benchmarks everyday`. Linux only."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks import logs
from benchmarks.main_job import ROWS, compare, report

PLAIN = ["--value", "cents", "--window", "1d"]
LOCAL = ["--value", "amount", "--unit", "0.01", "--normalize", "case", "--window", "day"]
LOCAL += ["--time-zone", "Europe/Oslo"]


def sales(rows: int) -> Iterator[pa.Table]:
    """The log with a price as `amount` and as whole `cents`, and a tenth of its items in capitals."""
    random = np.random.default_rng(7)
    for table in logs.log(rows):
        cents = random.integers(1, 10_000, len(table))
        items = pc.if_else(random.random(len(table)) < 0.1, pc.ascii_upper(table["item"]), table["item"])
        yield pa.table(
            {"time": table["time"], "op": table["op"], "item": items, "cents": cents, "amount": cents / 100}
        )


def run(rows: int = ROWS, rounds: int = 3) -> dict[str, Any]:
    """Each run with the flags, beside one without them."""
    with tempfile.TemporaryDirectory() as directory:
        parquet, requests = Path(directory, "sales.parquet"), Path(directory, "requests.txt")
        text = logs.write_text(Path(directory, "sales.csv"), logs.write_parquet(parquet, sales(rows)))
        requests.write_text("".join(f"user-{number}\n" for number in range(100, 1_000_000, 1000)))
        compare(report(parquet, *LOCAL), report(parquet, "--forget", requests), 1)  # which compiles the loops
        figures = {
            "Parquet": compare(report(parquet, *LOCAL), report(parquet, *PLAIN), rounds),
            "CSV": compare(report(text, *LOCAL), report(text, *PLAIN), rounds),
            "1,000 requests": compare(report(parquet, "--forget", requests), report(parquet), rounds),
        }
        logs.write_parquet(parquet, sales(10 * rows))
        return figures | {"Parquet, tenfold": compare(report(parquet, *LOCAL), report(parquet, *PLAIN), 1)}


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
