"""What the command takes for granted is said aloud, with the way out."""

import json
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystem import BeamIOError
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import S3Options

import beam_sketches as bs
from beam_sketches.jobs.report import in_process
from tests.cli.conftest import counts
from tests.formats.bucket import Bucket


def report(cli, text, flags="", *more):
    Path("in.csv").write_text(text)
    return cli(f"report in.csv --json {flags}", *more)


def test_columns_that_no_flag_named_are_listed(cli):
    done = report(cli, "user,Value\na,120\nb,\n", "--item user")
    assert "'Value' for the count; --value '' leaves it out" in done.guesses and "item" not in done.guesses
    done = cli("report in.csv --json --item user --value", "")
    assert (done.guesses, done.result["total"]["value"]) == ("", 2)


@pytest.mark.parametrize(
    ("text", "role"),
    [
        ("item,value\na,1.5\n", "value"),
        ("item,value\na,x\n", "value"),
        ("item,op\na,view\n", "op"),
        ("item,op,time\na,,soon\n", "time"),
        ("item,op,time\na,,03/04/2024\n", "time"),
    ],
)
def test_an_error_about_such_a_column_names_the_way_out(cli, text, role):
    report(cli, text).refused(1, f"--{role} ''")
    assert f"--{role} ''" not in cli(f"report in.csv --{role} {role}").err
    assert cli(f"report in.csv --{role}", "").code == 0


@pytest.mark.parametrize(
    ("rows", "flags"),
    [
        ("2024-03-02,01:00:00,forget\n2024-03-01,23:00:00,insert", []),
        ('2024-03-02,"01:00:00,250",forget\n2024-03-01,"23:00:00,125",insert', []),
        ("02/03/2024,1:00 AM,forget\n01/03/2024,11:00 PM,insert", ["--time-format", "dmy"]),
        (
            "240302,010000,forget\n240301,230000,insert",
            ["--time", "Date,Time", "--time-format", "%y%m%d %H%M%S"],
        ),
    ],
)
def test_a_date_and_a_time_of_day_go_together(cli, rows, flags):
    text = "Date,Time,op,item\n" + rows.replace("\n", ",a\n") + ",a\n"
    results = report(cli, text, "--every 1d", *flags).results
    assert [(one["end"][:10], one["distinct"]["value"]) for one in results] == [
        ("2024-03-02", 1),
        ("2024-03-03", 0),
    ]


def test_digits_beside_a_date_are_not_taken_for_epoch_seconds(cli):
    report(cli, "Date,Time,op,item\n240301,230000,insert,a\n").refused(
        1, "--time 'Date,Time'", "--time-format"
    )


@pytest.mark.parametrize(
    "text",
    [
        "Time,item\n10.30 16:49:06,a\n",
        "Month,Date,Time,item\nJun,14,15:16:01,a\n",
        "Date,Time,item\n081109,203615,a\n",
    ],
)
def test_times_that_cannot_be_read_are_left_out_where_order_cannot_matter(cli, text):
    done = report(cli, text)
    assert done.result["events"] == 1 and "'Time' is not used" in done.err
    assert cli("report in.csv --window 1d").code == 1


def test_serial_dates(cli):
    assert "first days of 1970" in report(cli, "time,item\n45352.5,a\n", "--window 1h").err
    done = cli("report in.csv --json --window 1h --time-format excel")
    assert (done.result["start"], done.err) == ("2024-03-01T12:00:00Z", "")


def test_no_events_give_no_running_result(cli):
    assert report(cli, "item,time\n", "--every 1d").results == []


GOOD = "item,op\n" + "a,insert\n" * 3


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (GOOD + ",forget\n", "look like forgets"),
        (GOOD + "a,deleted\n", "look like forgets"),
        (GOOD + "a,forget,x\n", "look like forgets"),
        (GOOD + "a,view\n" * 4, "most rows were bad"),
    ],
)
def test_bad_rows_is_not_advised_where_it_would_mislead(cli, text, warning):
    done = report(cli, text)
    assert done.code == 1 and "--bad-rows" not in done.err
    assert warning in cli("report in.csv --bad-rows bad.csv").err
    assert "--bad-rows" in report(cli, GOOD + "a,view\n").err


