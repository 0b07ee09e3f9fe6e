"""`size`."""

import beam_sketches as bs
from beam_sketches.model.quantities import parse_memory


def test_the_memory_is_what_sized_picks(cli):
    rows = {
        row["sketch"]: row for row in cli("size --eps 0.05 --alpha 0.5 --p 2 --delta 0.01 --json").results
    }
    sized = bs.Summary.sized(0.05, 0.5, p=2, delta=0.01)
    assert rows["Summary"] == {
        "sketch": "Summary",
        "question": "F2",
        "memory": sized.memory,
        "call": f"bs.Summary(memory='{sized.memory // 1024}KB', seed=0, shards=1)",
    }
    assert "CountSketch" not in rows


def test_the_table_never_rounds_down_and_says_when_exact_counting_is_smaller(cli):
    line = "size --eps 0.01 --p 0 --items"
    for items, smaller in ((100, True), (10**9, False)):
        (row,) = [row for row in cli(line, items).out.splitlines() if row.startswith("Summary")]
        assert parse_memory(row.split()[3]) >= cli(line, items, "--json").results[0]["memory"]
        assert row.endswith("exact counting is smaller") == smaller


def test_an_impossible_goal(cli):
    cli("size --eps 0.1 --alpha 1").refused(2, "alpha must lie in [0, 1)")
    cli("size --eps 0.1 --p 3").refused(2, "items")


def test_each_call_makes_the_sketch_that_sized_makes(cli):
    rows = cli("size --eps 0.05 --p 2 --shards 2 --json").results
    assert len(rows) == 6
    for row in rows:
        assert eval(row["call"]) == getattr(bs, row["sketch"]).sized(0.05, p=2, shards=2)
        assert row["call"] in cli("size --eps 0.05 --p 2 --shards 2").out


def test_a_note_names_items_where_they_matter(cli):
    assert "with --items some can be smaller" in cli("size --eps 0.1 --p 2").err
    assert not cli("size --eps 0.1 --p 2 --items 1000000").err
