"""Describes what a release promises. `python -m tests.released.surface COMMIT` records it as a fixture."""

import base64
import inspect
import json
import pickle
import sys
from pathlib import Path

import apache_beam as beam
import yaml
from apache_beam.portability.api import beam_runner_api_pb2

import beam_sketches as bs
from beam_sketches import transforms
from beam_sketches.cli.arguments import _parsers

FOLDER = Path(__file__).parents[1] / "fixtures/released"


def _parameters(function):
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def _members(name, thing):
    yield name, _parameters(thing)
    for attribute, member in inspect.getmembers(thing) if inspect.isclass(thing) else []:
        if attribute.startswith("_") or hasattr(beam.PTransform, attribute):
            continue
        if inspect.isclass(member):
            yield from _members(f"{name}.{attribute}", member)
        else:
            yield f"{name}.{attribute}", _parameters(member) if callable(member) else []


def names():
    """The parameters of every exported function, class and method."""
    exported = ((f"{m.__name__}.{name}", getattr(m, name)) for m in (bs, transforms) for name in m.__all__)
    return {name: parameters for pair in exported for name, parameters in _members(*pair)}


def flags():
    """Each flag's default, its choices, and whether it takes a value or is required."""
    return {
        f"{command} {flag}": {
            "default": repr(action.default),
            "choices": list(action.choices or []),
            "takes_value": action.nargs != 0,
            "required": action.required,
        }
        for command, parser in _parsers()[1].items()
        for action in parser._actions
        for flag in action.option_strings
    }


def providers():
    (listing,) = yaml.safe_load((Path(transforms.__file__).parent / "providers.yaml").read_text())
    return listing["transforms"]


def _jobs():
    summary = bs.Summary(shards=2)
    yield "globally", transforms.EstimateDistinct.Globally(every=60)
    yield "one lane", transforms.FindHeavyHitters.Globally(shards=1)
    yield "per key", transforms.EstimateMoment.PerKey(2, every=60)
    yield "tolerant", transforms.BuildSketch.Globally(summary).with_exception_handling()
    yield "diverting", transforms.SampleLp.Globally(1, on_late="divert")
    yield "linear", transforms.BuildSketch.Globally(bs.CountSketch())


def _state_and_timers(proto, step):
    if step.spec.urn != "beam:transform:pardo:v1":
        return {}
    payload, coders = beam_runner_api_pb2.ParDoPayload.FromString(step.spec.payload), proto.components.coders
    held = {name: f"timer in domain {spec.time_domain}" for name, spec in payload.timer_family_specs.items()}
    for name, spec in payload.state_specs.items():
        coder = spec.bag_spec.element_coder_id or spec.read_modify_write_spec.coder_id
        held[name] = f"{spec.WhichOneof('spec')} of {coders[coder].spec.urn}"
    return held


def steps():
    """The steps of some jobs by their full names, each with its state and timers."""
    found = {}
    for bounded in (True, False):
        for name, transform in _jobs():
            pipeline = beam.Pipeline(runner="FnApiRunner", argv=[])
            events = pipeline | "Source" >> beam.Create([("key", "item")])
            events.is_bounded = bounded
            _ = events | transform
            proto = pipeline.to_runner_api()
            found[f"{name}, {'bounded' if bounded else 'unbounded'}"] = {
                step.unique_name: _state_and_timers(proto, step)
                for step in proto.components.transforms.values()
                if step.unique_name.count("/") == 1 and not step.unique_name.startswith("Source")
            }
    return found


def pickled_values():
    """What users pickle, and what Beam pickles on its way between the steps of a running job."""
    from beam_sketches.formats.files import Piece
    from beam_sketches.lanes.lane import Placed
    from beam_sketches.model.quantities import CountOverflowError

    estimate = bs.Estimate(2, 1, 3)
    return {
        "sketch": bs.HeavyHitters().update(["a", "b", bs.forget("a")]),
        "events": [
            bs.insert("a", 2, time=1, seq=3),
            bs.contract(7, bs.scale(0.5)),
            bs.delete_prefix(b"a", 4),
        ],
        "contraction": bs.cap(3),
        "estimate": estimate,
        "sample": bs.Sample("a", estimate, 0.5),
        "error": CountOverflowError,
        "result": Placed(b"key", (0, 10), 10, estimate),
        "piece": Piece("a.csv", "a.csv", 0, 100),
    }


if __name__ == "__main__":
    pickles = {
        name: base64.b64encode(pickle.dumps(value)).decode() for name, value in pickled_values().items()
    }
    parts = {
        "names": names(),
        "flags": flags(),
        "providers": providers(),
        "steps": steps(),
        "pickles": pickles,
    }
    lines = [
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(found.items()))
        for part, found in parts.items()
    ]
    with (FOLDER / f"{sys.argv[1]}.json").open("x") as file:
        file.write("{\n" + "\n },\n".join(lines) + "\n }\n}\n")
