"""The streaming job with more transforms on its events, since each submission to a cluster takes a minute."""

import json
from collections import Counter

import apache_beam as beam

import beam_sketches as bs
from beam_sketches import transforms
from pipelines import streaming_job
from tests.portable.topics import EVERY, MEMORY, SHARDS

KEYS = ["even", "odd"]


def key_of(seq):
    return KEYS[seq % 2]


def _totals_json(pair, case, timestamp=beam.DoFn.TimestampParam):
    key, sketch = pair
    counts = [sketch.distinct().value, sketch.total().value]
    return json.dumps({"case": f"{case} {key}", "time": round(float(timestamp)), "counts": counts}).encode()


def _job_json(sketches, case, timestamp=beam.DoFn.TimestampParam):
    return json.dumps(
        json.loads(streaming_job.result_json(sketches, 10, timestamp)) | {"case": case}
    ).encode()


def with_cases(flags, name, cases):
    """`cases` has each one's options, with a topic as `erasures`, and `keyed`, `hint` and `tolerant`."""
    pipeline, (args, _) = streaming_job.build(flags), streaming_job.parse_arguments(flags)
    sources = {part.full_label: part for part in pipeline.transforms_stack[0].parts}
    (messages,) = sources["Events"].outputs.values()
    rows, requests, results = messages | "Rows" >> beam.Map(streaming_job.parse), {}, []
    for case, options in cases.items():
        options = {"every": EVERY, "wait": 2, "bounded": False} | options
        keyed, hint, tolerant = (options.pop(one, None) for one in ("keyed", "hint", "tolerant"))
        if topic := options.get("erasures"):
            if topic not in requests:
                messages = pipeline | f"Read {topic}" >> streaming_job.read(name + topic, args)
                requests[topic] = messages | f"Parse {topic}" >> beam.Map(streaming_job.parse)
            options["erasures"] = requests[topic]
        if keyed:
            pairs = rows | f"Key {case}" >> beam.Map(lambda row: (key_of(row.seq), row))
            pairs.element_type = beam.typehints.KV[hint or beam.typehints.Any, beam.typehints.Any]
            transform = transforms.BuildSketch.PerKey(bs.Summary(), **options)
            built = pairs | case >> (transform.with_exception_handling() if tolerant else transform)
            results.append(
                (built.good if tolerant else built) | f"Show {case}" >> beam.Map(_totals_json, case)
            )
        else:
            sketches = [family(memory=MEMORY, shards=SHARDS) for family in (bs.Summary, bs.HeavyHitters)]
            built = rows | case >> transforms.BuildSketch.Globally(sketches, **options)
            results.append(built | f"Show {case}" >> beam.Map(_job_json, case))
    results | "Cases" >> beam.Flatten() | "Publish" >> streaming_job.write(args.results, args)
    return pipeline


def wait_for_tick(topics, cluster, tick, cases):
    names = [""] + [f"{c} {key}" if cases[c].get("keyed") else c for c in cases for key in KEYS]
    topics.wait_for(lambda: all(tick in topics.results[name] for name in names), cluster.is_running)


def check_keys(topics, ticks, case, topic=None):
    """Each key has published each tick, each time with the exact distinct count and total."""
    for key in KEYS:
        results, counts, done = topics.results[f"{case} {key}"], Counter(), float("-inf")
        assert sorted(results) == list(ticks), (case, key)
        events = [
            one for one in topics.in_order(topic) if one in topics.requests[topic] or key_of(one.seq) == key
        ]
        for tick in ticks:
            for event in (one for one in events if done <= one.time < tick):
                counts[event.item] = counts[event.item] + 1 if event.value else 0
            expected, done = {"time": tick, "counts": [len(+counts), counts.total()]}, tick
            assert results[tick] == [expected] * len(results[tick]), (case, key, expected, results[tick])
