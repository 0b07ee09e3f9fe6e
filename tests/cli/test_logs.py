"""Logs, folders and binary files as people have them."""

from datetime import datetime, timedelta, timezone
from pathlib import Path

import pyarrow as pa
import pyarrow.feather
import pyarrow.orc
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from tests.cli.conftest import counts
from tests.formats.reading import read

ACCESS = """\
198.51.100.7 - ann [31/Dec/2023:23:30:00 -0100] "GET /a,b HTTP/1.1" 200 10 "-" "Bot \\"x\\" (a, b; c)"
198.51.100.7 - - [01/Jan/2024:00:10:00 +0000] "POST /b HTTP/2.0" 404 - "http://example.com/" "curl"

2001:db8::1 - - [01/Jan/2024:05:00:00 +0530] "-" 408 3
"""


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(text.encode() if isinstance(text, str) else text)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {"198.51.100.7": 2, "2001:db8::1": 1}),
        ("--item 1 --value bytes", {"198.51.100.7": 10, "2001:db8::1": 3}),
        ("--item 7", {"/a,b": 1, "/b": 1, "-": 1}),
        ("--item method,status", {"GET,200": 1, "POST,404": 1, "-,408": 1}),
        ("--item agent --bad-rows bad.csv", {'Bot \\"x\\" (a, b; c)': 1, "curl": 1}),
    ],
)
def test_an_access_log(cli, flags, expected, ending):
    write("access.log", (ACCESS + "\n" * 5).replace("\n", ending))
    assert counts(cli(f"report access.log --json {flags}").result) == expected


def test_an_access_logs_times_and_bad_lines(cli):
    write("access.log", ACCESS * 2 + "garbage\n" + ACCESS.replace("31/Dec", "31/Nov"))
    cli("report access.log").refused(1, "line 9", "Log Format")
    done = cli("report access.log --window 1d --json --bad-rows bad.csv")
    assert [(one["start"][:10], one["events"], one["bad_rows"]) for one in done.results] == [
        ("2023-12-31", 3, 2),
        ("2024-01-01", 5, 2),
    ]
    assert "'host' for the item" in done.guesses
    assert cli("report access.log --format text --json").result["distinct"]["value"] == 5


@settings(deadline=None, derandomize=True, max_examples=30)
@given(
    st.lists(st.datetimes(datetime(1000, 1, 2), datetime(9999, 12, 30)), min_size=1, max_size=5),
    st.integers(-720, 840),
)
def test_an_access_logs_times_are_strptimes(tmp_path_factory, moments, minutes):
    moments = [one.replace(microsecond=0, tzinfo=timezone(timedelta(minutes=minutes))) for one in moments]
    path = tmp_path_factory.mktemp("log") / "log"
    path.write_text(
        "".join(f'h - - [{one:%d/%b/%Y:%H:%M:%S %z}] "GET / HTTP/1.0" 200 1\n' for one in moments)
    )
    assert read(path) == [bs.insert("h", time=one) for one in moments]


def test_zeek(cli):
    head = "#separator \\x09\n#unset_field\t-\n#fields\tts\tid.orig_h\tquery\n#types\ttime\taddr\tstring\n"
    log = head + "1700000000.5\t10.0.0.1\ta b\n1700090000.0\t10.0.0.2\t-\n#close\t2023\n"
    write("dns.log", log * 2)
    assert [
        counts(one) for one in cli("report dns.log --item id.orig_h --window 1d --top 5 --json").results
    ] == [
        {"10.0.0.1": 2},
        {"10.0.0.2": 2},
    ]
    cli("report dns.log --item query").refused(1, "line 6", "no item")
    write("mixed.log", log + log.replace("query", "answer"))
    cli("report mixed.log --item id.orig_h").refused(1, "different fields")


