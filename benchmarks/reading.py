"""Change feeds and access logs beside JSON Lines and CSV of the same bytes: `python -m benchmarks reading`.

Each figure is of whole `report` processes, so it includes starting and sketching.
"""

import json
import tempfile
from collections.abc import Iterator
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from benchmarks import logs
from benchmarks.main_job import compare, report
from tests.formats import feeds

MEGABYTES = 200
_AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/120.0 Safari/537.36"


def _rows() -> Iterator[tuple[int, dict[str, Any]]]:
    rows = (row for table in logs.log(20_000_000, at_once=100_000) for row in table.to_pylist())
    return ((number // 100, row) for number, row in enumerate(rows))


def _change(second: int, row: dict[str, Any]) -> tuple:
    user = {"id": row["item"], "site": "north"}
    return (second, user, None) if row["op"] == "forget" else (second, None, user)


def _access_line(second: int, row: dict[str, Any]) -> str:
    moment = datetime.fromtimestamp(feeds.START + second, timezone.utc)
    request = f'"GET /shop/item HTTP/1.1" 200 512 "-" "{_AGENT}"'
    return f"{row['item']} - - [{moment:%d/%b/%Y:%H:%M:%S %z}] {request}\n"


def _write(path: Path, lines: Iterator[str], size: int, head: str = "") -> Path:
    with path.open("w") as file:
        file.write(head)
        while size > 0:
            size -= file.write(next(lines))
    return path


def run(megabytes: int = MEGABYTES, rounds: int = 3) -> dict[str, Any]:
    """Ours first in each pair. The peers are the log, as `main_job` has it, cut to the same size."""
    size, figures, tight = megabytes << 20, {}, {"separators": (",", ":")}
    with tempfile.TemporaryDirectory() as directory:
        folder = Path(directory)
        plain = (json.dumps(row | {"time": feeds.START + at}, **tight) + "\n" for at, row in _rows())
        peer = report(_write(folder / "log.jsonl", plain, size))
        for writer, name in feeds.WRITERS.items():
            lines = (
                feeds.lines(writer, [_change(at, row)], **tight).replace(f'"lsn":{at}', f'"lsn":{number}')
                for number, (at, row) in enumerate(_rows(), 1)
            )
            ours = report(_write(folder / "feed", lines, size), "--format", name, "--item", "id")
            figures[f"{writer.__name__} beside JSON Lines"] = compare(ours, peer, rounds)
        plain = (f"{feeds.START + at},{row['op']},{row['item']}\n" for at, row in _rows())
        peer = report(_write(folder / "log.csv", plain, size, "time,op,item\n"))
        ours = report(_write(folder / "access.log", (_access_line(*row) for row in _rows()), size))
        figures["access log beside CSV"] = compare(ours, peer, rounds)
    return figures
