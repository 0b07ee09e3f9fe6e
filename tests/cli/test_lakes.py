"""Tables of many files that were written over years, exports, and logs with other lines among them."""

import json
import tempfile
import warnings
from collections import Counter
from datetime import datetime, timezone
from decimal import Decimal
from pathlib import Path

import apache_beam as beam
import duckdb
import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.formats.readers import csv_rows, parquet, text_blocks
from beam_sketches.model.counting import CountingSettings
from beam_sketches.transforms import ReadEvents
from tests.cli.conftest import counts
from tests.cli.test_logs import write
from tests.formats.reading import bad_rows, notes, read

REQUEST = '{} - - [01/Mar/2025:10:00:01 +0000] "GET / HTTP/1.1" 200 5\n'
PROXIED = (
    "Mar  1 10:00:01 lb haproxy[7]: {}:5000 [01/Mar/2025:10:00:01.100] web app/s1 0/0/1/2/3 200 100 - - "
    '---- 1/1/0/0/0 0/0 "GET / HTTP/1.1"\n'
)


def write_table(name, options=None, **columns):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), name, **options or {})


def json_lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def keep_items(element, path):
    """Add a line to a file for the items of one table of `ReadEvents`."""
    table = element[1] if isinstance(element, tuple) else element
    with open(path, "a") as file:
        file.write(json.dumps(table["item"].to_pylist()) + "\n")


@pytest.fixture
def everywhere(cli, caplog):
    """Reads by the command, `bs.report` and `ReadEvents`, each of which must say the `phrase`.

    Gives each result's top items, once it is checked that the entrances agree.
    """

    def everywhere(files, phrase="", **keywords):
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in keywords.items()]
        run = cli("report --json", files, *flags)
        assert phrase in run.err
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            figures = bs.report(files, **keywords).to_pylist()
            assert phrase in " ".join(str(warning.message) for warning in caught)
            caught.clear()
            with beam.Pipeline("FnApiRunner", argv=[]) as pipeline:
                _ = pipeline | ReadEvents(files, **keywords) | beam.Map(keep_items, "items.jsonl")
            assert phrase in " ".join([caplog.text, *(str(warning.message) for warning in caught)])
        totals = [figure["value"] for figure in figures if figure["measure"] == "total"]
        assert sorted(totals) == sorted(result["total"]["value"] for result in run.results)
        tables = map(json.loads, Path("items.jsonl").read_text().splitlines())
        assert sum(map(len, tables)) == sum(result["events"] for result in run.results)
        return [counts(result) for result in run.results]

    return everywhere


@pytest.mark.parametrize(
    ("zone", "stores_schema", "writer", "hour"),
    [
        (None, False, b"parquet-mr version", 2),
        ("UTC", True, b"parquet-cpp-arrow ", 2),
        (None, True, b"parquet-cpp-arrow ", 7),
        (None, False, b"impala version 4.4", 7),
    ],
)
def test_int96_holds_instants_unless_its_writer_meant_local_times(cli, zone, stores_schema, writer, hour):
    times = pa.array([datetime(2025, 3, 1, 2)], pa.timestamp("us", zone))
    options = {"use_deprecated_int96_timestamps": True, "store_schema": stores_schema}
    write_table("in.parquet", options, item=["a"], meta=pa.StructArray.from_arrays([times], ["at"]))
    write("in.parquet", Path("in.parquet").read_bytes().replace(b"parquet-cpp-arrow ", writer))
    (table,) = bs.read("in.parquet", time="meta.at", time_zone="America/New_York")
    assert table["time"].to_pylist() == [datetime(2025, 3, 1, hour, tzinfo=timezone.utc)]


def test_a_column_that_only_some_files_have_is_empty_in_the_others(everywhere):
    write_table("t/1.parquet", user=["a", "b"], site=["x", "x"])
    write("t/2.csv", "plan,user,site\nfree,b,x\n")
    write("t/3.jsonl", json_lines({"user": "c", "site": "x"}))
    tops = everywhere("t", "1.parquet: the column 'plan' is in other files", item="user", group="site,plan")
    assert tops == [{"a": 1, "b": 1, "c": 1}, {"b": 1}]


