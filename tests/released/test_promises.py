"""Whatever a release exported, took as a flag or named in a job still stands."""

import base64
import json
import pickle
from pkgutil import resolve_name

import pytest

import beam_sketches as bs
from beam_sketches import transforms
from tests.released import surface

RELEASES = {path.stem: json.loads(path.read_text()) for path in surface.FOLDER.glob("*.json")}
every_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
CATCH_ALL = ("VAR_POSITIONAL", "VAR_KEYWORD")


def breaks(old, new):
    """The parameters through which a call that fitted the old ones could fail or change its meaning."""
    positional = [one for one in old if one[1].startswith("POSITIONAL")]
    moved = [
        one for place, one in enumerate(positional) if [one[0]] != [n[0] for n in new[place : place + 1]]
    ]
    kinds, now = {one[1] for one in new}, {name: (kind, default) for name, kind, default in new}
    changed = [
        [name, kind, default]
        for name, kind, default in old
        if (
            kind not in kinds if kind in CATCH_ALL else name not in now or default not in (None, now[name][1])
        )
    ]
    known = {one[0] for one in old}
    demanded = [one for one in new if one[0] not in known and one[2] is None and one[1] not in CATCH_ALL]
    return moved + changed + demanded


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a, b=1, c=2: 0, False),
        (lambda b=1, a=0: 0, True),
        (lambda a, b=2: 0, True),
        (lambda a: 0, True),
        (lambda a, b=1, *, c: 0, True),
    ],
)
def test_the_comparison_tells_additions_from_breaks(new, broken):
    assert bool(breaks(surface._parameters(lambda a, b=1: 0), surface._parameters(new))) == broken


def test_the_first_release_is_recorded():
    assert "041c124" in RELEASES


@every_release
def test_names_and_parameters(release):
    now = surface.names()
    assert sorted(release["names"].keys() - now.keys()) == []
    assert {name: found for name, old in release["names"].items() if (found := breaks(old, now[name]))} == {}


@pytest.mark.parametrize("question", ["EstimateDistinct", "EstimateEntropy", "FindHeavyHitters"])
@pytest.mark.parametrize("form", ["Globally", "PerKey"])
def test_the_options_that_questions_take_by_keyword(question, form):
    options = {"memory": "64KB", "seed": 3, "shards": 2, "confidence": 0.9, "history": False}
    transform = getattr(getattr(transforms, question), form)(**options, every=5, wait=2, on_late="divert")
    shown = transform.with_exception_handling(main_tag="fine", dead_letter_tag="faulty").display_data()
    assert (shown["every"], shown["wait"], shown["on_late"]) == (5, 2, "divert")
    assert "memory='64KB', seed=3, shards=2" in shown["sketches"]


@every_release
def test_flags(release):
    now = surface.flags()
    for flag, old in release["flags"].items():
        assert now[flag] | {"choices": [c for c in now[flag]["choices"] if c in old["choices"]]} == old, flag
    assert [flag for flag in now if now[flag]["required"] and flag not in release["flags"]] == []


@every_release
def test_a_copied_provider_listing_still_loads(release):
    assert release["providers"].items() <= surface.providers().items()
    assert all(callable(resolve_name(path)) for path in release["providers"].values())


@every_release
def test_steps_state_and_timers_keep_their_names(release):
    now = surface.steps()
    for job, steps in release["steps"].items():
        for step, held in steps.items():
            assert held.items() <= now[job][step].items(), (job, step)


@every_release
def test_pickles_open(release):
    opened = {name: pickle.loads(base64.b64decode(text)) for name, text in release["pickles"].items()}
    assert opened == {name: surface.pickled_values()[name] for name in opened}


#: The modules in which a release defined what it exported, raised, returned or pickled.
DEFINED = {
    "formats.errors": "InputError BadRowError MissingColumnError",
    "formats.files": "Piece",
    "formats.load": "load Record",
    "formats.reading": "Piece",
    "lanes.lane": "Placed",
    "lanes.read": "read",
    "model.contractions": "Contraction cap contraction power scale subtract",
    "model.estimate": "Estimate Sample",
    "model.events": "Event contract delete_prefix delete_suffix forget insert",
    "model.quantities": "CountOverflowError",
    "sketches.base": "Sketch from_bytes",
    "sketches.compact": "CompactSampler",
    "sketches.heavy_hitters": "HeavyHitters",
    "sketches.level_sets": "LevelSets",
    "sketches.linear.count_sketch": "CountSketch",
    "sketches.linear.stable": "StableSketch",
    "sketches.overlap": "Overlap overlap",
    "sketches.reservoir": "Reservoir",
    "sketches.sampler": "LpSampler",
    "sketches.stored": "FormatError",
    "sketches.summary": "Summary",
    "sketches.union": "union",
    "transforms.build": "BuildSketch",
    "transforms.lane": "Placed",
    "transforms.questions": "EstimateDistinct EstimateEntropy EstimateMoment FindHeavyHitters SampleLp",
    "transforms.read": "ReadEvents",
    "transforms.saving": "ReadSketches WriteSketches",
    "transforms.union": "UnionSketches",
    "cli.main": "main run",
}


@pytest.mark.parametrize(("module", "names"), DEFINED.items())
def test_import_paths(module, names):
    found = {}
    exec(f"from beam_sketches.{module} import {', '.join(names.split())}", found)
    for name in names.split():
        assert found[name] is getattr(bs, name, getattr(transforms, name, found[name]))
