"""Sketches added up, written and read in a pipeline."""

import apache_beam as beam
import pytest
from apache_beam.transforms.window import FixedWindows, GlobalWindows

import beam_sketches as bs
from beam_sketches.cli.main import main
from beam_sketches.transforms import (
    BuildSketch,
    ReadEvents,
    ReadSketches,
    UnionSketches,
    WriteSketches,
    union,
)
from tests.transforms.harness import LOCAL_RUNNERS, apply, history, local, run

TEMPLATES = [bs.Summary(memory="2KB"), bs.HeavyHitters(memory="2KB")]
EVENTS = history(6000, items=10**6, seconds=60)
DAYS = [[local(one, EVENTS, start, start + 10) for one in TEMPLATES] for start in range(0, 60, 10)]


def added(days, memory=None):
    return [bs.union(parts, memory) for parts in zip(*days, strict=True)]


@pytest.mark.parametrize("runner", LOCAL_RUNNERS)
def test_the_union_has_the_local_bytes(runner):
    assert apply(UnionSketches.Globally(), DAYS, runner).only == added(DAYS)
    pairs = [(number % 2, day[0]) for number, day in enumerate(DAYS)]
    assert apply(UnionSketches.PerKey("2KB"), pairs, runner).values() == [
        (key, added(DAYS[key::2], "2KB")[0]) for key in (0, 1)
    ]
    assert apply(UnionSketches.Globally(), [], runner).values() == []


def test_a_large_accumulator_is_added_up_early(monkeypatch):
    monkeypatch.setattr(union, "HELD_BYTES", 5000)
    add, parts = union._Add(2048), []
    for day in DAYS:
        parts = add.add_input(parts, day)
        assert len(parts) <= 3
    whole = add.extract_output(parts)[0]
    assert (whole.events, whole.memory) == (len(EVENTS), 2048)


def test_the_command_line_and_a_pipeline_meet_in_one_file(tmp_path):
    lines = [f"{event.time},{event.op.name},{event.item},s{event.seq % 2}\n" for event in EVENTS]
    (log := tmp_path / "log.csv").write_text("time,op,item,site\n" + "".join(lines))
    ours, theirs, again = (tmp_path / f"{name}.avro" for name in ("ours", "theirs", "again"))
    assert main(f"report {log} --memory 2KB --window 10s --group site --save {theirs}".split()) == 0
    build = ReadEvents(log, window=10, group="site") | BuildSketch.PerKey(TEMPLATES) | WriteSketches(ours)
    assert run(lambda pipeline: pipeline | build).values() == [str(ours)]
    assert bs.load(ours) == bs.load(theirs)

    def roll_up(pipeline):
        days = pipeline | ReadSketches(theirs)
        _ = days | WriteSketches(again)
        return days | beam.WindowInto(FixedWindows(30)) | UnionSketches.PerKey()

    records = bs.load(theirs)
    assert [(output.window, output.value) for output in run(roll_up).main] == [
        (
            (start, start + 30),
            (site, added(r.sketches for r in records if r.group == site and r.start // 30 * 30 == start)),
        )
        for start in (0, 30)
        for site in ("s0", "s1")
    ]
    assert again.read_bytes() == theirs.read_bytes()


def test_files_of_one_sketch_each_are_read_by_a_glob_and_resumed(tmp_path):
    for number, day in enumerate(DAYS[:3]):
        apply(WriteSketches(tmp_path / f"{number}.avro"), [day[0]])
    assert bs.load(tmp_path / "1.avro") == [(None, None, None, DAYS[1][:1])]
    month = ReadSketches(tmp_path / "*.avro") | beam.WindowInto(GlobalWindows()) | UnionSketches.Globally()
    assert run(lambda pipeline: pipeline | month).only == added(DAYS[:3])[0]
    later = [event for event in EVENTS if event.time >= 10]
    resumed = run(
        lambda p: (
            p | beam.Create(later) | BuildSketch.Globally(TEMPLATES[0], p | ReadSketches(tmp_path / "0.avro"))
        )
    )
    assert resumed.only == local(TEMPLATES[0], EVENTS)


@pytest.mark.parametrize(
    ("elements", "message"),
    [(DAYS[:2], "two elements for"), ([(None, DAYS[0])], "a saved key is text"), (["a"], "takes sketches")],
)
def test_what_no_file_can_hold_leaves_no_file(tmp_path, elements, message):
    with pytest.raises((TypeError, ValueError), match=message):
        apply(WriteSketches(tmp_path / "out.avro"), elements)
    assert list(tmp_path.iterdir()) == []


def test_pairs_are_pointed_to_per_key():
    with pytest.raises(TypeError, match="PerKey"):
        apply(UnionSketches.Globally(), [("site", DAYS[0][0])])
