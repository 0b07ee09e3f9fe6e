"""--unit, --negatives, --skip-empty, and groups of several columns."""

import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.cli.conftest import counts

TILL = 'shop,way,buyer,paid\nA,card,kim,12.10\n"B,1",cash,lou,0.20\nA,card,kim,-2.05\nA,,,7\nA,cash,max,\n'
MONEY = "--item buyer --value paid --unit 0.01 --negatives subtract --skip-empty"


def exact_json(done):
    assert done.code == 0, done.err
    return json.loads(done.out, parse_float=Decimal)


@pytest.mark.parametrize("way", ["", "--runner FnApiRunner"])
def test_figures_are_in_the_values_terms(cli, way):
    Path("till.csv").write_text(TILL)
    done = cli(f"report till.csv {MONEY} --json --exact --count kim --histogram --save s.avro {way}")
    result = exact_json(done)
    assert (result["total"]["value"], result["total"]["truth"]) == (Decimal("10.25"),) * 2
    assert result["moments"]["2"]["value"] == Decimal("10.05") ** 2 + Decimal("0.2") ** 2
    assert counts(result) == {"kim": Decimal("10.05"), "lou": Decimal("0.2")}
    assert (result["distinct"]["value"], result["skipped"]) == (2, 1)
    assert result["histogram"][-1]["least"] == Decimal("5.12") and "no value add nothing" in done.err
    assert exact_json(cli("query s.avro --json"))["total"]["value"] == Decimal("10.25")
    again = cli("report till.csv --item buyer --value paid --negatives subtract --skip-empty --resume s.avro")
    assert "20.50" in again.out and "1 row with no item left out" in again.out


def test_estimates_and_the_page_are_in_the_values_terms_too(cli):
    cents = np.random.default_rng(0).integers(1, 5000, 20_000)
    pq.write_table(pa.table({"item": np.arange(20_000), "cents": cents, "amount": cents / 100}), "in.parquet")
    plain = cli("report in.parquet --value cents --memory 8KB --json").result
    flags = "--value amount --unit 0.01 --memory 8KB --exact --html page.html"
    money = cli(f"report in.parquet {flags} --json").result
    assert money["distinct"]["value"] == plain["distinct"]["value"] and not money["moments"]["2"]["exact"]
    for end in ("value", "low", "high"):
        assert money["moments"]["2"][end] == pytest.approx(plain["moments"]["2"][end] / 10**4)
    total = f"{Decimal(int(cents.sum())).scaleb(-2):,}"
    assert total in cli(f"report in.parquet {flags}").out and total in Path("page.html").read_text()


@pytest.mark.parametrize(
    "kind", [pa.string(), pa.float64(), pa.float32(), pa.decimal128(9, 2), pa.decimal128(38, 18)]
)
def test_every_type_of_column_gives_the_same_cents(cli, kind):
    cents = np.random.default_rng(1).integers(0, 10**5, 3000).tolist()
    amounts = pa.array([str(Decimal(one).scaleb(-2)) for one in cents]).cast(kind)
    pq.write_table(pa.table({"item": ["a"] * 3000, "value": amounts}), "in.parquet")
    assert exact_json(cli("report in.parquet --unit 0.01 --json"))["total"]["value"] * 100 == sum(cents)


def test_digits_that_a_float_would_lose(cli):
    Path("in.csv").write_text("item,value\na,12345678901234567.89\na,0.01\n")
    done = cli("report in.csv --unit 0.01 --json --output out.csv")
    assert (
        '"value": 12345678901234567.90' in done.out and "12345678901234567.90" in Path("out.csv").read_text()
    )
    cli("report in.csv --unit 0.01 --output out.parquet")
    (total,) = [row for row in pq.read_table("out.parquet").to_pylist() if row["measure"] == "total"]
    assert not total["exact"] and total["low"] < Decimal("12345678901234567.90") < total["high"]


@pytest.mark.parametrize(
    ("value", "flags", "phrase"),
    [
        ("2.50", "", "--unit 0.01"),
        ("-2", "", "--negatives subtract"),
        ("-2.50", "--unit 0.01", "not -2.50; --negatives subtract"),
        ("2.505", "--unit 0.01", "finer than --unit 0.01"),
        ("2.5000000000000000001", "--unit 0.01", "finer than --unit 0.01"),
        ("2.51", "--unit 0.05", "finer than --unit 0.05"),
        ("1e18", "--unit 0.01", "at most"),
        ("nan", "--unit 0.01", "not a number"),
        ("inf", "", "not a number"),
    ],
)
def test_a_refused_value_names_the_flag(cli, value, flags, phrase):
    Path("in.csv").write_text(f"item,value\na,1\nb,1\nc,{value}\n")
    cli(f"report in.csv {flags}").refused(1, "line 4", phrase)


