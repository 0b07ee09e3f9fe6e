"""`erase`, remembered erasures, and the one meaning of a request."""

import hashlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import uuid
from datetime import datetime, timezone
from pathlib import Path

import apache_beam as beam
import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches import transforms as t
from beam_sketches.erasure.occurrences import Matches
from beam_sketches.erasure.requests import Requests
from beam_sketches.model.items import item_text
from tests.store.conftest import DAYS, S, files_in, history, log, plain_bytes, stored
from tests.transforms.harness import run

SITES = "time,item,site"
USERS = "time,user,site"


def requests(text, name="erase.txt"):
    Path(name).write_text(text)
    return name


@pytest.fixture
def days(cli):
    log("a.csv", "03-01 ann-secret", "03-01 bob", "03-02 ann-secret", "03-03 cyd")
    requests("ann-secret\nnobody\n")
    assert cli(f"report a.csv {DAYS}").code == 0


ERASED = {"03-01": {"bob": 1}, "03-02": {}, "03-03": {"cyd": 1}}


@pytest.mark.parametrize("command", [f"erase {S}", f"query {S} --save {S}"])
def test_an_erasure_rewrites_the_files_that_had_the_items_and_is_recorded(cli, days, command):
    before = files_in()
    started = datetime.now(timezone.utc)
    done = cli(f"{command} --forget erase.txt --receipt done.csv")
    assert (done.code, "ann-secret" in done.out, stored()) == (0, False, ERASED)
    assert Path("done.csv").read_text().split() == ["line,matched", '1,"yes"', '2,"no"']
    assert [name[:10] for name, data in files_in().items() if data == before[name]] == ["2025-03-03"]
    assert not any(
        b"ann-secret" in plain_bytes(file) or b"nobody" in plain_bytes(file) for file in Path(S).iterdir()
    )
    entry = history(cli)[-1]
    assert (entry["action"], entry["requests"], entry["remembered"]) == ("erase", 2, False)
    assert entry["sha256"] == [hashlib.sha256(Path("erase.txt").read_bytes()).hexdigest()]
    assert (
        started <= datetime.fromisoformat(entry["time"].replace("Z", "+00:00")) <= datetime.now(timezone.utc)
    )


def test_a_backfill_after_an_erasure_is_warned_of(cli, days):
    cli(f"erase {S} --forget erase.txt")
    assert "may bring erased items back" in cli(f"report a.csv {DAYS}").err
    assert cli(f"report {log('later.csv', '2100-01-01 ann-secret')} {DAYS} --mode append").err == ""


def pipeline_write(**options):
    def write(pipeline):
        built = (
            pipeline
            | t.ReadEvents("b.csv", window="day")
            | t.BuildSketch.Globally([bs.Summary(), bs.HeavyHitters()])
        )
        return built | t.WriteSketches(S, **options)

    return lambda cli: run(write)


WRITES = {
    "no mode": lambda cli: cli(f"report b.csv {DAYS}"),
    "append": lambda cli: cli(f"report b.csv {DAYS} --mode append --output out.csv"),
    "combined": lambda cli: cli(f"report b.csv {DAYS} --mode overwrite --combine --exact"),
    "on Beam": lambda cli: cli(f"report b.csv {DAYS} --mode append --runner FnApiRunner"),
    "resumed": lambda cli: cli(f"report b.csv --resume {S} --save {S}"),
    "resumed from elsewhere": lambda cli: cli(f"report none.csv --resume b.avro --save {S}") and None,
    "query": lambda cli: cli(f"query b.avro --save {S}") and None,
    "pipeline": pipeline_write(),
    "pipeline's append": pipeline_write(mode="append", write_id="1"),
}