def test_a_mark_of_deletion_may_first_appear_deep_in_a_later_file(everywhere, monkeypatch):
    monkeypatch.setattr(text_blocks, "BLOCK_BYTES", 256)
    write("t/1.jsonl", json_lines({"user": "a"}, {"user": "b"}))
    write("t/2.jsonl", json_lines(*[{"user": "c"}] * 150, {"user": "b", "deleted_at": "2025-03-01"}))
    assert everywhere("t", "'deleted_at'", item="user", forget_if="deleted_at") == [{"c": 150, "a": 1}]


@pytest.mark.parametrize(
    ("flags", "phrases"),
    [
        ("--item user --group pln", ["'pln'", "--group"]),
        ("--item user --group plan,sight", ["'sight'"]),
        ("--item user --forget-if deleted", ["'deleted'", "--forget-if"]),
        ("--item plan", ["1.csv", "'plan'"]),
        ("--item user --time at", ["1.csv", "'at'"]),
        ("--item user --op did", ["1.csv", "'did'"]),
    ],
)
def test_a_column_that_no_file_has_or_that_all_need_is_refused(cli, flags, phrases):
    write("t/1.csv", "user\na\n")
    write("t/2.csv", "user,plan,at,did\nb,free,2025-03-01,insert\n")
    cli(f"report t {flags}").refused(1, *phrases)


def test_an_added_column_keeps_its_type_and_hides_no_other_note(cli):
    for number in range(7):
        write_table(f"t/{number}.parquet", user=["a"])
    write_table("t/7.parquet", user=["b"], tier=[3], is_deleted=[True])
    assert "--forget-if is_deleted" in cli("report t --item user --group tier --output out.parquet").err
    assert set(pq.read_table("out.parquet")["tier"].to_pylist()) == {None, 3}


#: Each column's values, and its types from the narrowest to the widest.
EVOLVING = {
    "user": (st.integers(0, 5), [pa.int8(), pa.int32(), pa.int64(), pa.string()]),
    "tier": (st.none() | st.integers(0, 2), [pa.int8(), pa.int64(), pa.float64()]),
    "plan": (st.none() | st.sampled_from(["free", "paid"]), [pa.string(), pa.large_string()]),
    "spent": (st.none() | st.integers(0, 99), [pa.int16(), pa.int64(), pa.float64()]),
    "unused": (st.booleans(), [pa.bool_()]),
}


@st.composite
def evolving_tables(draw):
    """A table's files, the oldest first. Each column is added at some time, and may then be widened."""
    count = draw(st.integers(2, 5))
    added = {name: 0 if name == "user" else draw(st.integers(0, count - 1)) for name in EVOLVING}
    widths = dict.fromkeys(EVOLVING, 0)
    tables = []
    for number in range(count):
        rows = draw(st.integers(1, 6))
        columns = {}
        for name in draw(st.permutations([name for name in EVOLVING if added[name] <= number])):
            values, types = EVOLVING[name]
            widths[name] = draw(st.integers(widths[name], len(types) - 1))
            cells = draw(st.lists(values, min_size=rows, max_size=rows))
            columns[name] = pa.array(cells).cast(types[widths[name]])
        tables.append(pa.table(columns))
    return tables


@settings(deadline=None, derandomize=True, max_examples=30)
@given(evolving_tables(), st.sampled_from([None, "free"]))
def test_a_table_that_changed_over_time_gives_duckdbs_answers(tables, plan):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for number, table in enumerate(tables):
            pq.write_table(table, f"{folder}/part-{number}.parquet")
        where = plan and f"plan!={plan}"
        figures = bs.report(folder, item="user", group="tier,plan", value="spent", unit=1, where=where)
        sums = duckdb.execute(
            """
            SELECT tier, coalesce(plan, ''), "user"::VARCHAR, sum(spent)
            FROM read_parquet($files, union_by_name = true)
            WHERE $plan IS NULL OR plan IS DISTINCT FROM $plan
            GROUP BY ALL HAVING sum(spent) > 0
            """,
            {"files": f"{folder}/*.parquet", "plan": plan},
        ).fetchall()
    expected = Counter()
    for tier, row_plan, user, spent in sums:
        expected[tier, row_plan, "top", user] = spent
        expected[tier, row_plan, "total", None] += spent
        expected[tier, row_plan, "distinct", None] += 1
    found = {
        (row["tier"], row["plan"], row["measure"], row["item"]): row["value"]
        for row in figures.to_pylist()
        if row["measure"] in ("top", "total", "distinct") and row["value"]
    }
    assert found == dict(expected)


