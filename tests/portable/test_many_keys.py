"""A keyed job with erasures and many keys on the standalone Flink, beside a plain stateful count.

`make test-cluster` runs it small. `make bench-keys` runs it at full size, and prints the figures.
"""

import json
import os
import time
from collections import Counter
from contextlib import closing
from random import Random

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

import beam_sketches as bs
from beam_sketches.transforms import BuildSketch
from pipelines import streaming_job
from tests.portable.servers import PARTITIONS
from tests.portable.topics import Topics, job_flags

pytestmark = [
    pytest.mark.portable,
    pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning"),
]

KEY_COUNTS = [int(count) for count in os.environ.get("BENCHMARK_KEYS", "1000").split()]
KINDS = ["sketch", "count"] if "BENCHMARK_KEYS" in os.environ else ["sketch"]
#: A key's events come together, as a visit's clicks do. With this variable they are ten minutes apart.
ARE_APART = "BENCHMARK_APART" in os.environ
EVENTS_PER_KEY, USERS, REQUESTS = 5, 1000, 100
#: The events lie before one tick and the requests before the next, which is the last that has passed.
EVERY = 30 * 86_400
LAST_TICK = int(time.time()) // EVERY * EVERY
FIRST_TICK = LAST_TICK - EVERY


TOTAL = beam.DoFn.StateParam(ReadModifyWriteStateSpec("total", beam.coders.VarIntCoder()))
TICK = beam.DoFn.TimerParam(TimerSpec("tick", beam.TimeDomain.WATERMARK))


class Count(beam.DoFn):
    """Each key's number of events, at the first tick."""

    def process(self, _pair, total=TOTAL, tick=TICK):
        total.write((total.read() or 0) + 1)
        tick.set(Timestamp(FIRST_TICK))

    @on_timer(TICK.timer_spec)
    def _give(self, key=beam.DoFn.KeyParam, total=TOTAL):
        yield key, total.read()


def keyed(message):
    fields = json.loads(message)
    return fields["site"], fields["item"]


def total_json(pair, timestamp=beam.DoFn.TimestampParam):
    return json.dumps({"time": round(float(timestamp)), "site": pair[0], "total": pair[1]}).encode()


def build(kind, name, flags):
    args, beam_flags = streaming_job.parse_arguments(flags)
    pipeline = beam.Pipeline(options=PipelineOptions(beam_flags, runner=args.runner, streaming=True))
    messages = pipeline | "Events" >> streaming_job.read(args.topic, args)
    pairs = messages | beam.Map(keyed).with_output_types(tuple[str, str])
    if kind == "count":
        totals = pairs | beam.ParDo(Count())
    else:
        requests = pipeline | "Erasures" >> streaming_job.read(name + "erasures", args)
        erasures = requests | beam.Map(streaming_job.parse)
        options = {"every": EVERY, "erasures": erasures, "remember": 12 * EVERY, "bounded": False}
        sketches = pairs | BuildSketch.PerKey(bs.Summary(memory="8KB"), **options)
        totals = sketches | beam.MapTuple(lambda key, sketch: (key, sketch.total().value))
    totals | beam.Map(total_json) | "Results" >> streaming_job.write(args.results, args)
    return pipeline


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("keys", KEY_COUNTS)
def test_every_key_is_erased_from_through_checkpoints(cluster, broker, expansion, keys, kind):
    name, random = f"{kind}-{keys}-", Random(0)
    sites = list(range(keys)) * EVENTS_PER_KEY
    if not ARE_APART:
        sites.sort()
    events = [(f"site-{site}", f"user-{random.randrange(USERS)}") for site in sites]
    erased = {f"user-{number}" for number in range(REQUESTS)} if kind == "sketch" else set()
    totals = Counter(site for site, _ in events)
    lost = Counter(site for site, user in events if user in erased)
    # A key gives a result only at a tick that has changed it.
    truth = {FIRST_TICK: totals, LAST_TICK: {site: totals[site] - lost[site] for site in lost}}
    with closing(Topics(broker, name)) as topics:
        for number, (site, user) in enumerate(events):
            message = json.dumps({"site": site, "item": user}).encode()
            seconds = FIRST_TICK - 3600 + 3000 * number / len(events)
            topics.put("events", message, seconds, partition=sites[number] % PARTITIONS)
        for number in range(REQUESTS):
            topics.erase(f"user-{number}", FIRST_TICK + 1 + number)
        flags = job_flags(broker, expansion, name)
        # A checkpoint waits behind the backlog of events, and behind a tick of every key.
        patience = 300 + keys // 8
        checkpointing = ["--checkpointing_interval=10000", f"--checkpoint_timeout_millis={1000 * patience}"]
        cluster.submit(
            lambda beams: build(kind, name, [*flags, *beams, *checkpointing]), 2, patience=patience
        )
        results = topics.results[""]
        topics.wait_for(
            lambda: all(len(results[tick]) >= len(truth[tick]) for tick in truth),
            cluster.is_running,
            patience,
        )
        seconds = time.time() - cluster.ask(f"jobs/{cluster.job}")["timestamps"]["RUNNING"] / 1000
    cluster.wait_for_checkpoint()
    cluster.wait_for_checkpoint()
    checkpoints = cluster.ask(f"jobs/{cluster.job}/checkpoints")
    at_rest = checkpoints["latest"]["completed"]
    figures = {
        "seconds": round(seconds),
        "events a second": round(len(events) / seconds),
        "state bytes a key": at_rest["state_size"] // keys,
        "checkpoint ms at rest": at_rest["end_to_end_duration"],
        "longest checkpoint ms": checkpoints["summary"]["end_to_end_duration"]["max"],
        "checkpoints": checkpoints["counts"],
    }
    print(f"\n{kind}, {keys} keys: {figures}")

    for tick, expected in truth.items():
        assert sorted((result["site"], result["total"]) for result in results[tick]) == sorted(
            expected.items()
        )
    assert checkpoints["counts"]["restored"] == 0
