"""--save, --resume, --forget and `query`."""

import gzip
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches.jobs.report import in_process
from beam_sketches.store.scopes import Scope
from tests.cli.conftest import EVENTS, counts
from tests.formats.saving import save

FIXTURES = Path(__file__).parent.parent / "fixtures" / "files"


def saved_sketches(*sketches, scope=None):
    save("saved.avro", {scope or Scope(): list(sketches)})


@pytest.fixture
def usual(cli):
    saved_sketches(*(family().update(["alice", "bob", "bob"]) for family in (bs.Summary, bs.HeavyHitters)))


def test_a_file_of_the_first_version_still_opens(cli):
    """It is what `report --group site --window 2d --save` made of `EVENTS`."""
    results = cli("query --json", FIXTURES / "saved-v1.avro").results
    assert [(r["start"][:10], r["group"], r["total"]["value"], counts(r)) for r in results] == [
        ("2024-02-29", "x", 7, {"a": 3, "b": 4}),
        ("2024-02-29", "y", 5, {"c": 5}),
        ("2024-03-02", "x", 0, {}),
        ("2024-03-02", "y", 2, {"a": 2}),
        ("2024-03-04", "x", 1, {"007": 1}),
        ("2024-03-04", "y", 0, {}),
    ]


@pytest.mark.parametrize("flags", ["--shards 2", "--group region --window 1w", "--history --every 10d"])
def test_resuming_gives_the_bytes_of_one_run(cli, flags):
    cli("demo all.csv --events 12000")
    header, *rows = Path("all.csv").read_text().splitlines(keepends=True)
    Path("first.csv").write_text(header + "".join(rows[:7001]))
    Path("second.csv").write_text(header + "".join(rows[7001:]))
    whole = cli(f"report first.csv second.csv --memory 4KB --save whole.avro --json {flags}").results
    assert cli(f"report first.csv --memory 4KB --save parts.avro {flags}").code == 0
    resumed = cli(f"report second.csv --resume parts.avro --save parts.avro --json {flags}").results
    assert Path("parts.avro").read_bytes() == Path("whole.avro").read_bytes()
    assert resumed[-1] == whole[-1] | {"late": 0}
    assert not all(result["distinct"]["exact"] for result in whole)


@pytest.mark.parametrize("flags", ["", "--combine", "--group site", "--window 1d"])
@pytest.mark.parametrize("how", ["forget", "request", None])
def test_a_backfill_that_may_bring_an_erased_item_back_gets_a_warning(cli, flags, how):
    operation = "forget" if how == "forget" else "insert"
    Path("first.csv").write_text(
        f"time,op,item,site\n2024-03-01,insert,ann,x\n2024-03-05,{operation},ann,x\n"
    )
    Path("backfill.csv").write_text("time,item,site\n2024-03-02,ann,y\n2024-03-06,bob,y\n")
    Path("erased.txt").write_text("ann\n")
    assert not cli(
        f"report first.csv --save saved.avro {flags}", *["--forget=erased.txt"] * (how == "request")
    ).code
    said = cli(f"report backfill.csv --resume saved.avro --save saved.avro {flags}").err
    assert ("1 of the insertions may be older than a forget" in said and "--forget FILE" in said) == bool(how)
    assert not cli("query saved.avro --forget erased.txt --save saved.avro").code
    assert b"ann" not in Path("saved.avro").read_bytes()


def test_late_events_are_applied_and_counted(cli):
    saved_sketches(*(family().update([bs.insert("a", time=50)]) for family in (bs.Summary, bs.HeavyHitters)))
    Path("t.csv").write_text("time,op,item\n10,forget,a\n50,insert,b\n")
    out = cli("report t.csv --resume saved.avro").out
    assert "1 late event (" in out
    assert [line.split()[0] for line in out.partition("Top items")[2].splitlines()[1:3] if line] == ["b"]


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        ("report events.csv --memory 2MB", "memory=1MB, not memory=2MB"),
        ("report events.csv --seed 1", "seed=0, not seed=1"),
        ("report events.csv --history", "history=False"),
        ("report events.csv --group site", "no groups"),
        ("report events.csv --window 1d", "without --window"),
        ("report events.csv --exact", "--exact needs all the events"),
        ("report events.csv --html saved.avro", "would overwrite the saved sketches"),
        ("sample events.csv --p 1", "holds Summary("),
    ],
)
def test_resuming_with_other_settings_is_refused(cli, usual, line, phrase):
    cli(f"{line} --resume saved.avro").refused(2, phrase)


def test_a_failed_run_leaves_the_saved_file_whole(cli, usual, monkeypatch):
    before = Path("saved.avro").read_bytes()
    Path("cut.csv.gz").write_bytes(gzip.compress(EVENTS.encode())[:-12])
    cli("report events.csv cut.csv.gz --save saved.avro --bad-rows bad.csv").refused(
        1, "cut.csv.gz", "cut short"
    )

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(in_process, "answered", interrupt)
    cli("report events.csv --save saved.avro").refused(130, "interrupted")
    assert Path("saved.avro").read_bytes() == before
    assert sorted(path.name for path in Path().iterdir()) == ["cut.csv.gz", "events.csv", "saved.avro"]


