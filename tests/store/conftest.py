from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

import beam_sketches as bs
from tests.cli.conftest import cli as cli

S = "s.parquet"
DAYS = f"--window day --save {S}"


def log(name, *rows, head="time,item"):
    """Writes rows such as "03-01 ann", whose dates are in 2025 unless they have a year."""
    lines = [("2025-" if row[2] == "-" else "") + row.replace(" ", ",") for row in rows]
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("\n".join([head, *lines]) + "\n")
    return name


def stored(path=S):
    """The counts of each record's items, by its month and day, and by its group if it has one."""
    table = bs.query(path, top=1000).to_pylist()
    groups = list(table[0])[: list(table[0]).index("start")] if table else []
    found = {}
    for row in table:
        key = [f"{row['start']:%m-%d}"] if row["start"] else []
        counts = found.setdefault(" ".join(key + [str(row[name]) for name in groups]), {})
        if row["measure"] == "top":
            counts[row["item"]] = row["value"]
    return found


def files_in(path=S):
    """The bytes of each of a store's files."""
    return {file.name: file.read_bytes() for file in Path(path).iterdir()}


def plain_bytes(file):
    """A file's bytes, and its sketches' bytes too if it is a whole Parquet file, which compresses them."""
    data = file if isinstance(file, bytes) else file.read_bytes()
    if not (data.startswith(b"PAR1") and data.endswith(b"PAR1") and len(data) > 8):
        return data
    cells = [
        cell for column in pq.ParquetFile(pa.BufferReader(data)).read().columns for cell in column.to_pylist()
    ]
    return data + b"".join(cell if isinstance(cell, bytes) else str(cell).encode() for cell in cells)


def history(cli, path=S):
    return cli(f"describe {path} --json").result["history"]
