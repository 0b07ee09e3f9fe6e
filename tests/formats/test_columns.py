"""The fast ways to read JSON Lines and Avro give what Python's parser and fastavro give."""

import io
import tempfile
from datetime import date, datetime, timezone
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import fastavro
import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.formats.readers import avro, json_lines, nested
from beam_sketches.formats.readers.avro import columns as avro_columns
from beam_sketches.model.errors import InputError
from tests.formats.reading import bad_rows, read

PLAIN = '{"time": 5, "op": "insert", "item": "a", "user": {"id": "u"}}'
ODD_LINES = [
    "",
    "  ",
    "{}",
    "[1]",
    "7",
    "{",
    "}",
    '{"item": "a',
    '{"item": "a\\',
    PLAIN + PLAIN,
    PLAIN + "\r",
    " " + PLAIN + " ",
    "\ufeff" + PLAIN,
    PLAIN[:-1],
    '{"x":',
    PLAIN + "\r" + PLAIN,
    '{"x": ' + "[" * 300 + "]" * 300 + ", " + PLAIN[1:],
    *(
        PLAIN.replace(*pair)
        for pair in [
            ('"op": "insert"', '"OP": "forget"'),
            ('"op": "insert"', '"\\u006fp": "forget"'),
            ('"op": "insert",', ""),
            ('"op": "insert"', '" op" : "forget"'),
            ('"insert"', "null"),
            ('"insert"', "true"),
            ('"insert"', "1.50"),
            ('"op"', '"value": 3, "op"'),
            ('"op"', '"Value": 2.0, "op"'),
            ('"op"', '"value": "4", "op"'),
            ('"op"', '"value": 9007199254740993, "op"'),
            ('"op"', '"value": NaN, "op"'),
            ('"op"', '"value": null, "op"'),
            ('"op"', '"value": 2.0, "op"'),
            ('"op"', '"op": "forget", "op"'),
            ('"op"', '"meta": {"OP": [1, "}"]}, "op"'),
            ("5", "5.25"),
            ("5", '"1970-01-02"'),
            ("5", "null"),
            ("5", "1e1"),
            ('"a"', "12"),
            ('"a"', "1.5"),
            ('"a"', "true"),
            ('"a"', "1" * 30),
            ('"a"', '"\\ud800"'),
            ('"a"', '"é\\"\\n"'),
            ('"a"', '""'),
            ('"a"', "[]"),
            ('"item"', '"Item"'),
            ('"user": {"id": "u"}', '"user.id": "flat"'),
            ('{"id": "u"}', "null"),
            ('{"id": "u"}', '"u"'),
            ('"id"', '"ID"'),
        ]
    ),
]


def outcome(path, **layout):
    try:
        return read(path, keep_going=True, **layout), [
            (row.row, row.text) for row in bad_rows(path, **layout)
        ]
    except InputError as error:
        return str(error)


def assert_json_agrees(lines, **layout):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        (path := Path(folder, "t.jsonl")).write_bytes("\n".join(lines).encode())
        patch.setattr(json_lines, "LINES_AT_ONCE", 1)
        by_msgspec = outcome(path, **layout)
        patch.setattr(json_lines, "LINES_AT_ONCE", 1000)
        patch.setattr(json_lines, "_decode", lambda line: msgspec.json.decode(b"refused"))
        assert outcome(path, **layout) == by_msgspec


@pytest.mark.parametrize("layout", [{}, {"item": "user.id", "group": "op"}], ids=["flat", "nested"])
def test_each_odd_json_line_is_read_as_python_reads_it(layout):
    for line in ODD_LINES:
        assert_json_agrees([PLAIN] * 5 + [line] * 3 + [PLAIN] * 5, **layout)


@settings(deadline=None, derandomize=True, max_examples=60)
@given(st.lists(st.tuples(st.sampled_from(ODD_LINES), st.integers(1, 4)), max_size=8))
def test_any_mix_of_json_lines_is_read_as_python_reads_it(runs):
    assert_json_agrees([PLAIN, *(line for odd, times in runs for line in [odd] * times + [PLAIN] * 3)])


@pytest.fixture
def by_rows(monkeypatch):
    """How many records went through Python."""
    sizes, cells = [], nested.FieldPicker.cells
    monkeypatch.setattr(
        nested.FieldPicker,
        "cells",
        lambda f, some, *rest: sizes.append(len(rest[0])) or cells(f, some, *rest),
    )
    return sizes