@pytest.mark.parametrize(
    ("name", "text", "flags", "expected"),
    [
        ("a.txt", "Jan  5 ann login ok\nJan 15 bob logout\n", "--item 3", {"ann": 1, "bob": 1}),
        ("a.log", "ann login\nann logout\n", "--item 1", {"ann": 2}),
        ("a.txt", "Ann Lee\nAnn Roe\n", "--item 1", {"Ann Lee": 1, "Ann Roe": 1}),
        ("a.txt", "Ann Lee\nAnn Roe\n", "--item 1 --format spaces", {"Ann": 2}),
        ("a.txt", "user   op\nann insert\nbob insert\n ann\tforget\n", "--item user", {"bob": 1}),
    ],
)
def test_lines_of_words(cli, name, text, flags, expected):
    write(name, text)
    assert counts(cli(f"report {name} --json {flags}").result) == expected


TABLE = pa.table({"who": [{"id": 1}, {"id": 2}, {"id": 1}], "op": ["insert", "insert", "forget"]})


def write_stream(table, path):
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=2)


@pytest.mark.parametrize("save", [pyarrow.orc.write_table, pyarrow.feather.write_feather, write_stream])
def test_orc_and_arrow(cli, save):
    save(TABLE, "table")
    assert counts(cli("report table --item who.id --json").result) == {"2": 1}
    write("cut", Path("table").read_bytes()[:-20])
    cli("report cut --item who.id").refused(1, "damaged or cut short")


@pytest.mark.parametrize(
    ("data", "name"),
    [(b"\x93NUMPY\x01\x00v", "NumPy"), (b"\x80\x04\x95abc", "pickle"), (bytes(range(256)) * 4, "not text")],
)
def test_other_binary_files_are_named(cli, data, name):
    write("data", data)
    done = cli("report data")
    done.refused(1, name)
    assert "--encoding" not in done.err


def test_text_that_begins_like_orc_is_text(cli):
    write("flowers", "ORCHID\nROSE\n")
    assert cli("report flowers --json").result["events"] == 2


