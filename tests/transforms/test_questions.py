"""Each question transform gives the answer of the sketch that it stands for."""

from functools import partial

import apache_beam as beam
import pytest

import beam_sketches as bs
from beam_sketches import transforms as t
from tests.transforms.harness import apply, as_table, history, run

SIZE = {"memory": "64KB", "seed": 3, "shards": 2}


@pytest.mark.long
@pytest.mark.parametrize(
    ("question", "arguments", "family", "ask"),
    [
        (t.EstimateDistinct, {}, bs.Summary, lambda s: s.distinct),
        (t.EstimateEntropy, {}, bs.Summary, lambda s: s.entropy),
        (t.EstimateMoment, {"p": 1.5}, bs.Summary, lambda s: partial(s.moment, 1.5)),
        (t.EstimateMoment, {"p": 3, "method": "levels"}, bs.LevelSets, lambda s: partial(s.moment, 3)),
        (t.EstimateMoment, {"p": 1, "method": "reservoir"}, bs.Reservoir, lambda s: s.total),
        (
            t.EstimateMoment,
            {"p": 1, "method": "stable"},
            partial(bs.StableSketch, 1),
            lambda s: s.moment,
        ),
        (t.EstimateMoment, {"p": 0.5, "method": "sampler"}, partial(bs.LpSampler, 0.5), lambda s: s.moment),
        (
            t.EstimateMoment,
            {"p": 3, "method": "sampler"},
            partial(bs.LpSampler, 2),
            lambda s: partial(s.moment, 3),
        ),
        (t.FindHeavyHitters, {"k": 3}, bs.HeavyHitters, lambda s: partial(s.top, 3)),
        (
            t.SampleLp,
            {"p": 1, "k": 4, "replacement": True},
            partial(bs.LpSampler, 1, 4, True),
            lambda s: s.sample,
        ),
    ],
)
def test_a_question_answers_like_the_local_sketch(question, arguments, family, ask, insertions):
    outcome = apply(question.Globally(**arguments, **SIZE, confidence=0.5), [insertions])
    assert outcome.only == ask(family(**SIZE).update(insertions))(confidence=0.5)


def test_every_question_has_a_form_for_keys():
    def build(pipeline):
        pairs = pipeline | beam.Create([("k", "a"), ("k", "a"), ("other", "b")])
        forms = [
            *(t.EstimateDistinct.PerKey(), t.EstimateEntropy.PerKey(), t.EstimateMoment.PerKey(2)),
            *(t.FindHeavyHitters.PerKey(), t.SampleLp.PerKey(1)),
        ]
        return tuple(pairs | form for form in forms)

    outcome = run(build)
    distinct, entropy, moment, top, drawn = (dict(outcome.values(number))["k"] for number in range(5))
    assert (distinct.value, entropy.value, moment.value) == (1, 0, 4)
    assert ([item for item, _ in top], [sample.item for sample in drawn]) == (["a"], ["a"])


@pytest.fixture(scope="module")
def insertions():
    return as_table(history(20_000, items=10**9, forgets=0))


DELETED = [
    *(bs.insert(item, time=time) for item in "abc" for time in range(4)),
    bs.delete_prefix("a", 1, time=5),
    bs.delete_suffix("b", 2, time=5),
    bs.delete_prefix("c", 3, time=5),
]


def test_history_admits_deletions_by_time():
    def build(pipeline):
        events = pipeline | beam.Create(DELETED)
        return (
            events | t.EstimateDistinct.Globally(history=True),
            events | t.EstimateMoment.Globally(3, history=True),
            events | t.EstimateEntropy.Globally(history=True),
        )

    assert [output.value.value for (output,) in run(build).outputs] == pytest.approx([2, 16, 1])


def test_a_deletion_by_time_without_history_names_the_switch():
    with pytest.raises(ValueError, match=r"cannot take delete_\w+\('.', .*history=True"):
        apply(t.EstimateDistinct.Globally(), DELETED)


def test_sketches_with_history_take_items_without_times():
    assert apply(t.EstimateMoment.Globally(1, "reservoir"), ["a", "b", "a"]).only.value == 3
    assert apply(t.EstimateMoment.Globally(2, history=True), ["a", "b", "a"]).only.value == 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: t.EstimateMoment.Globally(-1), "p must lie in"),
        (lambda: t.EstimateMoment.Globally(2, "best"), "method must be one of auto, summary"),
        (lambda: t.EstimateMoment.Globally(2, "reservoir"), "p must be 1"),
        (lambda: t.EstimateMoment.PerKey(2, "sampler", history=True), "cannot keep history"),
        (lambda: t.FindHeavyHitters.Globally(0), "k must be 1 or more"),
        (lambda: t.SampleLp.Globally(3), "p must"),
        (lambda: t.EstimateEntropy.Globally(confidence=95), "confidence must"),
        (lambda: t.EstimateDistinct.Globally(memory="1KB"), "too small"),
        (lambda: t.EstimateDistinct.Globally(every=0), "every must be 0.001 seconds or more"),
        (lambda: t.EstimateDistinct.Globally(every=0.0015), "in whole milliseconds"),
        (lambda: t.EstimateDistinct.Globally(every="hourly"), "every takes seconds"),
        (lambda: t.EstimateDistinct.Globally(wait=-1), "wait must be 0 seconds or more"),
        (lambda: t.EstimateDistinct.Globally(on_late="drop"), '"apply" or "divert"'),
        (lambda: t.EstimateDistinct.Globally(memroy=1), "memroy"),
        (lambda: t.EstimateDistinct(), r"EstimateDistinct.Globally\(...\) or EstimateDistinct.PerKey"),
        (lambda: t.BuildSketch.Globally(bs.Summary), "takes a sketch"),
        (lambda: t.BuildSketch.Globally([]), "takes a sketch"),
        (lambda: t.BuildSketch.Globally(bs.Summary().update(["a"])), "pass it as initial"),
        (lambda: t.BuildSketch.Globally(bs.Summary(), initial=bs.Summary()), "must be a PCollection"),
        (lambda: t.EstimateDistinct.Globally().with_exception_handling("a", "late"), "tags must differ"),
    ],
)
def test_arguments_are_checked_when_the_pipeline_is_built(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