@pytest.mark.parametrize("runner", ["", "--runner FnApiRunner"])
def test_erasure_lists_say_how_many_requests_matched(cli, runner):
    Path("list.txt").write_text("user,requested\nann,2024-01-01\nnobody,2024-01-02\n")
    done = report(
        cli, "user,site\nann,x\nbob,y\n", f"--item user --group site --forget list.txt --top 5 {runner}"
    )
    assert [counts(one) for one in done.results] == [{}, {"bob": 1}] and "1 of 2 erasure requests" in done.err


def test_a_list_that_matches_nothing_or_may_have(cli):
    Path("list.txt").write_text("1\n")
    assert "matched nothing" in report(cli, "item\n1.0\n", "--forget list.txt --save s.avro").err
    assert "matched nothing" in cli("query s.avro --forget list.txt").err
    Path("list.txt").write_text("".join(f"{n}\n" for n in range(20)))
    many = "item\n" + "".join(f"{n}\n" for n in range(20_000))
    assert "20 of 20" in report(cli, many, "--memory 4KB --forget list.txt").err
    cli("report in.csv --memory 4KB --save s.avro")
    assert "more may have" in cli("query s.avro --forget list.txt").err


@pytest.mark.parametrize("listed", ['site,user\nc,"a,b"\n', '"a,b",c\n'])
def test_composite_items(cli, listed):
    Path("list").write_text(listed)
    text = 'user,site\n"a,b",c\na,"b,c"\na,"b,c"\n'
    done = report(cli, text, "--item user,site --exact --save s.avro --count", 'a,"b,c"')
    assert counts(done.result) == {'a,"b,c"': 2, '"a,b",c': 1} and done.result["counts"][0]["truth"] == 2
    assert counts(done.result, "counts") == {'a,"b,c"': 2}
    for command in ("report in.csv", "query s.avro"):
        assert counts(cli(f"{command} --item user,site --json --forget list").result) == {'a,"b,c"': 2}
    Path("list").write_text("a\n")
    cli("report in.csv --item user,site --forget list").refused(1, "list, line 1", "part of an item")
    assert counts(report(cli, '"user,site",user,site\nwhole,a,b\n', "--item user,site").result) == {
        "whole": 1
    }


def test_whole_floats_are_integers_in_every_typed_format(cli):
    pq.write_table(pa.table({"item": [1.0, 2.0]}), "a.parquet")
    Path("b.jsonl").write_text(json.dumps({"item": 1.0}) + "\n")
    assert counts(cli("report a.parquet b.jsonl --json").result) == {"1": 2, "2": 1}


def test_a_run_that_loses_events_reports_nothing(cli, monkeypatch):
    def lossy(files, chunks, seeds, whole=in_process.Source):
        return whole(files, lambda piece: (replace(c, batch=c.batch[1:]) for c in chunks(piece)), seeds)

    monkeypatch.setattr(in_process, "Source", lossy)
    cli("report events.csv --save s.avro").refused(1, "7 events were read, but the results hold 6")
    assert not Path("s.avro").exists()


def test_file_systems_get_beams_options_before_any_file_is_opened(cli, monkeypatch):
    seen = []
    monkeypatch.setattr(Bucket, "files", {"bucket://in.csv": b"item\na\n"})
    monkeypatch.setattr(Bucket, "__init__", lambda _, pipeline_options: seen.append(pipeline_options))
    monkeypatch.setattr(FileSystems, "_pipeline_options", None)
    for command in ("report bucket://in.csv --save bucket://s.avro", "query bucket://s.avro"):
        FileSystems.set_options(None)
        seen.clear()
        assert cli(f"{command} --s3_endpoint_url=http://store.invalid").code == 0
        assert {options.view_as(S3Options).s3_endpoint_url for options in seen} == {"http://store.invalid"}


def test_saving_over_a_file_where_a_rename_will_not(cli, monkeypatch):
    def rename(self, sources, destinations, plain=Bucket.rename):
        if destinations[0] in self.files:
            raise BeamIOError("Rename operation failed")
        plain(self, sources, destinations)

    monkeypatch.setattr(Bucket, "files", {"bucket://s.avro": bs.Summary().to_bytes()})
    monkeypatch.setattr(Bucket, "rename", rename)
    saved = cli("report events.csv --save bucket://s.avro")
    assert saved.code == 0, saved.err
    assert (
        list(Bucket.files) == ["bucket://s.avro"]
        and cli("query bucket://s.avro --json").result["events"] == 7
    )