def test_a_list_is_erased_from_every_result_and_from_the_saved_file(cli):
    Path("t.csv").write_text("time,item,site\n1,alice,x\n2,alice,y\n3,bob,y\n90000,alice,y\n")
    Path("gone.txt").write_text("alice\n")
    results = cli("report t.csv --group site --every 1d --forget gone.txt --save saved.avro --json").results
    assert [counts(result) for result in results] == [{}, {"bob": 1}, {"bob": 1}]
    assert b"bob" in Path("saved.avro").read_bytes()
    assert b"alice" not in Path("saved.avro").read_bytes()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("gone.txt", "alice\nnobody\n"),
        ("gone.txt", "\ufeffnobody\r\n\r\n alice \r\n"),
        ("gone", "alice"),
        ("gone.csv", '"alice"\n'),
        ("gone.csv", "requested,item\n2024-01-01,alice\n"),
        ("gone.jsonl", '{"item": "alice"}\n'),
    ],
)
def test_a_list_is_erased_from_saved_sketches(cli, usual, name, content):
    Path(name).write_text(content, encoding="utf-8")
    assert counts(cli(f"query saved.avro --forget {name} --save saved.avro --json").result) == {"bob": 2}
    assert b"alice" not in Path("saved.avro").read_bytes()


def test_an_erasure_that_is_not_saved_says_so(cli, usual):
    Path("gone.txt").write_text("alice\n")
    assert "saved.avro is unchanged" in cli("query saved.avro --forget gone.txt").err
    assert b"alice" in Path("saved.avro").read_bytes()


@pytest.mark.parametrize("name", ["gone.csv", "gone"])
def test_a_table_with_no_item_column_is_no_list(cli, usual, name):
    Path(name).write_text("requested,user\n2024-01-01,alice\n")
    cli(f"query saved.avro --forget {name}").refused(1, "--forget takes one item a line", "requested")


def test_new_questions(cli, usual):
    result = cli(
        "query saved.avro --json --moments 3 --top 1 --count alice --count eve --heavy 0.8 --histogram"
    ).result
    assert result["moments"]["3"]["value"] == 9
    assert [counts(result, name) for name in ("top", "counts", "heavy")] == [
        {"bob": 2},
        {"alice": 1, "eve": 0},
        {"bob": 2},
    ]
    assert [(band["least"], band["most"], band["value"]) for band in result["histogram"]] == [
        (1, 1, 1),
        (2, 3, 1),
    ]


def test_confidence_sets_the_intervals(cli):
    sketch = bs.Summary(memory="4KB").update(range(9000))
    saved_sketches(sketch)
    assert (
        cli("query saved.avro --confidence 0.5 --json").result["distinct"]["low"]
        == sketch.distinct(confidence=0.5).low
    )
    assert "50% interval" in cli("query saved.avro --confidence 0.5").out


def test_a_sketchs_warning_is_one_plain_line(cli):
    saved_sketches(bs.HeavyHitters(memory="2KB").update(list(range(9000)) * 3))
    run = cli("query saved.avro --heavy 0.001")
    assert run.code == 0
    assert run.err.startswith("beam-sketches: warning: heavy(")
    assert len(run.err.splitlines()) == 1


FAMILIES = {
    "Summary": ((), {"distinct", "total", "entropy", "moments"}),
    "LevelSets": ((), {"distinct", "total", "entropy", "moments"}),
    "HeavyHitters": ((), {"top"}),
    "LpSampler": ((1.5,), {"moments", "sample"}),
    "CompactSampler": ((1,), {"sample"}),
    "Reservoir": ((), {"total"}),
    "CountSketch": ((), {"moments"}),
    "StableSketch": ((0.5,), {"moments"}),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_query_answers_what_each_family_can(cli, family):
    arguments, answers = FAMILIES[family]
    Path("sketch.bin").write_bytes(getattr(bs, family)(*arguments).update(["a", "a", "b"]).to_bytes())
    result = cli("query sketch.bin --json --html page.html").result
    assert set(result) - {"events", "insertions", "forgets", "contractions", "deletions"} == answers
    assert cli("query sketch.bin").out.startswith("3 events")


@pytest.mark.parametrize(
    ("sketch", "flag", "phrase"),
    [
        (bs.Summary(), "--top=3", "cannot answer top(3)"),
        (bs.LpSampler(1), "--moments=0.5", "cannot answer moment(0.5)"),
    ],
)
def test_a_question_that_no_saved_sketch_takes(cli, sketch, flag, phrase):
    saved_sketches(sketch)
    cli("query saved.avro", flag).refused(2, phrase)


def test_a_damaged_or_missing_file(cli, usual):
    Path("saved.avro").write_bytes(Path("saved.avro").read_bytes()[:-20])
    cli("query saved.avro").refused(1, "saved.avro", "damaged or cut short")
    cli("report events.csv --resume nowhere.avro").refused(1, "nowhere.avro", "No such file")


@pytest.mark.parametrize(
    ("earlier", "value"),
    [("1.50", Decimal("1.5")), ("2025-03-01 01:00:00.000000+0100", datetime(2025, 3, 1)), ("1e+10", 10**10)],
)
def test_resuming_goes_on_with_a_group_as_an_earlier_release_spelled_it(cli, earlier, value):
    Path("old.csv").write_text(f"item,g\nann,{earlier}\n")
    pq.write_table(pa.table({"item": ["bob"], "g": [value]}), "new.parquet")
    cli("report old.csv --group g --save old.avro")
    (result,) = cli("report new.parquet --group g --resume old.avro --json").results
    assert (result["group"], result["distinct"]["value"]) == (earlier, 2)


def test_a_file_of_version_2_keeps_its_zone_unit_rules_and_groups(cli):
    march, april = cli("query --json --count KIM", FIXTURES / "saved-v2.avro").results
    assert (march["group"], march["end"]) == ("A,card", "2025-04-01T00:00:00+02:00")
    assert (counts(march, "counts"), counts(april)) == ({"kim": 1.1}, {"kim": 2.2, "lou": 0.05})
    Path("more.csv").write_text("time,shop,way,item,value\n2025-04-30 23:59,A,card,LOU,1\n")
    done = cli("report more.csv --group shop,way --json --resume", FIXTURES / "saved-v2.avro")
    assert counts(done.results[1]) == {"kim": 2.2, "lou": 1.05}
