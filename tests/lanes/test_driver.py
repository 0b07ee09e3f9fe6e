"""The in-process driver gives what Beam gives, in fixed memory."""

import gc
import json

import pytest
from hypothesis import given, settings

import beam_sketches as bs
from beam_sketches.jobs.report import in_process
from beam_sketches.lanes.lane import Lane
from beam_sketches.store.files import load
from beam_sketches.store.scopes import Scope
from tests.lanes.conftest import shrink
from tests.lanes.jobs import JOBS, report
from tests.lanes.test_read import ARRANGEMENTS, ROWS, write


@pytest.mark.long
@settings(max_examples=6, deadline=None, derandomize=True)
@given(JOBS)
def test_the_driver_and_beam_print_and_save_the_same(job):
    with pytest.MonkeyPatch.context() as patch:
        shrink(patch)
        patch.setattr("beam_sketches.lanes.plan.OPEN_BYTES", 24 << 10)
        ours, beams = job.outputs([], ["--runner", "FnApiRunner"])
    assert ours == beams and ours[0]


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_any_arrangement_of_files_gives_the_local_bytes(tmp_path, small_buffers, spools, arrangement):
    files, needs_disk = ARRANGEMENTS[arrangement]
    report("report", write(tmp_path, files) / "*.csv", "--memory", "1KB", "--save", tmp_path / "s.avro")
    rows = sorted((row for rows in files for row in rows), key=lambda row: row[0])
    events = [getattr(bs, op)(item, time=time) for time, op, item in rows]
    local = [family(memory="1KB").update(events) for family in (bs.Summary, bs.HeavyHitters)]
    assert load(str(tmp_path / "s.avro")) == {Scope(): local}
    assert bool(spools) == needs_disk


def test_bad_rows_are_counted_once_when_files_are_read_again(tmp_path, small_buffers):
    rows = [(0, "oops", "u1"), *ROWS[1:], (0, "insert", "u1"), (0, "oops", "u2")]
    result = json.loads(report("report", write(tmp_path, [rows]) / "*.csv", "--bad-rows", tmp_path / "bad"))
    assert (result["events"], result["bad_rows"]) == (1500, 2)
    assert [line.split(",")[1] for line in (tmp_path / "bad").read_text().splitlines()] == [
        "row",
        "2",
        "1503",
    ]


@pytest.mark.long
@pytest.mark.parametrize("flags", ["--window 20s", "--group item", "--group item --window 200s"])
def test_few_lanes_are_open_at_once(tmp_path, small_buffers, monkeypatch, flags):
    alive, answer = [], in_process.answered

    def counting(*question):
        if len(alive) < 20:
            alive.append(sum(issubclass(type(thing), Lane) for thing in gc.get_objects()))
        return answer(*question)

    gc.collect()
    monkeypatch.setattr(in_process, "answered", counting)
    monkeypatch.setattr("beam_sketches.lanes.small.MOST_EVENTS", 1)
    assert len(report("report", write(tmp_path, [ROWS]), *flags.split()).splitlines()) > 20
    assert max(alive) <= 2


def test_a_time_far_from_the_others_is_refused_even_in_another_file(tmp_path, capsys):
    write(tmp_path, [[(1, "insert", "a")], [(2_000_000, "insert", "a")]])
    with pytest.raises(AssertionError):
        report("report", tmp_path, "--every", "1s")
    assert "00.csv, line 2 and" in capsys.readouterr().err