def test_int96_times_do_not_wrap(cli):
    times = pa.array([datetime(2024, 1, 1), datetime(9999, 12, 31)], pa.timestamp("us"))
    table = pa.table({"item": ["a", "a"], "op": ["insert", "forget"], "time": times})
    pq.write_table(table, "old.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert cli("report old.parquet --json").result["distinct"]["value"] == 0


def test_folders_names_are_columns(cli):
    write("data/site=a%20b/op=insert/0.csv", "item,time\nx,2024-01-01\ny,2024-01-01\n")
    write("data/site=a%20b/op=forget/0.jsonl", '{"item": "x", "time": "2024-01-02"}\n')
    write("data/site=__HIVE_DEFAULT_PARTITION__/op=forget/0.csv", "item,time,op\nx,2024-01-01,insert\n")
    results = cli("report data --group site --json --top 5").results
    assert [(one["group"], counts(one)) for one in results] == [("", {"x": 1}), ("a b", {"y": 1})]
    assert counts(cli("report data/site=a*/op=insert/* --item site --json").result) == {"a b": 2}
    cli("report data --time", "").refused(1, "their order is unknown")


def test_parts_are_read_in_their_natural_order(cli):
    write("parts/part-2.csv", "item,op\na,insert\n")
    write("parts/part-10.csv", "item,op\na,forget\n")
    assert cli("report parts --json").result["distinct"]["value"] == 0


@pytest.mark.parametrize(
    ("kind", "sign"),
    [
        ("Delta", "_delta_log/0.json"),
        ("Iceberg", "metadata/v1.metadata.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
    ],
)
def test_a_table_is_never_read_as_loose_files(cli, kind, sign):
    write(f"lake/t/{sign}", "{}")
    write("lake/t/data/day=1/0.csv", "item\na\n")
    write("lake/t/data/day=1/1.csv", "item\nb\n")
    for paths in (
        "lake",
        "lake/t",
        "lake/t/data",
        "lake/t/data/*/*.csv",
        "lake/t/data/day=1/0.csv lake/t/data/day=1/1.csv",
    ):
        cli(f"report {paths}").refused(1, kind, "deleted rows")
    assert cli("report lake/t/data/day=1/0.csv --json").result["events"] == 1


REQUEST = '[09/Jun/2025:23:30:00 +0000] "GET /a HTTP/1.1" 200 5 "-" "Tool/1 (x)"'
BALANCED = (
    "2025-06-09T23:30:00.123456Z app/shop/1 {}:2817 10.0.0.1:80 0.000 0.001 -1 "
    '200 200 34 5 "GET /a HTTP/1.1" "Tool/1 (x)" - -'
)
OTHER_LOGS = {
    "virtual host": "shop.example:443 {} - - " + REQUEST,
    "behind a proxy": "{}, 10.0.0.1, 10.0.0.2 - - " + REQUEST,
    "application load balancer": f'https {BALANCED} arn:x "Root=1"',
    "classic load balancer": BALANCED,
    "haproxy": "Jun 10 01:30:01 lb haproxy[14]: {}:33317 [10/Jun/2025:01:30:00.655] in web/s1 "
    '10/0/30/69/109 200 5 - - ---- 1/1/1/1/0 0/0 "GET /a HTTP/1.1"',
}


@pytest.mark.parametrize("kind", OTHER_LOGS)
def test_other_access_logs(cli, kind):
    clients = ["192.0.2.1", "2001:db8::1", "192.0.2.1"]
    Path("in.log").write_text("".join(OTHER_LOGS[kind].format(one) + "\n" for one in clients))
    result = cli(
        "report in.log --value bytes --group method,path,status --window 1h --time-zone Europe/Oslo --json"
    ).result
    assert counts(result) == {"192.0.2.1": 10, "2001:db8::1": 5}
    assert (result["group"], result["start"]) == ("GET,/a,200", "2025-06-10T01:00:00+02:00")
    with open("in.log", "a") as file:
        file.write(OTHER_LOGS[kind].format("192.0.2.1")[:60] + "\n")
    cli("report in.log").refused(1, "line 4: the line is not")


def test_numbers_count_the_words_of_a_virtual_hosts_log(cli):
    Path("in.log").write_text(OTHER_LOGS["virtual host"].format("192.0.2.1") + "\n")
    assert counts(cli("report in.log --item 7 --json").result) == {'"GET': 1}
    assert counts(cli("report in.log --item vhost --json").result) == {"shop.example:443": 1}


@pytest.mark.parametrize("gap", [" ", "\t"])
def test_a_w3c_log_is_in_utc_and_may_change_its_fields(cli, gap):
    rows = [
        "2025-06-09 23:30:00 192.0.2.1 5",
        "2025-06-09 23:30:01 192.0.2.2 -",
        "7 192.0.2.1 23:31:00 2025-06-09",
    ]
    one, two, three = (row.replace(" ", gap) for row in rows)
    text = f"#Version: 1.0\n#Fields: date time c-ip sc-bytes\n{one}\n{two}\n"
    text += f"#Fields: sc-bytes c-ip time date\n{three}\n"
    Path("in.log").write_bytes(text.replace("\n", "\r").encode())
    result = cli("report in.log --value sc-bytes --window day --time-zone Europe/Oslo --json").result
    assert (result["start"], counts(result)) == ("2025-06-10T00:00:00+02:00", {"192.0.2.1": 12})
    Path("in.log").write_text(f"{text}1{gap}2\n")
    cli("report in.log").refused(1, "line 7", "4 fields")


def test_a_time_from_numbered_words(cli):
    Path("in.log").write_text("25/06/09 20:10:40 INFO kim in\n25/06/10 20:10:41 INFO lou out of time\n")
    cli("report in.log --item 4 --time 1,2").refused(1, "ambiguous", "--time-format ymd")
    done = cli("report in.log --item 4 --time 1,2 --time-format ymd --window day --json")
    assert [(one["start"][:10], *counts(one)) for one in done.results] == [
        ("2025-06-09", "kim"),
        ("2025-06-10", "lou"),
    ]