def test_a_struct_is_one_item_in_any_order_of_its_fields(everywhere):
    write_table("t/1.parquet", who=[{"user": "ann", "site": "north"}])
    write_table("t/2.parquet", who=[{"site": "north", "user": "ann"}, {"site": "ann", "user": "north"}])
    assert everywhere("t", item="who") == [{"ann,north": 2, "north,ann": 1}]
    tables = map(json.loads, Path("items.jsonl").read_text().splitlines())
    items = Counter(tuple(item.values()) for table in tables for item in table)
    assert items == {("ann", "north"): 2, ("north", "ann"): 1}


@pytest.mark.parametrize("going_on", ["--mode append", "--resume s.parquet"])
def test_saved_sketches_keep_the_order_of_a_structs_fields(cli, going_on):
    write_table("1.parquet", who=[{"user": "ann", "site": "north"}, {"user": "bob", "site": "north"}])
    write_table("2.parquet", who=[{"site": "north", "user": "ann"}])
    cli("report 1.parquet --item who --save s.parquet --mode append")
    cli(f"report 2.parquet --item who --save s.parquet {going_on}")
    assert counts(cli("query s.parquet --json").result) == {"ann,north": 2, "bob,north": 1}
    cli("erase s.parquet --forget 2.parquet")
    assert counts(cli("query s.parquet --json").result) == {"bob,north": 1}


def test_folders_give_a_time_and_say_if_they_spell_a_number_in_two_ways(everywhere):
    write("t/year=2025/month=03/day=01/h=06/0.csv", "user\na\n")
    write("t/year=2025/month=3/day=1/h=6/0.csv", "user\nb\n")
    write("t/year=2025/month=03/day=02/h=06/0.csv", "user\nc\n")
    tops = everywhere("t", "h=06 and h=6", item="user", time="year,month,day", window="day", group="h")
    assert tops == [{"a": 1}, {"b": 1}, {"c": 1}]


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("year,month", "2025,3", datetime(2025, 3, 1)),
        ("month,day,year", "3,4,2025", datetime(2025, 3, 4)),
        ("year,day,month", "2025,4,3", datetime(2025, 3, 4)),
        ("year,month,day", "2025,Mar,4", datetime(2025, 3, 4)),
        ("p_year,p_month,DayOfMonth,hour,minute", "2025,3,4,5,6", datetime(2025, 3, 4, 5, 6)),
        ("year,month,day,clock", "2025,3,4,05:06:07", datetime(2025, 3, 4, 5, 6, 7)),
        ("dt,hr", "2025-03-04,5", datetime(2025, 3, 4, 5)),
        ("day,hour", "2025-03-04,05:30", datetime(2025, 3, 4, 5, 30)),
        ("year,month,day", "2025,2,30", None),
        ("year,week", "2025,3", None),
    ],
)
def test_a_time_from_its_units(cli, header, row, expected):
    write("in.csv", f"item,{header}\na,{row}\n")
    if expected is None:
        cli(f"report in.csv --time {header}").refused(1, "line 2", "--time-format")
    else:
        (table,) = bs.read("in.csv", time=header)
        assert table["time"].to_pylist() == [expected.replace(tzinfo=timezone.utc)]


def test_a_wildcard_passes_over_what_spark_leaves_beside_its_data(cli, everywhere):
    write("_lake/t/0.csv", "item\na\n")
    write("_lake/t/_day=1/0.csv", "item\nb\n")
    write("_lake/t/_temporary/0/1.csv", "item\nz\n")
    write("_lake/t/_common_metadata", b"PAR1")
    assert everywhere("_lake/t/**", "1 file in hidden folders such as _temporary") == [{"a": 1, "b": 1}]
    assert counts(cli("report _lake/t --json").result) == {"a": 1, "b": 1}
    assert counts(cli("report _lake/t/_temp*/*/*.csv --json").result) == {"z": 1}
    cli("report _lake/*/*/0/*.csv").refused(1, "only hidden files")
    write("_lake/t/_more.csv", "item\nc\n")
    assert counts(cli("report _lake/t/*.csv --json").result) == {"a": 1, "c": 1}