@pytest.mark.filterwarnings("ignore:.*replaced sketches")
@pytest.mark.parametrize("way", WRITES)
def test_no_write_brings_back_what_is_remembered(cli, days, way):
    """The store is a copy of the folder alone."""
    assert cli(f"erase {S} --forget erase.txt --remember").code == 0
    os.rename(S, "first")
    shutil.copytree("first", S)
    log("none.csv")
    log("b.csv", "02-27 nobody", "03-02 ann-secret", "03-02 dan", "2100-01-01 nobody")
    cli("report b.csv --window day --save b.avro")
    done = WRITES[way](cli)
    assert stored() == ERASED | {"02-27": {}, "03-02": {"dan": 1}, "01-01": {"nobody": 1}}
    if hasattr(done, "err"):
        assert (done.code, "ann-secret" in done.out, "bring erased" in done.err) == (0, False, False)
    assert not any(b"ann-secret" in plain_bytes(file) for file in Path(S).iterdir())


@pytest.mark.parametrize("flags", ["--seed 5 --shards 2", "--history"])
@pytest.mark.parametrize("way", ["report b.csv {flags} --window day", "query b.avro"])
def test_what_is_remembered_stays_out_of_full_sketches(cli, flags, way):
    flags = f"{flags} --memory 8KB --normalize case"
    log("b.csv", *(f"03-01 {item}" for number in range(4000) for item in (f"u{number}", "Heavy-Secret")))
    cli(f"report b.csv {flags} {DAYS}")
    cli(f"report b.csv {flags} --window day --save b.avro")
    assert bs.erase(S, forget=["HEAVY-secret"], remember=True)["matched"].to_pylist() == ["yes"]
    assert cli(f"{way.format(flags=flags)} --save {S} --mode overwrite").code == 0
    result = cli(f"query {S} --json").result
    assert not result["distinct"]["exact"] and result["total"]["value"] < 6000
    assert not any(b"secret" in plain_bytes(file) for file in Path(S).iterdir())


def test_a_list_that_is_remembered_again_is_kept_once(cli, days):
    sizes = []
    for count in (1000, 1001):
        bs.erase(S, forget=["ann-secret", *map("u{}".format, range(count))], remember=True)
        sizes.append(Path(S, "_history.parquet").stat().st_size)
    cli(f"report a.csv {DAYS}")
    assert sizes[1] - sizes[0] < 1000 and stored() == ERASED
    assert [entry.get("remembered") for entry in history(cli)] == [None, True, True, None]


def test_writes_that_could_not_be_erased_from_are_refused(cli, days):
    cli(f"erase {S} --forget erase.txt --remember")
    before = files_in()
    cli(f"report a.csv {DAYS} --normalize case").refused(1, "remembers erasures", "--normalize case")
    cli("report a.csv --window day --seed 7 --save seven.avro")
    done = cli(f"query seven.avro --save {S}")
    assert (done.code, "seed=7" in done.err, files_in()) == (1, True, before)
    assert cli(f"report a.csv {DAYS} --seed 7").code == 0 and stored() == ERASED


def test_groups_are_erased_and_remembered(cli):
    log("a.csv", "03-01 s1 ann x", "03-01 s2 bob x", "03-02 s3 ann y", head="time,session,user,site")
    build = f"report a.csv --item session --group user,site {DAYS}"
    cli(build)
    requests(" ann\n")
    for command in (f"query {S}", f"erase {S}"):
        assert "erase --group user" in cli(f"{command} --forget erase.txt").err
    cli(f"erase {S} --forget erase.txt --group plan").refused(2, "those are user, site")
    assert (
        "1 of 1 erasure requests matched a group"
        in cli(f"erase {S} --forget erase.txt --group user --remember").err
    )
    cli("report a.csv --item session --group user,site --window day --save a.avro")
    for command in ("describe a.avro", build, f"query a.avro --save {S}"):
        assert cli(command).code == 0
        assert stored() == {"03-01 bob x": {"s2": 1}}
    bs.erase(S, forget=["x"], group="site")
    assert stored() == {} and len(pq.read_table(S)) == 0


