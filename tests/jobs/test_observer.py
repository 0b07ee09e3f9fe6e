"""A job tells its observer all that it has to say, prints nothing, and returns Arrow."""

import os
import threading
from dataclasses import FrozenInstanceError
from pathlib import Path

import pyarrow as pa
import pytest

from beam_sketches.jobs.observer import Observer
from beam_sketches.jobs.query import query
from beam_sketches.jobs.report.run import report
from beam_sketches.jobs.spec import QuerySpec, ReportSpec
from beam_sketches.model.notices import Level


class Recorder(Observer):
    def __init__(self):
        self.notices = []
        self.stages = {}
        self.done = 0
        self.results = []

    def notify(self, notice):
        self.notices.append(notice)

    def begin(self, doing, total):
        self.stages[doing] = total

    def advance(self, units=1):
        self.done += units

    def show(self, findings):
        self.results = list(findings)


@pytest.mark.parametrize("beam", [[], ["--runner=FnApiRunner"]])
def test_notices_have_levels_and_progress_adds_up(cli, capsys, beam):
    Path("none.txt").touch()
    observer = Recorder()
    figures = report(ReportSpec(files=["events.csv"], window="day", forget=["none.txt"], beam=beam), observer)
    by_level = {level: [n.text for n in observer.notices if n.level is level] for level in Level}
    assert [text[:13] for text in by_level[Level.INFO]] == ["columns taken"]
    assert (
        "events.csv: a forget erases only in its own window; --forget erases in all" in by_level[Level.NOTE]
    )
    assert by_level[Level.WARNING] == ["--forget lists no item"]
    assert observer.stages == {"reading": observer.done} and observer.done == os.path.getsize("events.csv")
    assert [result["start"] for result in observer.results][:1] == [1_709_251_200 * 10**6]
    assert pa.table(figures) == figures.table() and len(figures.table()) > 0
    assert capsys.readouterr() == ("", "")


def test_a_window_that_is_cut_is_a_note_whatever_the_files_are_called(cli):
    cli("report events.csv --window day --save a.avro")
    cli("report events.csv --window day --item site --save", "partly outside.avro")
    observer = Recorder()
    query(QuerySpec(files=["a.avro", "partly outside.avro"], since="2024-03-01T12:00"), observer)
    assert [(notice.level, notice.text.split()[0]) for notice in observer.notices] == [
        (Level.NOTE, "the"),
        (Level.WARNING, "a.avro"),
    ]


def test_nothing_is_saved_if_the_results_cannot_be_shown(cli):
    class Failing(Observer):
        def show(self, findings):
            raise OSError("the screen is gone")

    with pytest.raises(OSError, match="the screen is gone"):
        report(ReportSpec(files=["events.csv"], save="s.avro"), Failing())
    assert not Path("s.avro").exists()


def test_jobs_side_by_side_keep_their_own_notices(cli):
    Path("none.txt").touch()
    both_running = threading.Barrier(2, timeout=60)

    class Waiting(Recorder):
        def begin(self, doing, total):
            both_running.wait()

    observers = [Waiting(), Waiting()]
    specs = [ReportSpec(files=["events.csv"], forget=forget) for forget in ([], ["none.txt"])]
    threads = [threading.Thread(target=report, args=pair) for pair in zip(specs, observers, strict=True)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    warnings = [[n.text for n in observer.notices if n.level is Level.WARNING] for observer in observers]
    assert warnings == [[], ["--forget lists no item"]]
    assert [len(observer.results) for observer in observers] == [1, 1]


def test_a_spec_cannot_change():
    with pytest.raises(FrozenInstanceError):
        ReportSpec(files=["events.csv"]).item = "user"


def test_a_saved_file_from_a_pipe_is_read_once_for_its_zone_and_its_records(cli):
    cli("report events.csv --window day --time-zone Asia/Tokyo --save days.avro")
    os.mkfifo("pipe")
    writer = threading.Thread(target=Path("pipe").write_bytes, args=[Path("days.avro").read_bytes()])
    writer.start()
    through_pipe = cli("query pipe --since 2024-03-02 --json").results
    writer.join()
    assert len(through_pipe) == 2 and through_pipe == cli("query days.avro --since 2024-03-02 --json").results


def test_a_selection_that_a_file_cannot_take_names_the_file(cli):
    cli("report events.csv --save whole.avro")
    cli("query whole.avro --since 2024-03-02").refused(2, "whole.avro was saved without --window")
    cli("query whole.avro --only x").refused(2, "whole.avro was saved without --group")