def write_properties(name, cells):
    """A table with the columns "event" and "properties", in the format of its name."""
    records = [{"event": "play", "properties": cell} for cell in cells]
    if name.endswith(".parquet"):
        pq.write_table(pa.Table.from_pylist(records), name, row_group_size=1)
    elif name.endswith(".jsonl"):
        write(name, json_lines(*records))
    elif name.endswith(".avro"):
        fields = [{"name": field, "type": ["null", "string"]} for field in records[0]]
        with open(name, "wb") as file:
            fastavro.writer(file, {"type": "record", "name": "Row", "fields": fields}, records)
    else:
        quoted = [(cell or "").replace('"', '""') for cell in cells]
        write(name, "Export\n\nevent;properties\n" + "".join(f'play;"{cell}"\n' for cell in quoted))


@pytest.mark.parametrize("name", ["in.csv", "in.parquet", "in.jsonl", "in.avro"])
def test_json_in_a_cell(cli, name, monkeypatch):
    monkeypatch.setattr(parquet, "PIECE_ROWS", 1)
    first = '{"user": {"id": 1}, "paid": 1.250, "os": "ios"}'
    write_properties(name, [first, '{"user": {"id": "1"}, "paid": 2, "gone": true}', None, '{"user": '])
    flags = f"report {name} --json --skip-empty --bad-rows bad.csv --item properties.user.id"
    result = cli(f"{flags},properties.os --value properties.paid --unit 0.01").result
    assert (counts(result), result["skipped"], result["bad_rows"]) == ({"1,ios": 1.25}, 2, 1)
    assert "'properties' does not hold JSON" in Path("bad.csv").read_text()
    events = read(name, True, item="properties.user.id", forget_if="properties.gone", skip_empty=True)
    assert events == [bs.insert("1"), bs.forget("1")]
    cli(f"{flags} --forget-if properties.goen").refused(1, "no column 'properties.goen'")
    cli(f"report {name} --item event.id").refused(1, "no column 'event.id'")


def test_json_in_a_cell_by_every_entrance(everywhere):
    write_properties("in.csv", ['{"user_id": "1"}', '{"user_id": 2}'])
    assert everywhere("in.csv", item="properties.user_id") == [{"1": 1, "2": 1}]


def test_haproxys_messages_are_left_out(everywhere):
    started = "Mar  1 10:00:00 lb haproxy[1]: Proxy web started.\n" * 120
    others = (
        "[WARNING]  (8) : Server app/s1 is DOWN, reason: Layer4 timeout\n"
        "Mar  1 10:00:03 lb systemd[1]: Reloading HAProxy Load Balancer...\n"
        "Mar  1 10:00:04 lb haproxy[7]: 192.0.2.9:1 [01/Mar/2025:10:00:04.000] web/1: SSL handshake failure\n"
    )
    write("in.log", started + PROXIED.format("192.0.2.1") + others + PROXIED.format("192.0.2.2"))
    assert everywhere("in.log", "123 lines, from line 1") == [{"192.0.2.1": 1, "192.0.2.2": 1}]


@pytest.mark.parametrize(
    ("name", "text", "layout", "items"),
    [
        ("in.log", "#a\n# b\n#" + REQUEST.format("x") + REQUEST.format("ann"), {}, ["ann"]),
        ("in.log", "#Version: 1\n10:00 ann\n#\n10:01 bob\n", {"item": "2"}, ["ann", "bob"]),
        ("in.txt", "# made today\nn tag\n# more\n#1 python\n", {"item": "tag"}, ["python"]),
        ("in.txt", "# tag n\n#python 1\n# more\nrust 2\n", {"item": "tag"}, ["#python", "rust"]),
    ],
)
def test_comments_in_a_log_are_left_out(cli, name, text, layout, items):
    write(name, text)
    assert [event.item for event in read(name, **layout)] == items
    assert any("comments are left out" in note for note in notes(name, **layout))


