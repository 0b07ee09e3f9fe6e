"""Each example runs from its arguments to its output."""

import json
import os
import subprocess

import apache_beam as beam
import pytest
from apache_beam.portability import common_urns
from apache_beam.transforms.window import TimestampedValue

from pipelines import (
    embedding,
    erasure_requests,
    git_history,
    lp_sampling,
    roll_up,
    sliding_window,
    sql_store,
    streaming_job,
    trending,
)
from tests.formats.feeds import enveloped
from tests.transforms.harness import run, script


def write(path, lines):
    path.write_text("".join(f"{line if isinstance(line, str) else json.dumps(line)}\n" for line in lines))
    return str(path)


def test_embedding_leaves_the_old_output_and_adds_a_count(tmp_path, capsys):
    log = write(tmp_path / "log", ["9 ann close-account", "1 ann view", "2 bob error", "3 cy view"])
    embedding.main([log, str(tmp_path / "errors")])
    assert (tmp_path / "errors").read_text() == "2 bob error\n"
    assert capsys.readouterr().out == "users with open accounts: 2 (exact)\n"


def test_git_history_forgets_deleted_paths_and_follows_merges(tmp_path, capsys):
    def git(*arguments):
        author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
        alone = os.environ | {"GIT_CONFIG_GLOBAL": os.devnull}
        subprocess.run(["git", *author, *arguments], cwd=tmp_path, env=alone, check=True, capture_output=True)

    def commit(files):
        for name, text in files.items():
            (tmp_path / name).write_text(text) if text else (tmp_path / name).unlink()
        git("add", "--all")
        git("commit", "--allow-empty", "--message=change")

    git("init", "--initial-branch=main")
    for files in [{"a b": "1", "gone": "1", "back": "1"}, {"a b": "2", "gone": "2", "back": ""}, {}]:
        commit(files)
    git("switch", "--create", "side")
    commit({"a b": "3"})
    commit({"a b": "4", "gone": ""})
    git("switch", "main")
    commit({"back": "2"})
    git("merge", "--no-edit", "side")

    git_history.main([str(tmp_path)])
    lines = [line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()]
    assert lines[:2] == [["paths:", "2 (exact)"], ["changes:", "4 (exact)"]]
    assert lines[3:] == [["3", "a b"], ["1", "back"]]


def test_git_history_names_a_directory_that_is_no_repository(tmp_path):
    with pytest.raises(ValueError, match="git cannot read"):
        git_history.main([str(tmp_path / "missing")])


def test_lp_sampling_draws_only_what_remains(tmp_path, capsys):
    rows = ["item,op,value", "a,insert,9", "b,insert,1", "c,insert,100", "c,forget,"]
    lp_sampling.main([write(tmp_path / "events.csv", rows), "--p=0.5", "-k=3"])
    assert sorted(capsys.readouterr().out.splitlines()) == [
        "a\tcount 9 (exact)\tprobability 0.75",
        "b\tcount 1 (exact)\tprobability 0.25",
    ]


def test_erasure_requests_apply_at_their_own_times(tmp_path, capsys):
    clicks = [
        {"user": user, "time": time} for user in ("ann", "bob", "cy", "\x1b[2J") for time in range(1, 6)
    ]
    requests = [
        {"user": "ann", "time": 9},
        {"user": "bob", "time": 4},
        {"user": "cy", "time": 9, "through": 2},
    ]
    erasure_requests.main([write(tmp_path / "clicks", clicks), write(tmp_path / "requests", requests)])
    assert capsys.readouterr().out.splitlines() == [
        "'\\x1b[2J'\t5 (exact)",
        "cy\t3 (exact)",
        "bob\t1 (exact)",
    ]


def test_sliding_window_covers_exactly_its_length(tmp_path, capsys):
    visits = [(time, f"user {time * time % 23}") for time in range(60)]
    log = write(tmp_path / "log", [f"{time} {user}" for time, user in visits])
    sliding_window.main([log, "--length=13", "--every=10"])
    assert sorted(capsys.readouterr().out.splitlines()) == [
        f"{tick}\t{len({user for time, user in visits if tick - 13 <= time < tick})} (exact)"
        for tick in range(10, 81, 10)
    ]


JOB = [
    "--subscription=projects/example/subscriptions/events",
    "--results=projects/example/topics/results",
    "--dead-letters=projects/example/topics/faults",
    "--runner=PortableRunner",
]


def test_streaming_job_gives_results_and_dead_letters():
    def message(time, **fields):
        return TimestampedValue(json.dumps(fields).encode(), time)

    steps = [
        [message(3, item="a", value=2), message(1, item="b"), TimestampedValue(b"\xff{", 2)],
        [message(4, item="c", op="erase"), message(5, user="d")],
        60,
        [message(61, item=7), message(30, item="a", op="forget")],
    ]
    args, _ = streaming_job.parse_arguments(JOB)
    outcome = run(
        lambda pipeline: streaming_job.statistics(pipeline | script(steps), args),
        "BundleBasedDirectRunner",
        ["--streaming"],
    )
    first, second = map(json.loads, outcome.values())
    assert (first["time"], first["total"]) == (60, {"value": 3, "low": 3, "high": 3, "exact": True})
    assert [(top["item"], top["value"]) for top in first["top"]] == [("a", 2), ("b", 1)]
    assert (second["time"], {top["item"] for top in second["top"]}) == (120, {"b", 7})
    unreadable, unknown, nameless = map(json.loads, outcome.values(1))
    assert unreadable["message"] == "\\xff{"
    assert "unknown operation 'erase'" in unknown["error"]
    assert "needs a field named 'item'" in nameless["error"]


