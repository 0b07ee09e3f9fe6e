"""The questions in Beam YAML, through the provider listing."""

import json
import logging
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

import beam_sketches as bs
from beam_sketches.transforms import rows
from tests.transforms.harness import apply, run, stream

yaml_transform = pytest.importorskip("apache_beam.yaml.yaml_transform", reason="needs apache-beam[yaml]")

ROOT = Path(__file__).parents[2]
VISITS = [
    {"shop": "north", "item": "tea", "op": "insert", "value": 3, "time": 1},
    {"shop": "north", "item": "jam", "op": "insert", "value": 1, "time": 12},
    {"shop": "south", "item": "tea", "op": "insert", "value": 4, "time": 13},
]


def run_yaml(kind, config, elements=VISITS):
    from apache_beam.yaml.yaml_provider import load_providers, merge_providers

    providers = merge_providers(load_providers(str(Path(rows.__file__).with_name("providers.yaml"))))
    step = yaml_transform.YamlTransform(json.dumps({"type": kind, "config": config}), providers=providers)

    def build(pipeline):
        outputs = pipeline | beam.Create([beam.Row(**element) for element in elements]) | step
        return tuple(outputs.values()) if isinstance(outputs, dict) else outputs

    return [[output.value._asdict() for output in outputs] for outputs in run(build).outputs]


def exact(value):
    return {"value": value, "low": value, "high": value, "exact": True}


def test_the_example_pipeline(caplog):
    path = ROOT / "pipelines/top_items.yaml"
    options = PipelineOptions(["--runner=FnApiRunner"])
    with caplog.at_level(logging.INFO), beam.Pipeline(options=options) as pipeline:
        yaml_transform.expand_pipeline(pipeline, path.read_text(), pipeline_path=str(path))
    logged = sorted(message for message in caplog.messages if message.startswith('{"shop"'))
    assert list(map(json.loads, logged)) == [
        {"shop": "north", "time": None, "rank": 1, "item": "jam"} | exact(1),
        {"shop": "south", "time": None, "rank": 1, "item": "tea"} | exact(2),
    ]


@pytest.mark.parametrize(
    ("kind", "config", "expected"),
    [
        ("EstimateDistinct", {"every": 10}, [{"time": 10} | exact(1), {"time": 20} | exact(2)]),
        ("EstimateMoment", {"p": 2, "memory": "64KB"}, [{"time": None} | exact(50)]),
        (
            "EstimateEntropy",
            {"group_by": ["shop", "item"]},
            [
                {"shop": shop, "item": item, "time": None} | exact(0)
                for shop, item in [("north", "jam"), ("north", "tea"), ("south", "tea")]
            ],
        ),
    ],
)
def test_estimates_are_rows(kind, config, expected):
    assert run_yaml(kind, config) == [expected]


def test_samples_are_rows():
    (drawn,) = run_yaml("SampleLp", {"p": 1, "k": 2})
    assert [row["rank"] for row in drawn] == [1, 2]
    assert {row["item"]: row["probability"] for row in drawn} == pytest.approx({"tea": 7 / 8, "jam": 1 / 8})


def test_error_handling_names_an_output():
    elements = [beam.Row(item="a", value=1), beam.Row(item="b", value=-1)]
    question = rows.estimate_distinct(error_handling={"output": "faults"})
    outcome = run(lambda pipeline: tuple((pipeline | beam.Create(elements) | question).values()))
    assert outcome.only.value == 1
    (fault,) = outcome.values(1)
    assert "item='b'" in fault.element and "count must be 0 or more" in fault.msg


def test_late_events_are_rows():
    class Late(beam.PTransform):
        def expand(self, events):
            return (events | rows.estimate_distinct(every=10, on_late="divert"))["late"]

    late = stream(Late(), [[bs.insert("a", time=1)], 10, [bs.insert("b", time=2)]]).only
    assert late._asdict() == {"time": 2, "event": "insert('b', time=2.0)"}


def test_group_by_must_name_a_field_of_the_input_only():
    with pytest.raises(ValueError, match=r"group_by names \['town'\], but the rows have \['item'\]"):
        apply(rows.estimate_distinct(group_by="town"), [beam.Row(item="a")])
    with pytest.raises(ValueError, match=r"group_by cannot name \['value'\]"):
        rows.estimate_distinct(group_by="value")


def test_own_fields_and_a_second_input_of_erasures(caplog):
    clicks = [{"shop": shop, "user": user, "at": 1} for shop in "ns" for user in ("ann", "bob")]
    config = {"group_by": "shop", "item": "user", "time": "at"}
    steps = [
        {"type": "Create", "name": "Clicks", "config": {"elements": clicks}},
        {"type": "Create", "name": "Requests", "config": {"elements": [{"user": "ann"}]}},
        {"type": "FindHeavyHitters", "input": {"events": "Clicks", "erasures": "Requests"}, "config": config},
        {"type": "LogForTesting", "input": "FindHeavyHitters"},
    ]
    providers = [{"include": str(Path(rows.__file__).with_name("providers.yaml"))}]
    text = json.dumps({"pipeline": {"transforms": steps}, "providers": providers})
    with caplog.at_level(logging.INFO), beam.Pipeline(runner="FnApiRunner", argv=[]) as pipeline:
        yaml_transform.expand_pipeline(pipeline, text, pipeline_path=str(ROOT / "pipeline.yaml"))
    logged = [json.loads(message) for message in caplog.messages if message.startswith('{"shop"')]
    assert sorted((row["shop"], row["item"]) for row in logged) == [("n", "bob"), ("s", "bob")]


def run_chain(*transforms):
    path = ROOT / "pipelines/nightly.yaml"
    spec = {
        "pipeline": {"type": "chain", "transforms": list(transforms)},
        "providers": [{"include": "../beam_sketches/transforms/providers.yaml"}],
    }
    with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner"])) as pipeline:
        yaml_transform.expand_pipeline(pipeline, json.dumps(spec), pipeline_path=str(path))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*already has the write")
def test_a_nightly_job_and_its_roll_up(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("clicks.csv").write_text("time,region,item\n2025-03-01,x,a\n2025-03-02,x,b\n2025-03-02,y,a\n")
    path = ROOT / "pipelines/nightly.yaml"
    for night in "112":
        text = yaml_transform.expand_jinja(path.read_text(), {"clicks": "clicks.csv", "night": night})
        with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner"])) as pipeline:
            yaml_transform.expand_pipeline(pipeline, text, pipeline_path=str(path))
    run_chain(
        {"type": "ReadSketches", "config": {"path": "days.parquet"}},
        {"type": "UnionSketches", "config": {"group_by": "region", "window": "month"}},
        {"type": "WriteSketches", "config": {"path": "months.parquet", "mode": "overwrite"}},
    )
    assert bs.query("months.parquet") == bs.query("days.parquet", window="month")
    assert [record.sketches[0].total().value for record in bs.load("months.parquet")] == [4, 2]


def test_sketches_of_rows_are_rows():
    ((first, second),) = run_yaml("BuildSketch", {"group_by": "shop", "sketches": "summary"})
    totals = {row["shop"]: bs.from_bytes(row["summary"]).total().value for row in (first, second)}
    assert (totals, list(first)) == ({"north": 4, "south": 4}, ["shop", "summary"])
