"""Erasure requests: other spellings, binary ids, receipts, and forgets with only a date."""

import csv
from pathlib import Path
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketches.formats import storage
from beam_sketches.model.printable import printable
from tests.cli.conftest import counts

SPELLINGS = [
    ("case", "Kim@Mail.example", "kim@mail.example"),
    ("case", "émile", "ÉMILE"),
    ("space", " kim  lee", "kim lee"),
    ("unicode", "e\u0301mile", "émile"),
    ("uuid", "{6F9619FF-8B86-4011-B42D-00C04FC964FF}", "6f9619ff8b864011b42d00c04fc964ff"),
    ("ip", "2001:DB8:0:0::0007", "2001:db8::7"),
    ("ip", "192.0.2.9", "::ffff:192.0.2.9"),
    ("number", "4711.0", "4711"),
    ("number", "4711", "4.711E+03"),
    ("space,case", "Kim ", "kim"),
]


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")


def receipt():
    with open("receipt.csv", newline="") as file:
        return [tuple(row.values()) for row in csv.DictReader(file)]


@pytest.mark.parametrize(("rules", "logged", "listed"), SPELLINGS)
def test_a_near_miss_names_the_rule_that_erases_it(cli, rules, logged, listed):
    write("in.csv", f"item,page\n{logged},/\nlou,/\n")
    write("erase.txt", f"nobody\n{listed}\n")
    done = cli("report in.csv --forget erase.txt --json --save plain.avro")
    assert logged in counts(done.result) and f"erase.txt, line 2); --normalize {rules} erases" in done.err
    assert f"--normalize {rules}\n" in cli("query plain.avro --forget erase.txt").err
    for way in ("", "--combine"):
        done = cli(f"report in.csv --forget erase.txt --normalize {rules} --json {way}")
        assert counts(done.result) == {"lou": 1} and "warning" not in done.err and "1 of 2" in done.err
    cli(f"report in.csv --normalize {rules} --save alike.avro")
    assert [*counts(cli("query alike.avro --json --count", listed).result, "counts").values()] == [1]
    assert counts(cli("query alike.avro --forget erase.txt --json").result) == {"lou": 1}


@pytest.mark.parametrize("way", ["", "--combine", "--runner FnApiRunner"])
def test_a_miss_is_seen_in_a_sketch_that_overflowed(cli, way):
    write("in.csv", "item\nKim\nkim\n" + "".join(f"u{n}\n" for n in range(20_000)))
    write("erase.txt", "kim\n\nu7\nnobody\nu7\n")
    done = cli(f"report in.csv --memory 4KB --forget erase.txt --receipt receipt.csv {way}")
    assert "--normalize case" in done.err and "2 of 3" in done.err
    assert receipt() == [("1", "yes"), ("3", "yes"), ("4", "no"), ("5", "yes")]


def test_no_warning_where_every_spelling_is_listed_or_items_are_unlike(cli):
    write("in.csv", "item\nKim\nkim\nkim2\n4711.5\n")
    write("erase.txt", "kim\nKim\n4711\n")
    assert "warning" not in cli("report in.csv --forget erase.txt").err


def test_integers_and_composite_items(cli):
    pq.write_table(pa.table({"id": [4711, 5], "site": ["Shop", "Shop"]}), "in.parquet")
    write("erase.csv", "ticket,who,where\nT1,4711.0,shop\n")
    one, both = (
        f"report in.parquet --forget erase.csv --json {flags}"
        for flags in ("--item id --forget-column who", "--item id,site --forget-column who,where")
    )
    assert "--normalize number " in cli(one).err and "--normalize number,case " in cli(both).err
    assert counts(cli(f"{both} --normalize number,case").result) == {"5,shop": 1}
    cli("report in.parquet --item id,site --forget erase.csv --forget-column who").refused(
        2, "--forget-column"
    )
    cli("report in.parquet --item id --forget erase.csv").refused(1, "'who'", "--forget-column")