def test_a_group_of_numbers_is_erased_by_its_value(cli):
    pq.write_table(pa.table({"item": ["a", "b"], "shop": [7, 8]}), "in.parquet")
    cli("report in.parquet --group shop --save s.avro")
    assert bs.erase("s.avro", forget=["007"], group="shop")["matched"].to_pylist() == ["yes"]
    assert stored("s.avro") == {"8": {"b": 1}}


def test_one_store_of_several_fails(cli, days):
    shutil.copytree(S, "bad.parquet")
    max(Path("bad.parquet").glob("2025*")).write_bytes(b"PAR1 damaged")
    before = files_in("bad.parquet")
    cli("report a.csv --save z.avro")
    done = cli(f"erase {S} bad.parquet z.avro --forget erase.txt --receipt done.csv")
    assert done.code == 1 and f"is done in {S}, z.avro, and not done in bad.parquet" in done.err
    assert Path("done.csv").read_text().split()[:2] == ["store,line,matched", f'"{S}",1,"yes"']
    assert "bad" not in Path("done.csv").read_text() and files_in("bad.parquet") == before
    assert (stored(), stored("z.avro")) == (ERASED, {"": {"bob": 1, "cyd": 1}})


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        (S, 2, "--forget"),
        ("nowhere.parquet --forget erase.txt", 1, "no such file"),
        ("a.csv --forget erase.txt", 1, "not one of saved sketches"),
        ("raw.parquet --forget erase.txt", 1, "not a store"),
        ("s.avro --forget erase.txt --remember", 2, "Avro file"),
        (f"{S}/*.parquet --forget erase.txt", 2, "name the store"),
        (f"{S} {S} --forget erase.txt", 2, "twice"),
        (f"{S} --forget erase.txt --receipt erase.txt", 2, "would overwrite"),
        (f"{S} --forget absent.txt", 1, "absent.txt"),
    ],
)
def test_what_erase_refuses(cli, days, line, code, cause):
    cli("report a.csv --save s.avro")
    Path("raw.parquet").mkdir()
    pq.write_table(pa.table({"item": ["ann-secret"]}), "raw.parquet/part-0.parquet")
    before = files_in()
    cli(f"erase {line}").refused(code, cause)
    assert files_in() == before and not list(Path().glob("*.p[ae][rn][td]")) + list(Path().glob("*.pending"))


@pytest.mark.parametrize("path", [S, "s.avro"])
def test_files_that_still_have_an_item_are_not_committed(cli, days, monkeypatch, path):
    cli("report a.csv --window day --save s.avro")
    before = stored(path)

    def erasing_another(_requests, sketches):
        for sketch in sketches:
            sketch.erase(["bob"])
        return Matches()

    with monkeypatch.context() as patch:
        patch.setattr(Requests, "erase_from", erasing_another)
        cli(f"erase {path} --forget erase.txt --receipt done.csv").refused(1, "still has a requested item")
    assert stored(path) == before and not Path("done.csv").exists()


@pytest.mark.parametrize(
    "sketch",
    [
        bs.Summary(memory="4KB", theta=True),
        bs.LevelSets(memory="16KB"),
        bs.LpSampler(2, k=3, memory="16KB"),
        bs.LpSampler(0.5, k=3, memory="16KB"),
        bs.Reservoir(memory="4KB"),
    ],
    ids=lambda sketch: type(sketch).__name__,
)
def test_one_sketch_in_a_file_stays_one(cli, sketch):
    sketch = sketch.update([f"u{number}" for number in range(3000)] + ["heavy"] * 3000)
    Path("one.bin").write_bytes(sketch.to_bytes())
    bs.erase("one.bin", forget=["heavy"])
    sketch.erase(["heavy"])
    assert bs.from_bytes(Path("one.bin").read_bytes()) == sketch


