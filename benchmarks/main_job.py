"""`report` beside an exact DuckDB query, as whole processes: `python -m benchmarks main_job`.

It writes about 12 GB of temporary files. Linux only, for the peak memory.
"""

import compileall
import json
import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import beam_sketches
from benchmarks import logs

ROWS, GROUPS = 20_000_000, 30_000
#: F0, F1, F2 and the top items. An insertion counts if it comes after its item's last forget.
EXACT = """
    WITH forgets AS (SELECT item, max(time) AS last FROM '{0}' WHERE op = 'forget' GROUP BY item),
    counts AS (
        SELECT item, count(*) AS n FROM '{0}' LEFT JOIN forgets USING (item)
        WHERE op = 'insert' AND (last IS NULL OR time > last) GROUP BY item
    )
    SELECT count(*), sum(n), sum(n * n), max_by(item, n, 10) FROM counts
"""
# A child's peak memory starts at its parent's, so each command is the child of a process that is small.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024)
"""

Command = Sequence[Any]


def report(*words: Any) -> Command:
    """The command line."""
    return [sys.executable, "-m", "beam_sketches", "report", *words]


def duckdb(path: Path) -> Command:
    """The exact query on a file or a folder."""
    query = EXACT.format(path / "*.parquet" if path.is_dir() else path)
    return [sys.executable, "-c", "import duckdb, sys; print(duckdb.sql(sys.argv[1]).fetchall())", query]


def measure(command: Command) -> tuple[float, int]:
    """A command's seconds and peak megabytes."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-S", "-c", _MEASURE, *command], check=True, capture_output=True)
    return time.perf_counter() - start, int(done.stdout)


def compare(ours: Command, peer: Command, rounds: int) -> dict[str, Any]:
    """Median seconds and peak megabytes of both, and the median ratio of times. The two take turns."""
    runs = [(measure(ours), measure(peer)) for _ in range(rounds)]
    return {
        "seconds": [round(statistics.median(run[side][0] for run in runs), 2) for side in (0, 1)],
        "megabytes": [max(run[side][1] for run in runs) for side in (0, 1)],
        "ratio": round(statistics.median(mine[0] / theirs[0] for mine, theirs in runs), 2),
    }


def _write(folder: Path, rows: int) -> None:
    ordered = logs.write_parquet(folder / "ordered.parquet", logs.log(rows))
    logs.write_text(folder / "ordered.csv", ordered)
    logs.write_text(folder / "ordered.jsonl", ordered)
    logs.write_parquet(folder / "shuffled.parquet", logs.shuffled(rows))
    logs.write_parquet(folder / "late-rows.parquet", logs.with_late_rows(rows))
    logs.write_servers(folder / "overlapping", rows)
    logs.write_parquet(folder / "tenfold.parquet", logs.log(10 * rows))
    logs.write_avro(folder / "tenth.avro", logs.log(rows // 10))
    logs.write_parquet(folder / "tenth.parquet", logs.log(rows // 10))
    logs.write_groups(folder / "groups.csv", GROUPS)
    (folder / "one.csv").write_text("item\na\n")


def run(rows: int = ROWS, rounds: int = 3) -> dict[str, Any]:
    """All the figures, ours first in each pair."""
    compileall.compile_dir(Path(beam_sketches.__file__).parent, quiet=1)  # as pip does on installing
    with tempfile.TemporaryDirectory() as directory:
        folder, figures, saved = Path(directory), {}, set()
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            pool.apply(_write, (folder, rows))
        names = ["ordered.parquet", "ordered.csv", "ordered.jsonl", "shuffled.parquet"]
        for name in [*names, "late-rows.parquet", "overlapping"]:
            measure(report(folder / name, "--save", folder / "saved.avro"))  # which also compiles the loops
            saved.add((folder / "saved.avro").read_bytes())
            figures[name] = compare(report(folder / name), duckdb(folder / name), rounds)
        figures["all give the same bytes"] = len(saved) == 1

        tenfold = folder / "tenfold.parquet"
        figures["tenfold.parquet"] = compare(report(tenfold), duckdb(tenfold), 1)
        (folder / "ordered.jsonl").unlink()
        text = logs.write_text(folder / "ordered.csv", tenfold)
        figures["tenfold.csv"] = compare(report(text), duckdb(text), 1)

        avro, beam = report(folder / "tenth.avro"), [sys.executable, "-c", "import apache_beam"]
        measure(avro)
        figures["Avro beside Parquet"] = compare(avro, report(folder / "tenth.parquet"), rounds)
        figures["one row beside importing Beam"] = compare(report(folder / "one.csv"), beam, rounds)
        groups = report(folder / "groups.csv", "--group", "site")
        figures["groups beside importing Beam"] = compare(groups, beam, rounds)
        return figures


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