def test_flags_that_cannot_work(cli):
    Path("in.csv").write_text("item\na\n")
    cli("report in.csv --unit 0.01").refused(1, "no column 'value'", "--value")
    for unit in ("0", "-1", "nan", "cents"):
        cli(f"report in.csv --unit={unit}").refused(2, "--unit takes")
    cli("report in.csv --negatives subtract --combine").refused(2, "--combine", "--negatives")


def test_a_negative_value_stops_at_0_and_taking_it_back_adds(cli):
    Path("in.csv").write_text(
        "op,item,value\nnew,a,2\nnew,a,−5\nnew,a,1\nnew,b,9\nnew,b,-4\nvoid,b,-4\n", "utf-8"
    )
    done = cli("report in.csv --negatives subtract --retract-when void --json")
    assert counts(done.result) == {"a": 1, "b": 9}


def test_other_operations_keep_their_meaning(cli):
    Path("in.csv").write_text(
        "op,item,value\n,a,10.5\nscale,a,0.5\n,b,3\ncap,b,1.25\n,c,2\nsubtract,c,0.01\n"
    )
    assert counts(cli("report in.csv --unit 0.01 --json").result) == {"a": 5.25, "b": 1.25, "c": 1.99}


def test_money_in_a_live_table(cli):
    old, new = ({"id": 1, "who": "kim", "paid": paid, "a": "x", "b": "y"} for paid in ("9.99", "4.50"))
    changes = [("c", None, old), ("u", old, new)]
    lines = [
        json.dumps({"op": op, "before": before, "after": after, "source": {"table": "t"}})
        for op, before, after in changes
    ]
    Path("feed.jsonl").write_text("\n".join(lines))
    flags = "--format debezium --deletes retract --item who --value paid --unit 0.01 --group a,b --json"
    result = cli(f"report feed.jsonl {flags}").result
    assert (result["group"], counts(result)) == ("x,y", {"kim": 4.5})


@pytest.mark.parametrize("way", ["", "--combine"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("in.csv", "user,page\nkim,/\n,/a\n\n,\nlou,/\n"),
        ("in.csv", "user,page\r\nkim,/\r\n,/a\r\nlou,/\r\n"),
        ("in.jsonl", '{"user": "kim"}\n{"page": "/"}\n{"user": 7}\n'),
    ],
)
def test_rows_with_no_item(cli, name, text, way):
    Path(name).write_bytes(text.encode())
    cli(f"report {name} --item user {way}").refused(1, "no item", "--skip-empty")
    result = cli(f"report {name} --item user --skip-empty --json {way}").result
    assert (result["events"], result["distinct"]["value"], result["skipped"]) == (2, 2, 1)


@pytest.mark.parametrize("op", ["forget", "froget"])
def test_a_forget_with_no_item_is_not_skipped(cli, op):
    Path("in.csv").write_text(f"op,item\ninsert,a\n{op},\n")
    done = cli("report in.csv --skip-empty")
    done.refused(1, "line 3", "no item")
    assert "--skip-empty" not in done.err


@pytest.mark.parametrize("way", ["", "--combine", "--runner FnApiRunner"])
@pytest.mark.parametrize("name", ["in.csv", "in.jsonl"])
def test_groups_of_several_columns(cli, name, way):
    Path("in.csv").write_text('a,b,item\n"x,y",z,1\nx,"y,z",1\nx,"y,z",2\n"q""",,1\n')
    rows = [("x,y", "z", 1), ("x", "y,z", 1), ("x", "y,z", 2), ('q"', None, 1)]
    Path("in.jsonl").write_text("\n".join(json.dumps({"a": a, "b": b, "item": n}) for a, b, n in rows))
    done = cli(f"report {name} --group a,b --json --save s.avro {way}")
    assert {one["group"]: one["events"] for one in done.results} == {'"x,y",z': 1, 'x,"y,z"': 2, '"q""",': 1}
    cli("query s.avro --output out.parquet")
    table = pq.read_table("out.parquet", columns=["a", "b"]).to_pylist()
    assert {(row["a"], row["b"]) for row in table} == {("x,y", "z"), ("x", "y,z"), ('q"', "")}
    cli(f"report {name} --group a --resume s.avro").refused(2, "--group")
    cli(f"report {name} --group a,c").refused(1, "no column 'c'", "--group")
