"""The streaming job from and to Pub/Sub, on Beam's local streaming runner: `make test-cloud`."""

import json
import subprocess
import sys
import time
from dataclasses import asdict
from pathlib import Path

import pytest

import beam_sketches as bs
from tests.portable.cluster import until
from tests.transforms.harness import local

pytestmark = pytest.mark.portable

EVERY, PROJECT = 5, "projects/example"


class PubSub:
    """Topics that each have one subscription of the same name."""

    def __init__(self, *names):
        from google.cloud import pubsub_v1

        self._publisher, self._subscriber = pubsub_v1.PublisherClient(), pubsub_v1.SubscriberClient()
        self._received = {name: [] for name in names}
        for name in names:
            topic = self._publisher.create_topic(name=f"{PROJECT}/topics/{name}").name
            self._subscriber.create_subscription(name=f"{PROJECT}/subscriptions/{name}", topic=topic)

    def publish(self, name, data, seconds):
        return self._publisher.publish(f"{PROJECT}/topics/{name}", data, time=str(round(seconds * 1000)))

    def received(self, name):
        """All the messages so far."""
        request = {"subscription": f"{PROJECT}/subscriptions/{name}"}
        pulled = self._subscriber.pull(request | {"max_messages": 100}).received_messages
        if pulled:
            self._subscriber.acknowledge(request | {"ack_ids": [one.ack_id for one in pulled]})
        self._received[name] += [json.loads(one.message.data) for one in pulled]
        return self._received[name]


def test_the_streaming_job_gives_the_local_answers_at_every_tick(cloud, tmp_path):
    pubsub, log = PubSub("events", "erasures", "results", "faults"), tmp_path / "log"
    command = [
        *(sys.executable, "-m", "pipelines.streaming_job", "--runner=BundleBasedDirectRunner"),
        *(f"--subscription={PROJECT}/subscriptions/events", f"--erasures={PROJECT}/subscriptions/erasures"),
        *(f"--results={PROJECT}/topics/results", f"--dead-letters={PROJECT}/topics/faults"),
        *("--timestamp-attribute=time", f"--every={EVERY}", "--memory=1KB", "--shards=1", "--remember=3600"),
    ]
    with log.open("w") as file, subprocess.Popen(command, cwd=Path(__file__).parents[2], stderr=file) as job:

        def wait_for(condition):
            until(lambda: job.poll() is not None or condition())
            assert job.poll() is None, log.read_text()[-3000:]

        try:
            pubsub.publish("events", b"\xff{", time.time())
            wait_for(lambda: pubsub.received("faults"))
            # The runner's watermark is the clock, so the events are dated after it will have read them.
            start = (int(time.time()) // EVERY + 8) * EVERY
            events = [bs.insert(f"item-{n * n % 701}", n % 3 + 1, time=start + n / 20) for n in range(280)]
            forgets = [bs.forget("item-1", time=start + 7.001), bs.forget("item-4", time=start + 12.001)]
            for event in reversed(events):
                pubsub.publish(
                    "events", json.dumps({"item": event.item, "value": event.value}).encode(), event.time
                )
            pubsub.publish("events", b'{"item": "item-1", "op": "forget"}', forgets[0].time)
            pubsub.publish("erasures", b'{"item": "item-4"}', forgets[1].time)
            ticks = range(start + EVERY, start + 4 * EVERY, EVERY)
            wait_for(lambda: any(result["time"] == ticks[-1] for result in pubsub.received("results")))
        finally:
            job.kill()

    results = {result["time"]: result for result in pubsub.received("results")}
    for tick in ticks:
        before = sorted(
            (event for event in events + forgets if event.time < tick), key=lambda event: event.time
        )
        summary, hitters = (local(make(memory="1KB"), before) for make in (bs.Summary, bs.HeavyHitters))
        assert results[tick]["events"] == len(before)
        assert [results[tick][name] for name in ("distinct", "total")] == [
            *map(asdict, (summary.distinct(), summary.total()))
        ]
        assert results[tick]["top"] == [{"item": item} | asdict(count) for item, count in hitters.top()]
    assert not summary.distinct().exact
    assert [fault["message"] for fault in pubsub.received("faults")] == ["\\xff{"]