def test_the_words_for_unknown(cli):
    cli(f"report {log('a.csv', *(f'03-01 u{number}' for number in range(20_000)))} --memory 4KB {DAYS}")
    done = cli(f"erase {S} --forget {requests(''.join(f'u{number}{os.linesep}' for number in range(20)))}")
    assert "erased all the same" in done.err and "ever counted" in done.err


def test_requests_for_one_write_say_that_other_windows_keep_the_item(cli, days):
    later = f"report {log('b.csv', '2100-01-01 ann-secret')} --forget erase.txt {DAYS}"
    assert "`beam-sketches erase`" in cli(later).err
    cli(f"erase {S} --forget erase.txt")
    assert "warning" not in cli(later).err


KILLED = """
import os, signal, sys
from beam_sketches.cli.main import main
os.link = os.replace = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
main(sys.argv[1:])
"""


@pytest.mark.long
def test_what_killed_runs_left_is_cleared(cli, days, monkeypatch):
    cli("report a.csv --save s.avro")
    Path("temporary").mkdir()
    monkeypatch.setenv("TMPDIR", os.path.abspath("temporary"))
    for flags in (DAYS, "--save s.avro"):
        command = [sys.executable, "-c", KILLED, "report", "-", *flags.split()]
        assert (
            subprocess.run(command, input=Path("a.csv").read_bytes(), capture_output=True).returncode
            == -signal.SIGKILL
        )

    def holders():
        files = [file for file in Path().rglob("*") if file.is_file()]
        return {file.parts[0].split(".")[-1] for file in files if b"ann-secret" in plain_bytes(file)}

    assert holders() == {"csv", "txt", "parquet", "avro", "pending", "part", "temporary"}
    monkeypatch.setattr(tempfile, "tempdir", os.path.abspath("temporary"))
    assert cli(f"erase {S} s.avro --forget erase.txt").code == 0
    assert holders() == {"csv", "txt"}


@pytest.fixture(params=["columns", "struct"])
def composite(cli, request):
    """The flags that read events whose items are (ann, north) and (bob, north)."""
    users = pa.table({"user": ["ann", "bob"], "site": ["north", "north"]})
    pq.write_table(users.append_column("who", users.to_struct_array()), "in.parquet")
    flags = "in.parquet --item " + ("user,site" if request.param == "columns" else "who")
    cli(f"report {flags} --save {S} --mode overwrite")
    return flags


@pytest.mark.parametrize("name", ["erase.txt", "erase.csv"])
def test_a_store_knows_its_composite_item(cli, composite, name):
    assert cli(f"query {S} --count ann,north --json").result["counts"][0]["value"] == 1
    requests("ann,north\n", name)
    for command in (f"report {composite}", f"query {S}", f"query {S} --save {S}"):
        assert [top["item"] for top in cli(f"{command} --forget {name} --json").result["top"]] == [
            "bob,north"
        ]
    assert bs.erase(S, forget=["bob,north"])["matched"].to_pylist() == ["yes"]


def test_part_of_an_item_cannot_be_erased(cli, composite):
    requests("ann\n")
    for command in (f"report {composite}", f"query {S}", f"erase {S}"):
        cli(f"{command} --forget erase.txt").refused(
            1, "erase.txt, line 1", "part of an item cannot be erased"
        )
    with pytest.raises(ValueError, match="part of an item"):
        bs.erase(S, forget=["ann"])
    with pytest.raises(ValueError, match="part of an item"):
        run(lambda p: p | t.ReadSketches(S) | t.EraseFromSketches(["ann"]))


def test_a_list_is_read_by_the_stores_own_column(cli):
    cli(f"report {log('a.csv', '03-01 ann x', '03-01 bob x', '03-01 cyd x', head=USERS)} --item user {DAYS}")
    cli(f"erase {S} --forget {requests(f'user,item{os.linesep}ann,bob{os.linesep}', 'erase.csv')}")
    run(
        lambda p: (
            p | t.ReadSketches(S) | t.EraseFromSketches([{"user": "cyd", "item": "bob"}]) | t.WriteSketches(S)
        )
    )
    assert stored() == {"03-01": {"bob": 1}}
    assert [(entry["action"], entry["requests"]) for entry in history(cli)[1:]] == [("erase", 1)] * 2


