"""Mistakes on the command line, and the command as a process."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches.store.scopes import Scope
from tests.formats.saving import save

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        ("", "required: COMMAND"),
        ("reprot events.csv", "invalid choice"),
        ("report events.csv --histroy", "did you mean --history?"),
        ("report events.csv --mem 1MB", "unknown flag --mem"),
        ("report events.csv --forget_when=x --runner=FnApiRunner", "did you mean --forget-when?"),
        ("report events.csv --no_such_option=1", "unknown flag"),
        ("report events.csv --runner NoSuchRunner", "NoSuchRunner"),
        ("query saved.avro --runner=FnApiRunner", "unknown flag --runner"),
        ("report events.csv --memory lots", "a size such as 128KB"),
        ("report events.csv --memory 100", "too small"),
        ("report events.csv --moments 2,nan", "numbers from 0 up"),
        ("report events.csv --top -1", "0 or more"),
        ("report events.csv --seed 4294967296", "seed must be at most"),
        ("report events.csv --every 1month", "a duration such as"),
        ("report events.csv --window 0s", "a duration such as"),
        ("report events.csv --window 0.0015s", "a duration such as"),
        ("report events.csv --window 1d --every 1d", "not allowed with"),
        ("report events.csv --window 1d --time=", "--window needs the events' times"),
        ("report events.csv --encoding klingon", "no text encoding named 'klingon'"),
        ("report events.csv --delimiter ab", "one ASCII character"),
        ("report events.csv --time-format minutes", "strptime pattern"),
        ("report events.csv --forget-when a,,b", "cannot be empty"),
        ("report events.csv --save events.csv", "would overwrite an input"),
        ("report events.csv --save out --html out", "would overwrite the file of --save"),
        ("report - -", "only once"),
        ("sample events.csv", "required: --p"),
        ("sample events.csv --p 3", "p must lie in (0, 2]"),
        ("demo events.csv", "events.csv exists"),
        ("demo events.parquet", "written as CSV"),
    ],
)
def test_a_mistake_in_the_flags(cli, line, phrase):
    cli(line).refused(2, phrase)


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        ("report nowhere.csv", "nowhere.csv: no such file"),
        ("report events.csv --item user", "the columns are 'time', 'op', 'item', 'value', 'site'"),
        ("report events.csv --save nowhere/saved.avro", "there is no directory"),
        ("report events.csv --html .", "is a directory"),
        ("report events.csv --forget nowhere.txt", "nowhere.txt: no such file"),
        ("report events.csv --moments 5000", "too large"),
        ("query events.csv", "not one of saved sketches"),
    ],
)
def test_a_mistake_in_the_files(cli, line, phrase):
    cli(line).refused(1, phrase)


def test_help_and_version(cli):
    assert cli("--version").out == f"beam-sketches {bs.__version__}\n"
    manual = "".join(
        (ROOT / f"docs/{page}.md").read_text()
        for page in ("command-line", "files", "erasure-requests", "unions", "store", "asking")
    )
    for command in ("report", "sample", "query", "size", "demo"):
        flags = {word.strip("[],") for word in cli(f"{command} --help").out.split() if word.startswith("--")}
        assert [flag for flag in flags - {"--help"} if flag not in manual] == []


@pytest.mark.parametrize("command", ["report", "sample", "query"])
def test_the_help_opens_with_three_examples_that_run(cli, command):
    Path("log.csv").write_text("time,user,country\n2025-01-31,kim,NO\n")
    Path("sales.csv").write_text("customer,amount\nkim,1.25\n")
    Path("erase.txt").write_text("kim\n")
    cli("report log.csv --item user --group country --window day --save days.parquet")
    opening = cli(f"{command} --help").out.partition("positional arguments")[0]
    examples = [line.partition("  beam-sketches ")[2] for line in opening.splitlines()]
    assert [cli("", *shlex.split(example)).code for example in examples if example] == [0, 0, 0]


def python(*arguments, **options):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | options.pop("env", {})
    return subprocess.Popen([sys.executable, *arguments], env=environment, encoding="utf-8", **options)


def test_only_the_pipelines_load_beam(cli):
    save("saved.avro", {Scope(): [bs.Summary()]})
    script = (
        "import sys; from beam_sketches.cli.main import main\n"
        "lines = ['--help', 'report --help', 'query saved.avro', 'size --eps 0.1', 'report nowhere.csv']\n"
        "codes = [main(line.split()) for line in lines]\n"
        "print(codes, 'apache_beam' in sys.modules)"
    )
    out, _ = python("-c", script, stdout=subprocess.PIPE).communicate()
    assert out.splitlines()[-1] == "[0, 0, 0, 0, 1] False"


def test_the_process_is_quiet_and_survives_an_ascii_locale(cli):
    Path("t.txt").write_text("café\n", encoding="utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    out, err = python("-m", "beam_sketches", "report", "t.txt", env=ascii_only, **pipes).communicate()
    assert out.splitlines()[-1].split() == ["café", "1", "exact"]
    assert [line for line in err.splitlines() if "compiling the" not in line] == []


def test_a_closed_pipe_is_no_error_and_does_not_stop_the_save(cli):
    save("saved.avro", {Scope(): [bs.Summary()]})
    reading, writing = os.pipe()
    os.close(reading)
    for flags, code in (([], 141), (["--save", "copy.avro"], 0)):
        process = python(
            "-m", "beam_sketches", "query", "saved.avro", *flags, stdout=writing, stderr=subprocess.PIPE
        )
        assert "Error" not in process.communicate()[1]
        assert process.returncode == code
    os.close(writing)
    assert Path("copy.avro").read_bytes() == Path("saved.avro").read_bytes()


def test_a_report_on_parquet_does_not_wait_for_pandas(cli):
    times = pa.array([10**15] * 2, pa.timestamp("us"))
    pq.write_table(pa.table({"time": times, "op": ["insert", "forget"], "item": ["a", "b"]}), "t.parquet")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    out, imports = python(
        "-X", "importtime", "-m", "beam_sketches", "report", "t.parquet", **pipes
    ).communicate()
    assert "2 events" in out and "pyarrow.lib" in imports and "pandas.core" not in imports