def record(name, **kinds):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": n, "type": kind} for n, kind in kinds.items()],
    }


def logical(kind, name, **more):
    return {"type": kind, "logicalType": name, **more}


NOON = datetime(2024, 3, 1, 12, 0, 0, 250_000, timezone.utc)
CLUTTER = {
    "tags": (
        {"type": "array", "items": {"type": "map", "values": ["null", "double", "string"]}},
        [{"a": 1.5, "b": "x"}, {}],
    ),
    "mark": ({"type": "fixed", "name": "Mark", "size": 3}, b"abc"),
    "again": ("Mark", b"def"),
    "inner": (
        ["null", record("Inner", flag="boolean", share="float", nothing="null")],
        {"flag": True, "share": 1, "nothing": None},
    ),
}
#: A field's name, type and values, and whether columns can read it.
AVRO_FIELDS = [
    ("item", ["null", "string"], ["é", None, ""], True),
    ("item", ["long", "null"], [-(2**63), None], True),
    ("item", "bytes", [b"\xff", b"a"], True),
    ("item", "bytes", [b"a"], True),
    ("item", logical("string", "uuid"), [UUID(int=10)], True),
    ("item", ["long", "string"], [1, "a"], False),
    ("item", "double", [1.5], False),
    ("item", logical("int", "date"), [date(2024, 3, 1)], False),
    ("item", logical("bytes", "decimal", precision=5, scale=0), [Decimal(42)], False),
    (
        "Op",
        {"type": "enum", "name": "Op", "symbols": ["insert", "forget", "oops"]},
        ["forget", "insert", "oops"],
        True,
    ),
    ("op", ["null", "boolean"], [None, True], True),
    ("value", ["null", "int"], [3, None, -1], True),
    ("value", ["null", "float"], [2.0, None, 0.5], True),
    ("value", "double", [2.0, float("nan"), 1e18], False),
    ("time", logical("long", "timestamp-millis"), [NOON], True),
    ("time", ["null", logical("long", "timestamp-micros")], [NOON, None], True),
    ("time", logical("int", "date"), [date(2024, 3, 1)], True),
    ("time", "long", [1_700_000_000_000], True),
    ("time", "double", [1_700_000_000.123456], True),
    ("time", "string", ["2024-03-01", "never"], True),
    ("next", ["null", "Event"], [None], False),
]


def as_avro(name, kind, values):
    schema = record(
        "Event", **{n: kind for n, (kind, _) in CLUTTER.items()}, **({"item": "string"} | {name: kind})
    )
    filler = {n: value for n, (_, value) in CLUTTER.items()} | {"item": "a"}
    fastavro.writer(buffer := io.BytesIO(), schema, [filler | {name: value} for value in values * 3])
    return buffer.getvalue()


def refuse(*_):
    raise avro_columns.NeedsRowsError


@pytest.mark.parametrize(("name", "kind", "values", "plain"), AVRO_FIELDS)
def test_an_avro_field_is_read_as_by_rows(write, by_rows, monkeypatch, name, kind, values, plain):
    path = write(as_avro(name, kind, values), "t.avro")
    found = outcome(path)
    assert bool(by_rows) != plain
    monkeypatch.setattr(avro, "AvroColumns", refuse)
    assert found == outcome(path) and by_rows


def test_a_nested_avro_field_behind_a_null(write, by_rows):
    path = write(as_avro("user", ["null", record("User", id="long")], [{"id": 7}, None]), "t.avro")
    assert read(path, keep_going=True, item="user.id") == [bs.insert("7")] * 3
    assert [row.row for row in bad_rows(path, item="user.id")] == [2, 4, 6] and not by_rows


def test_a_damaged_avro_block_never_gives_other_events_than_the_rows_do(write, monkeypatch):
    data = as_avro("value", ["null", "int"], [3, None])
    body = data.index(data[-16:]) + 16
    paths = [
        write(data[:at] + bytes([data[at] ^ 0x85]) + data[at + 1 :], f"{at}.avro")
        for at in range(body, body + 60)
    ]
    found = [outcome(path) for path in paths]
    monkeypatch.setattr(avro, "AvroColumns", refuse)
    expected = [outcome(path) for path in paths]
    assert sum(isinstance(one, str) for one in found) > 20
    for ours, theirs in zip(found, expected, strict=True):
        # Damage inside a field that nobody asked for, such as its UTF-8, may pass.
        assert ours == theirs or ours == outcome(write(data, "whole.avro"))