def test_a_log_of_no_known_format_gets_a_note(cli, everywhere):
    write("log", "".join(f"shop [01/Mar/2025:10:00:0{second} +0000] 192.0.2.1\n" for second in range(3)))
    assert len(everywhere("log", "looks like a log of no known format")[0]) == 3
    assert "--format spaces" in cli("report log").err
    assert counts(cli("report log --format spaces --item 4 --json").result) == {"192.0.2.1": 3}
    write("titles", "A Room of One's Own\nThe Name of the Rose\n")
    assert not cli("report log --format text").err + cli("report titles").err


@pytest.mark.parametrize("prefix", ["web  | ", "2025-03-01T10:00:00Z stdout F "])
@pytest.mark.parametrize("flags", ["", "--item request.ip", "--item level,request.ip"])
def test_json_behind_a_prefix_is_refused_by_name(cli, prefix, flags):
    write("in.log", "Attaching to web\n" + (prefix + '{"level":"info","request":{"ip":"192.0.2.1"}}\n') * 3)
    cli(f"report in.log {flags}").refused(1, "JSON behind a prefix", repr(prefix))


@pytest.mark.parametrize("field", ["change_type", "changeType", "op"])
def test_a_nested_column_of_changes_gets_a_note(cli, field):
    write("in.jsonl", json_lines(*({"meta": {field: word}, "item": 4} for word in ("INSERT", "DELETE"))))
    told = cli("report in.jsonl").err
    assert f"--op meta.{field}" in told and "--forget-when" in told
    run = cli(f"report in.jsonl --op meta.{field} --forget-when delete --json")
    assert (counts(run.result), run.err) == ({}, "")


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("", "of the 3.50 that negative values subtract, 2.25 went below 0"),
        ("--every day --forget ann.txt", "2.25 went below 0"),
        ("--window day --group item --runner FnApiRunner", "3.50 went below 0"),
        ("--halve-every 1d", "subtract 3.50 in all"),
        ("--op did", "subtract 3.50 in all"),
        ("--where item=bob", None),
    ],
)
def test_a_note_says_how_much_went_below_zero(cli, flags, phrase):
    rows = ["01,ann,-2.25,", "01,bob,4,", "02,ann,5,", "02,bob,-1.25,", "03,cy,1,forget"]
    write("in.csv", "time,item,value,did\n" + "".join(f"2025-03-{row}\n" for row in rows))
    write("ann.txt", "ann\n")
    run = cli(f"report in.csv --negatives subtract --unit 0.01 {flags}")
    assert run.code == 0
    assert phrase in run.err if phrase else not run.err


@pytest.mark.parametrize("as_text", [None, repr, "{:.18e}".format])
def test_amounts_that_were_computed_in_floats(cli, as_text):
    amounts = [0.1 + 0.2, 19.99 * 3, 1000.1 - 1000, 0.1 + 0.2 - 0.3, 1e9 + 0.1 + 0.2, 1.1 * 1.1, 0.305, 1 / 3]
    write_table("in.parquet", item=["a"] * len(amounts), value=list(map(as_text or float, amounts)))
    counting = CountingSettings(unit=Decimal("0.01"))
    values = [event.value for event in read("in.parquet", True, counting=counting)]
    assert values == [30, 5997, 10, 0, 100_000_000_030, 121]
    assert [row.row for row in bad_rows("in.parquet", counting=counting)] == [7, 8]


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("--group site --group=op", "--group site,op takes them together"),
        ("--item item --item site", "--item item,site takes them together"),
        ("--value site --value value", "only the last, value, is used"),
        ("--group site --group site", None),
    ],
)
def test_a_repeated_flag_gets_a_warning(cli, flags, phrase):
    run = cli(f"report events.csv {flags}")
    assert run.code == 0
    assert phrase in run.err if phrase else not run.err


@pytest.mark.parametrize("line", ["\n", '""\r\n'])
def test_the_limit_holds_for_a_quoted_cell_of_many_lines(cli, monkeypatch, line):
    monkeypatch.setattr(text_blocks, "BLOCK_BYTES", 400)
    monkeypatch.setattr(csv_rows, "MAX_LINE", 1600)
    write("in.csv", 'item,text\na,"' + line * (1500 // len(line)) + '"\nb,\n')
    assert counts(cli("report in.csv --json").result) == {"a": 1, "b": 1}
    write("in.csv", 'item,text\na,"' + line * (1800 // len(line)) + '"\nb,\n')
    cli("report in.csv").refused(1, "line 2 opens a quote")
