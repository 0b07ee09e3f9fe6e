"""`bs.read`, and through it the three ways in which files are put in order."""

import random
import subprocess
import sys
import threading
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches.in_process import sources

ROWS = [(time // 3, "forget" if time % 7 == 6 else "insert", f"u{time * time % 41}") for time in range(1500)]


def swapped_with_neighbours(rows):
    return sorted(rows, key=lambda row: row[0] + random.Random(repr(row)).uniform(0, 4))


#: The rows of each file, and whether ordering them takes the disk.
ARRANGEMENTS = {
    "in order": ([ROWS], False),
    "nearly in order": ([swapped_with_neighbours(ROWS)], False),
    "files that follow each other": ([ROWS[at : at + 50] for at in range(0, 1500, 50)], False),
    "files newest first": ([ROWS[at : at + 50] for at in range(1450, -1, -50)], False),
    "a few files that overlap": ([ROWS[at::5] for at in range(5)], False),
    "many files that overlap": ([ROWS[at::20] for at in range(20)], True),
    "one row late": ([ROWS[:10] + ROWS[11:] + ROWS[10:11]], True),
    "one row early": ([ROWS[-1:] + ROWS[:-1]], False),
    "newest first": ([ROWS[::-1]], True),
    "shuffled": ([random.Random(0).sample(ROWS, len(ROWS))], True),
}


def write(folder, files):
    for number, rows in enumerate(files):
        lines = [f"{time},{op},{item},{item[-1]}\n" for time, op, item in rows]
        (folder / f"{number:02}.csv").write_text("time,op,item,site\n" + "".join(lines))
    return folder


def rows_of(tables):
    return [(int(r["time"].timestamp()), r["op"], r["item"]) for table in tables for r in table.to_pylist()]


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_events_come_by_time_then_file_then_row(tmp_path, small_buffers, spools, arrangement):
    files, needs_disk = ARRANGEMENTS[arrangement]
    expected = sorted((row for rows in files for row in rows), key=lambda row: row[0])
    assert rows_of(bs.read(write(tmp_path, files))) == expected
    assert bool(spools) == needs_disk
    assert all(file.closed for file in spools)


@pytest.mark.parametrize("arrangement", ["in order", "shuffled"])
def test_groups_and_windows(tmp_path, small_buffers, arrangement):
    files, _ = ARRANGEMENTS[arrangement]
    pairs = list(bs.read(write(tmp_path, files), group="site", window=100))
    assert all(len({time // 100 for time, _, _ in rows_of([table])}) == 1 for _, table in pairs)
    for site in "0123456789":
        expected = sorted((row for row in files[0] if row[2][-1] == site), key=lambda row: row[0])
        assert rows_of(table for group, table in pairs if group == site) == expected


@pytest.mark.parametrize("count", [3, 2**60 + 1])
def test_every_operation_survives_and_the_events_can_be_read_twice(tmp_path, count):
    (path := tmp_path / "t.csv").write_text(
        f"time,op,item,value\n9,insert,a,{count}\n1,insert,b,100\n2,scale,b,0.29\n3,power,b,0.9\n4,cap,b,19\n"
        "5,subtract,b,2\n6,insert,c,\n7.000001,insert,c,\n"
        "8,delete_prefix,c,7\n"
        "8,delete_suffix,b,5\n9,forget,d,\n"
    )
    events = bs.read(path)
    for _ in range(2):
        top = bs.HeavyHitters(history=True).update(events).top()
        assert {item: found.value for item, found in top} == {"a": count, "b": 17, "c": 1}


def test_items_keep_their_types_across_files(tmp_path):
    for name, items in {"a": [2**63], "b": ["x"], "c": [b"\xff"], "d": [-1]}.items():
        kind = pa.uint64() if name == "a" else None
        pq.write_table(pa.table({"item": pa.array(items, kind)}), tmp_path / f"{name}.parquet")
    assert [item for table in bs.read(tmp_path) for item in table["item"].to_pylist()] == [
        2**63,
        "x",
        b"\xff",
        -1,
    ]


def test_a_bad_row_anywhere_leaves_the_sketch_as_it_was(tmp_path, small_buffers):
    events, sketch = bs.read(write(tmp_path, [[*ROWS, (999, "oops", "u1")]])), bs.Summary().update(["a"])
    with pytest.raises(ValueError, match="00.csv, line 1502: unknown operation 'oops'"):
        sketch.update(events)
    assert sketch == bs.Summary().update(["a"])


def test_a_missing_file_or_column_is_an_error_at_the_call(tmp_path):
    with pytest.raises(ValueError, match="no such file"):
        bs.read(tmp_path / "nowhere.csv")
    with pytest.raises(ValueError, match="no column 'user'"):
        bs.read(write(tmp_path, [ROWS]), item="user")


def test_notes_come_as_warnings(tmp_path):
    (path := tmp_path / "t.csv").write_text("item,action\na,forget\n")
    with pytest.warns(UserWarning, match="'action' is not used"):
        bs.Summary().update(bs.read(path))


def test_a_file_that_changes_between_the_passes_is_an_error(tmp_path, small_buffers, monkeypatch):
    def and_then_change(source, find=sources.Source.cheapest_way):
        way = find(source)
        write(tmp_path, [ROWS[::-1]])
        return way

    monkeypatch.setattr(sources.Source, "cheapest_way", and_then_change)
    with pytest.raises(ValueError, match="changed while"):
        list(bs.read(write(tmp_path, [ROWS])))


@pytest.mark.parametrize("arrangement", ["in order", "a few files that overlap", "shuffled"])
def test_stopping_early_leaves_no_thread_and_no_file(tmp_path, small_buffers, spools, arrangement):
    tables = iter(bs.read(write(tmp_path, ARRANGEMENTS[arrangement][0])))
    next(tables)
    tables.close()
    assert [thread for thread in threading.enumerate() if thread.name.startswith("beam-sketches")] == []
    assert all(file.closed for file in spools)


def test_reading_and_reporting_do_not_load_beam(tmp_path):
    script = (
        "import sys, beam_sketches as bs; from beam_sketches.cli.main import main\n"
        "events = bs.Summary().update(bs.read(sys.argv[1])).events\n"
        "codes = main(['report', sys.argv[1], '--group', 'site']), main(['sample', sys.argv[1], '--p=1'])\n"
        "print(events, codes, 'apache_beam' in sys.modules)"
    )
    command = [sys.executable, "-c", script, write(tmp_path, [ROWS])]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.stdout.splitlines()[-1] == "1500 (0, 0) False", done.stderr
