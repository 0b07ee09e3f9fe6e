"""A job in mid-stream, as a release left it: `python -m tests.streams.snapshots NAME [OPTION ...]`.

Run with that release's `beam_sketches` first on the path, it writes the fixture NAME. The options are those
that the stories must do without, because the release lacks them or gives wrong results with them.
"""

import json
import sys
from dataclasses import asdict
from itertools import count, islice
from pathlib import Path
from random import Random

from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

import beam_sketches as bs
from tests.streams.job import Result
from tests.streams.stories import Step, Story, story

FOLDER = Path(__file__).parents[1] / "fixtures/state"
STORIES = 24


def _snapshot(told):
    """The story, stopped halfway with work left undone."""
    half = len(told.script) // 2
    job = told.play(told.start(Random(told.seed)), told.script[:half])
    # A savepoint has nothing on its way between steps. An update on Dataflow may have, to the stateful ones.
    steps = job.runner.steps
    while any(step.inbox for name, step in steps.items() if not step.is_stateful or name.endswith("List")):
        job.runner.work(1)
    held = {
        name: {
            "state": [
                [key.hex(), cell, [one.hex() for one in values]] for (key, cell), values in step.state.items()
            ],
            "timers": [[key.hex(), *rest, time] for (key, *rest), time in step.timers.items()],
            "inbox": [[*(part.hex() for part in one.value), one.timestamp_micros] for one in step.inbox],
        }
        for name, step in steps.items()
        if step.is_stateful
    }
    results = [[*one[:3], one.value.to_bytes().hex()] for one in job.results]
    return {"story": asdict(told), "played": half, "steps": held, "results": results}


def restored(snapshot):
    """The story, today's job with the snapshot's state, and the rest of the script."""
    told = Story(**snapshot["story"])
    told.script = [Step(*one) if len(one) == len(Step._fields) else one for one in told.script]
    job = told.start(Random(told.seed))
    job.results += [Result(*one[:3], bs.from_bytes(bytes.fromhex(one[3]))) for one in snapshot["results"]]
    for name, held in snapshot["steps"].items():
        if name != "X/List":  # which only knew what it had told the rosters
            put(job.runner.steps[name], **held)
    return told, job, told.script[snapshot["played"] :]


def put(step, state=(), timers=(), inbox=()):
    """Give a step what a snapshot holds."""
    step.state |= {(bytes.fromhex(key), cell): [*map(bytes.fromhex, values)] for key, cell, values in state}
    step.timers |= {(bytes.fromhex(key), family, tag): time for key, family, tag, time in timers}
    for *pair, micros in inbox:
        value = tuple(map(bytes.fromhex, pair))
        step.inbox.append(WindowedValue(value, Timestamp(micros=micros), (GlobalWindow(),)))


if __name__ == "__main__":
    name, *left_out = sys.argv[1:]
    stories = (story(seed, **dict.fromkeys(left_out)) for seed in count())
    chosen = (one for one in stories if len(one.steps) > 8 and not any(step.is_behind for step in one.steps))
    with (FOLDER / f"{name}.json").open("x") as file:
        json.dump([*map(_snapshot, islice(chosen, STORIES))], file, separators=(",", ":"))
