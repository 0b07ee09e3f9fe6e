"""Saved sketches that are damaged, or that do not fit what is asked of them."""

import itertools
import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches.store.folder import Store
from beam_sketches.store.scopes import Scope
from tests.formats.saving import save


def rewrite(path, change=lambda table: table, **footer):
    table = pq.read_table(path)
    changed = {f"beam_sketches.{key}".encode(): value for key, value in footer.items()}
    pq.write_table(change(table).replace_schema_metadata(table.schema.metadata | changed), path)


@pytest.fixture
def table(cli):
    assert cli("report events.csv --group site --save s.parquet").code == 0
    return "s.parquet"


@pytest.mark.parametrize(
    ("footer", "cause"),
    [({"store": "x"}, "there is no format version 'x'"), ({"description": "{}"}, "description is damaged")],
)
def test_a_damaged_footer(cli, table, footer, cause):
    rewrite(table, **footer)
    cli(f"query {table}").refused(1, table, cause)


def test_a_row_with_no_sketch(cli, table):
    def without_second(rows):
        column = pa.array([rows["summary"][0].as_py(), None], pa.binary())
        return rows.set_column(rows.column_names.index("summary"), "summary", column)

    rewrite(table, without_second)
    cli(f"query {table}").refused(1, "row 2 lacks a sketch")


def test_two_rows_of_one_scope_cannot_be_resumed(cli, table):
    rewrite(table, lambda rows: pa.concat_tables([rows, rows]))
    cli(f"report events.csv --group site --resume {table}").refused(1, "two rows for one group and window")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "it has groups, so give --group"),
        ("--group site --every 1d --retain 2d", "--retain cannot continue"),
    ],
)
def test_flags_that_do_not_fit_the_resumed_sketches(cli, table, flags, cause):
    cli(f"report events.csv --resume {table} {flags}").refused(2, cause)


def test_sketches_of_several_sizes_cannot_be_resumed(cli):
    save("s.avro", {Scope("x"): [bs.Summary(memory="8KB")], Scope("y"): [bs.Summary(memory="16KB")]})
    cli("report events.csv --group site --resume s.avro").refused(2, "sketches of several sizes")


def test_memory_is_for_unions(cli, table):
    cli(f"query {table} --memory 8KB").refused(2, "--memory is the size of the sketches that --union makes")


def test_a_family_that_cannot_forget_refuses_requests(cli):
    save("s.avro", {Scope(): [bs.CountSketch(memory="8KB").update(["a"])]})
    before = Path("s.avro").read_bytes()
    Path("erase.txt").write_text("a\n")
    cli("query s.avro --forget erase.txt --save s.avro").refused(1, "--forget: ", "CountSketch")
    assert Path("s.avro").read_bytes() == before


def test_records_with_more_and_fewer_sketches_cannot_be_added(cli):
    save("s.avro", {Scope("x"): [bs.Summary()], Scope("y"): [bs.Summary(), bs.HeavyHitters()]})
    cli("query s.avro --union all").refused(1, "cannot add up s.avro", "they are not as many")


def test_a_journal_cannot_reach_outside_its_store(cli):
    cli("report events.csv --window day --save days.parquet")
    Path("days.parquet.pending").mkdir()
    journal = {"version": 1, "files": {"../events.csv": None}}
    Path("days.parquet.pending/a.journal").write_text(json.dumps(journal))
    cli("query days.parquet").refused(1, "names a file outside the store")
    assert cli("report events.csv --window day --save days.parquet").code == 1
    assert Path("events.csv").exists()


def test_a_store_that_never_stands_still(cli, monkeypatch):
    cli("report events.csv --window day --save days.parquet")
    numbers = itertools.count(1)
    monkeypatch.setattr(Store, "_commits", lambda _: next(numbers))
    cli("query days.parquet").refused(1, "is being written again and again")


def test_only_takes_a_list(table):
    with pytest.raises(TypeError, match=r"a list of groups, such as \['x'\]"):
        bs.load(table, only="x")