def test_a_receipt_is_never_wrong_about_a_saved_sketch(cli):
    write("in.csv", "item\n" + "big\n" * 500 + "".join(f"u{n}\n" for n in range(20_000)))
    write("in.txt", "big\n" + "".join(f"u{n}\n" for n in range(300)))
    write("out.txt", "".join(f"v{n}\n" for n in range(300)))
    cli("report in.csv --memory 4KB --save s.avro")
    done = cli("query s.avro --forget in.txt --forget out.txt --receipt receipt.csv --save s.avro")
    assert "more may have" in done.err and receipt()[0] == ("in.txt", "1", "yes")
    assert {(file, matched) for file, _, matched in receipt()} == {
        ("in.txt", "yes"),
        ("in.txt", "unknown"),
        ("out.txt", "no"),
        ("out.txt", "unknown"),
    }


def test_no_receipt_appears_for_an_erasure_that_was_not_saved(cli, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    write("erase.txt", "a\n")
    cli("report events.csv --save s.avro")
    monkeypatch.setattr(storage, "rename", fail)
    assert cli("query s.avro --forget erase.txt --save s.avro --receipt receipt.csv").code == 1
    assert not list(Path().glob("receipt*"))


def test_receipts_of_nothing_and_of_the_wrong_file(cli):
    write("erase.txt", "")
    cli("report events.csv --forget erase.txt --receipt receipt.csv")
    assert Path("receipt.csv").read_bytes() == b"line,matched\r\n"
    cli("report events.csv --receipt receipt.csv").refused(2, "--forget")
    cli("report events.csv --forget erase.txt --receipt erase.txt").refused(2, "would overwrite an input")


@pytest.mark.parametrize("size", [4, 16, 20])
@pytest.mark.parametrize("spelling", ["hex", "0x", "printed"])
def test_binary_ids(cli, size, spelling):
    random = np.random.default_rng(size)
    ids = [b"\xff" + random.bytes(size - 1) for _ in range(300)] + [
        b"\xff\\n\n".ljust(size, b"x"),
        b"\xc2\x85\x85\\".rjust(size, b"x"),
    ]
    pq.write_table(pa.table({"item": pa.array(ids, pa.binary(size))}), "in.parquet")
    shown = [printable(one.decode(errors="backslashreplace")) for one in ids]
    assert shown[0] in cli("report in.parquet --top 400 --save s.avro").out
    shown = [one if one == one.strip() else f'"{one}"' for one in shown]
    listed = {
        "hex": [one.hex() for one in ids],
        "0x": [f"0x{one.hex().upper()}" for one in ids],
        "printed": shown,
    }[spelling]
    write("erase.txt", "".join(f"{one}\n" for one in listed[1:]))
    for source in "report in.parquet", "query s.avro", *["report in.parquet --normalize uuid"] * (size == 16):
        result = cli(f"{source} --forget erase.txt --json --count", listed[0]).result
        assert (result["distinct"]["value"], result["counts"][0]["value"]) == (1, 1), source


def test_binary_ids_after_a_file_of_text(cli):
    device = UUID("6f9619ff-8b86-4011-b42d-00c04fc964ff")
    write("a.csv", "item\nkim\n")
    pq.write_table(pa.table({"item": [device.bytes]}), "b.parquet")
    write("erase.txt", f"{device}\n")
    assert "--normalize uuid " in cli("report a.csv b.parquet --forget erase.txt").err


def test_hex_stands_for_no_text(cli):
    write("in.csv", "item\n12\n")
    write("erase.txt", "3132\n")
    assert counts(cli("report in.csv --forget erase.txt --json").result) == {"12": 1}


@pytest.mark.parametrize("way", ["", "--combine", "--runner FnApiRunner"])
def test_a_forget_with_only_a_date(cli, way):
    write("clicks.csv", "time,item,site\n2025-05-01 08:00,lou,x\n2025-05-01 22:30Z,kim,x\n")
    for forget, flags, warns in [
        ("2025-05-01,forget,kim,x", "", True),
        ("2025-05-02,forget,kim,x", "--time-zone Europe/Oslo", True),
        ("2025-05-02,forget,kim,x", "", False),
        ("2025-05-01,forget,max,x", "", False),
        ("2025-05-01,forget,kim,y", "--group site", False),
        ("2025-05-01 00:00,forget,kim,x", "", False),
    ][: 1 if way else None]:
        write("forgets.csv", f"time,op,item,site\n{forget}\n")
        done = cli(f"report clicks.csv forgets.csv {flags} {way}")
        assert (done.code, "clicks.csv, line 3: this event is not erased" in done.err) == (0, warns), forget