def test_streaming_job_cuts_a_message_that_its_sink_would_refuse():
    heavy = [json.dumps({"item": letter * 900, "value": 5}).encode() for letter in "abc"]
    odd = [b"\xff" * 100_000, b'{"item": ' + b"[" * 500 + b"]" * 500 + b"}", b'["item"]']
    steps = [[TimestampedValue(message, 1) for message in heavy + odd]]
    args, _ = streaming_job.parse_arguments(JOB)
    outcome = run(
        lambda pipeline: streaming_job.statistics(pipeline | script(steps), args, most_bytes=2500),
        "BundleBasedDirectRunner",
        ["--streaming"],
    )
    result = json.loads(outcome.only)
    assert (result["total"]["value"], len(result["top"]), result["cut"]) == (15, 2, 1)
    longest, *others = sorted(outcome.values(1), key=len, reverse=True)
    assert 2490 < len(longest) <= 2500 and len(outcome.only) <= 2500
    assert len(json.loads(longest)["message"]) + json.loads(longest)["cut"] == 400_000
    assert [json.loads(fault)["message"].encode() for fault in others] == odd[1:]


def test_streaming_job_takes_debeziums_messages_and_erasures():
    ann, bob, cy = ({"id": name} for name in ("ann", "bob", "cy"))
    changes = [
        (1, None, ann),
        (2, None, bob),
        (3, ann, {"id": "di"}),
        (4, None, cy),
        (5, bob, None),
        (6, None, None),
    ]
    steps = [
        [
            TimestampedValue(json.dumps(message).encode(), change[0])
            for change in changes
            for message in enveloped(*change)
        ],
        [TimestampedValue(b'{"item": "cy"}', 7)],
    ]
    args, _ = streaming_job.parse_arguments([*JOB, "--debezium=id"])

    def build(pipeline):
        feed, requests = (
            pipeline | script(steps) | beam.Partition(lambda message, _: int(b"item" in message), 2)
        )
        return streaming_job.statistics(feed, args, requests)

    outcome = run(build, "BundleBasedDirectRunner", ["--streaming"])
    assert [top["item"] for top in json.loads(outcome.only)["top"]] == ["di"]
    assert ["truncation" in json.loads(fault)["error"] for fault in outcome.values(1)] == [True]


def test_streaming_job_translates_to_the_portable_form():
    proto = streaming_job.build(JOB).to_runner_api()
    assert common_urns.requirements.REQUIRES_STATEFUL_PROCESSING.urn in proto.requirements
    steps = proto.components.transforms.values()
    assert common_urns.composites.PUBSUB_READ.urn in {step.spec.urn for step in steps}
    assert {"Results", "DeadLetters"} <= {step.unique_name for step in steps}


def test_roll_up_erases_a_user_from_every_day(tmp_path, capsys):
    rows = [f"{day * 86_400},{user}" for day in range(3) for user in ("ann", "secret", "secret", f"u{day}")]
    roll_up.main(
        [write(tmp_path / "log.csv", ["time,item", *rows]), str(tmp_path / "days"), "--erase=secret"]
    )
    assert capsys.readouterr().out.splitlines() == [
        "users: 4 (exact)",
        "clicks: 6 (exact)",
        "most active: 'ann' (3), 'u0' (1), 'u1' (1)",
    ]
    assert b"ann" in (tmp_path / "days").read_bytes() and b"secret" not in (tmp_path / "days").read_bytes()


def test_sql_store_gives_monthly_users_and_retention(tmp_path, capsys):
    visits = {"01-20": "kim lou max secret", "01-28": "kim secret", "02-02": "ned", "02-03": "kim ned"}
    rows = [f"2025-{day},{user}" for day, users in visits.items() for user in users.split()]
    clicks, requests = (
        write(tmp_path / "log.csv", ["time,item", *rows]),
        write(tmp_path / "erase", ["secret"]),
    )
    sql_store.main([clicks, str(tmp_path / "days.parquet"), "--requests", requests])
    assert capsys.readouterr().out.splitlines() == [
        "users in 2025-01: 3 (exact)",
        "users in 2025-02: 2 (exact)",
        "came back in the week of 2025-01-27: 1 (exact)",
        "came back in the week of 2025-02-03: 2 (exact)",
    ]


def test_trending_lets_old_activity_fade(tmp_path, capsys):
    rows = ["1,old"] * 8 + ["25,new"] * 3
    trending.main([write(tmp_path / "log.csv", ["time,item", *rows]), "--every=10", "--half-life=10"])
    assert sorted(capsys.readouterr().out.splitlines()) == [
        "10\t'old' (8)",
        "20\t'old' (4)",
        "30\t'new' (3), 'old' (2)",
    ]