@pytest.mark.parametrize("name", ["erase.txt", "erase.csv", "erase"])
@pytest.mark.parametrize(
    "text",
    [
        "ann\nbob\nSmith, User\n",
        "ann\nbob\nSmith, User\ncyd\n",
        "ann\nbob\n\nSmith, User\n",
        "ann\nbob\nSmith, User\nDoe, cyd\n",
        "ticket,subject\n1,ann\n2,bob\n",
        "Requests\nticket,user\n1,ann\n2,bob\n",
        "Requests\n\nticket,user\n1,ann\n2,bob\n",
        "ann;bob\ncyd;dan\n",
        '["ann", "bob"]\n',
        '"ann"\n"bob"\n',
        "ann,bob\n",
    ],
)
def test_a_list_erases_all_or_is_a_stop(cli, name, text):
    cli(f"report {log('a.csv', '03-01 ann x', '03-01 bob x', head=USERS)} --item user {DAYS}")
    done = cli(f"erase {S} --forget {requests(text, name)}")
    assert (done.code, stored()) in [(0, {"03-01": {}}), (1, {"03-01": {"ann": 1, "bob": 1}})], done.err


def test_lines_with_commas_are_items_where_the_store_has_them(cli):
    Path("a.csv").write_text('user\n"Smith, Ann"\n"Doe, Bob"\n')
    cli("report a.csv --item user --save s.avro")
    assert cli(f"erase s.avro --forget {requests(f'Smith, Ann{os.linesep}Roe, Cyd{os.linesep}')}").code == 0
    assert stored("s.avro") == {"": {"Doe, Bob": 1}}


def test_digits_are_not_taken_for_the_hex_of_another_user(cli):
    cli(f"report {log('a.csv', '03-01 12', '03-01 3132')} --sketches summary {DAYS}")
    bs.erase(S, forget=["3132"])
    assert bs.load(S)[0].sketches[0].distinct().value == 1


@pytest.mark.parametrize("listed", [("ann", 7), "ann,7", "ann, 7"])
def test_an_item_from_a_struct_is_erased_by_its_parts(cli, listed):
    # Some releases of Arrow sort the fields of a struct whose type they must infer.
    who = pa.struct([("user", pa.string()), ("shop", pa.int64())])
    events = pa.table({"who": pa.array([("ann", 7), ("ann", 8)], who)})
    bs.report(events, item="who", save="s.avro")
    assert bs.erase("s.avro", forget=[listed])["matched"].to_pylist() == ["yes"]
    assert bs.load("s.avro")[0].sketches[0].distinct().value == 1


def test_a_space_after_each_comma_is_padding_in_a_file_and_may_be_text_elsewhere(cli):
    events = pa.table({"user": ["ann", "ann"], "shop": ["x", " x"]})
    for name in ("file.avro", "text.avro"):
        bs.report(events, item="user,shop", save=name)
    done = cli(f"erase file.avro --forget {requests('ann, x')}")
    bs.erase("text.avro", forget=["ann, x"])
    assert "also occurs in another spelling" in done.err
    assert [bs.load(name)[0].sketches[0].distinct().value for name in ("file.avro", "text.avro")] == [1, 0]


def binary_id(number):
    return b"\xff" + hashlib.md5(str(number).encode()).digest()[1:]


