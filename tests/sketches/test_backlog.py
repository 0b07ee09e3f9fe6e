"""Events given one at a time are applied later, and nothing shows it."""

import copy

import pytest

import beam_sketches as bs
from tests.transforms.harness import history

FAMILIES = [bs.Summary, bs.HeavyHitters, lambda **size: bs.LevelSets(history=True, **size), bs.Reservoir]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_bytes_are_those_of_one_batch_whenever_they_are_asked_for(family):
    events = [*history(5000, items=10**6), *range(4200), "é", b"\xff", "a\n", bs.forget(7)]
    single, whole, done = family(memory="16KB"), family(memory="16KB"), 0
    for stop in (1, 2, 4100, 4101, 9000, len(events)):
        for event in events[done:stop]:
            single.update([event])
        whole.update(events[done:stop])
        assert (single.events, single) == (stop, whole)
        done = stop


def test_every_way_to_look_sees_the_last_event():
    def fresh():
        sketch = bs.Summary().update(["a", "b"])
        sketch.distinct()
        return sketch.update([bs.forget("a")])

    looks = [
        fresh(),
        copy.copy(fresh()),
        bs.union([fresh()]),
        bs.Summary().merge(fresh()),
        fresh().contract_all(bs.cap(5)),
    ]
    assert [sketch.distinct().value for sketch in looks] == [1] * 5


@pytest.mark.parametrize(
    ("family", "bad"),
    [
        (bs.Summary, "\ud800"),
        (bs.Summary, None),
        (bs.Summary, bs.insert("b", 2**63 - 1)),
        (bs.Summary, bs.delete_prefix("a", 1)),
        (lambda: bs.CompactSampler(1), bs.forget("a")),
    ],
)
def test_an_error_comes_at_the_call_and_loses_no_earlier_event(family, bad):
    sketch = family().update(["a"])
    for events in [bad], ["b"] * 70_000 + [bad]:
        with pytest.raises((TypeError, ValueError)):
            sketch.update(["a"]).update(events)
    assert sketch == family().update(["a"] * 3)