#: For each type of item: its column's rules, the item of a number, and the ways to write it in a request.
KINDS = {
    "text": ("", "u{}".format, [str, " {} ".format]),
    "cased": ("case", "User{}".format, [str.upper, " {}".format]),
    "integer": ("", int, [str, " {}".format]),
    "bytes": (
        "",
        binary_id,
        [bytes.hex, lambda item: str(uuid.UUID(bytes=item)), lambda item: f" 0x{item.hex()}"],
    ),
    "short bytes": ("", lambda number: binary_id(number)[:6], [bytes.hex]),
    "uuid": ("uuid", binary_id, [lambda item: item.hex().upper(), lambda item: str(uuid.UUID(bytes=item))]),
    "composite": (
        "",
        lambda number: {"user": f"u{number}", "shop": number % 3},
        [lambda item: item_text(tuple(item.values())), "{0[user]} ,{0[shop]}".format],
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
@settings(
    max_examples=4,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(chosen=st.lists(st.tuples(st.integers(0, 9), st.integers(0, 5)), min_size=1, max_size=4))
def test_every_entrance_leaves_the_same_sketches(cli, kind, chosen):
    """Of ten groups, the first has overflowed."""
    rules, item_of, spellings = KINDS[kind]
    pairs = [(0, number) for number in range(2000)] + [
        (group, number) for group in range(10) for number in range(group + 3)
    ]
    events = pa.table(
        {"site": [group for group, _ in pairs], "who": [item_of(number) for _, number in pairs]}
    )
    for path in Path().glob("*.parquet"):
        shutil.rmtree(path)
    bs.report(
        events, item="who", group="site", memory="8KB", normalize=rules or None, save=S, mode="overwrite"
    )
    texts = [spellings[way % len(spellings)](item_of(number)) for number, way in chosen]
    for name in ("command", "query", "python"):
        shutil.copytree(S, f"{name}.parquet")
    requests("\n".join(texts) + "\n")
    assert cli("erase command.parquet --forget erase.txt").code == 0
    assert cli("query query.parquet --forget erase.txt --save query.parquet").code == 0
    bs.erase("python.parquet", forget=texts)
    run(
        lambda p: (
            p
            | t.ReadSketches(S)
            | t.EraseFromSketches(p | beam.Create(texts))
            | t.WriteSketches("beam.parquet")
        )
    )
    connection = duckdb.connect()
    bs.register_sql(connection, days=S)
    by_sql = connection.execute(
        "SELECT bs_erase(summary, $1), bs_erase(heavy_hitters, $1) FROM days ORDER BY site", [texts]
    )

    def sketches(path):
        return [tuple(sketch.to_bytes() for sketch in record.sketches) for record in bs.load(path)]

    expected = sketches("command.parquet")
    assert [sketches(f"{name}.parquet") for name in ("query", "python", "beam")] + [by_sql.fetchall()] == [
        expected
    ] * 4
    assert bs.from_bytes(expected[-1][0]).distinct().value == 12 - len({number for number, _ in chosen})
    assert not bs.from_bytes(expected[0][0]).distinct().exact


def test_sql_with_no_view_takes_the_rules_from_the_caller(cli):
    connection = duckdb.connect()
    bs.register_sql(connection)
    for family, question in [("summary", "bs_total({}).value"), ("heavy_hitters", "len(bs_top({}, 5))")]:
        sketch = f"bs_sketch([unhex('{binary_id(1).hex()}'), 'ann'::BLOB, 'bob'::BLOB], family := '{family}')"
        erased = f"bs_erase({sketch}, ['{uuid.UUID(bytes=binary_id(1))}', ' ANN '], normalize := 'case')"
        assert connection.sql(f"SELECT {question.format(erased)}").fetchall() == [(1,)]
    for name, rules in [("a", "case"), ("b", "space")]:
        cli(f"report events.csv --window day --normalize {rules} --save {name}.parquet")
        bs.register_sql(connection, **{name: f"{name}.parquet"})
    with pytest.raises(duckdb.Error, match="different rules"):
        connection.sql("SELECT bs_erase(summary, ['A']) FROM a").fetchall()
