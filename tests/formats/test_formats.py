"""JSON Lines, Avro, Parquet and plain text; compression; finding files."""

import bz2
import gzip
import io
import json
from datetime import datetime, timezone
from decimal import Decimal

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from beam_sketches.formats.cells import ROW_BITS
from beam_sketches.formats.files import find_files, split
from beam_sketches.formats.readers import parquet
from beam_sketches.formats.reading import Reader
from beam_sketches.ingest.layout import Layout
from beam_sketches.model.errors import InputError
from tests.formats.reading import bad_rows, chunks, read

NOON = datetime(2024, 3, 15, 12, tzinfo=timezone.utc)
RECORDS = [
    {"user": {"id": "café"}, "op": "insert", "value": 3, "time": NOON},
    {"user": {"id": "007"}, "op": None, "value": None, "time": NOON},
    {"user": {"id": "café"}, "op": "forget", "value": None, "time": NOON},
]
EVENTS = [bs.insert("café", 3, time=NOON), bs.insert("007", time=NOON), bs.forget("café", time=NOON)]
JSON_LINES = "".join(json.dumps(record, default=str, ensure_ascii=False) + "\n" for record in RECORDS)
SCHEMA = {
    "type": "record",
    "name": "Event",
    "fields": [
        {
            "name": "user",
            "type": {"type": "record", "name": "User", "fields": [{"name": "id", "type": "string"}]},
        },
        {"name": "op", "type": ["null", "string"]},
        {"name": "value", "type": ["null", "long"]},
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-micros"}},
    ],
}
CODECS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}


def avro(records=RECORDS, schema=SCHEMA, **options):
    buffer = io.BytesIO()
    fastavro.writer(buffer, schema, records, **options)
    return buffer.getvalue()


def as_parquet(table, **options):
    buffer = io.BytesIO()
    pq.write_table(table, buffer, **options)
    return buffer.getvalue()


FILES = {"jsonl": JSON_LINES.encode(), "avro": avro(), "parquet": as_parquet(pa.Table.from_pylist(RECORDS))}


@pytest.mark.parametrize("codec", [None, *CODECS])
@pytest.mark.parametrize("kind", FILES)
def test_nested_fields_in_every_format_and_compression(write, kind, codec):
    data = CODECS[codec](FILES[kind]) if codec else FILES[kind]
    assert (
        read(write(data, f"events.{kind}.{codec}" if codec else f"events.{kind}"), item="user.id") == EVENTS
    )
    assert read(write(data, "unnamed"), item="User.ID") == EVENTS


@pytest.mark.parametrize("kind", FILES)
def test_a_missing_field_lists_those_present(write, kind):
    path = write(FILES[kind], f"events.{kind}")
    with pytest.raises(
        InputError, match="no column 'item'; the columns are 'user.id', 'op', 'value', 'time'"
    ):
        read(path)
    with pytest.raises(InputError, match="no column 'action'"):
        read(path, item="user.id", op="action")


@pytest.mark.parametrize("codec", ["deflate", "snappy", "zstandard", "bzip2", "xz"])
def test_avros_own_codecs(write, codec):
    assert read(write(avro(codec=codec), "events.avro"), item="user.id") == EVENTS


@pytest.mark.parametrize("codec", CODECS)
def test_a_compressed_file_cut_anywhere_is_an_error(write, codec):
    data = CODECS[codec](b"item\n" + b"".join(b"%d\n" % (n * n) for n in range(60)))
    for size in range(len(data)):
        with pytest.raises(InputError, match="cut short"):
            read(write(data[:size], f"events.csv.{codec}"), keep_going=True)


@pytest.mark.parametrize("codec", CODECS)
def test_joined_compressed_files_are_read_to_the_end(write, codec):
    data = CODECS[codec](b"a\n") + CODECS[codec](b"b\n")
    assert read(write(data, f"items.txt.{codec}")) == [bs.insert("a"), bs.insert("b")]


def test_a_gzip_file_with_a_wrong_checksum_is_an_error(write):
    data = bytearray(gzip.compress(b"item\na\n"))
    data[-6] ^= 1
    with pytest.raises(InputError, match="damaged"):
        read(write(bytes(data), "events.csv.gz"))


@pytest.mark.parametrize("kind", ["avro", "parquet"])
def test_a_cut_binary_file_is_an_error(write, kind):
    data = avro(RECORDS * 30) if kind == "avro" else FILES[kind]
    header_only = len(avro([])) if kind == "avro" else None  # which is a whole file with no records
    for size in {*range(0, len(data), 37), *range(len(avro([])), len(avro([])) + 5), len(data) - 1} - {
        header_only
    }:
        with pytest.raises(InputError, match="damaged or cut short"):
            read(write(data[:size], f"events.{kind}"), item="user.id")


JSON_VARIATIONS = {
    "byte-order mark": JSON_LINES.encode("utf-8-sig"),
    "UTF-16": JSON_LINES.encode("utf-16"),
    "Windows-1252": JSON_LINES.encode("cp1252"),
    "CR LF and blank lines": JSON_LINES.replace("\n", "\r\n \r\n"),
    "one array": json.dumps(RECORDS, default=str),
    "one array, indented": json.dumps(RECORDS, default=str, indent=2),
    "records indented": "".join(json.dumps(record, default=str, indent=2) + "\n" for record in RECORDS),
    "escapes": JSON_LINES.replace("é", "\\u00e9"),
    "a flat key with a dot": JSON_LINES.replace('{"id": "007"}', '"007"').replace(
        '"user": "', '"user.id": "'
    ),
    "fields left out": JSON_LINES.replace('"op": null, "value": null, ', ""),
    "a key in capitals": JSON_LINES.replace('"op": "forget"', '"OP": "forget"'),
    "a count as text": JSON_LINES.replace('"value": 3', '"value": "3"'),
    "a count with a point": JSON_LINES.replace('"value": 3', '"value": 3.0'),
    "times of two kinds": JSON_LINES.replace(f'"{NOON}"', str(int(NOON.timestamp())), 1),
}


@pytest.mark.parametrize("variation", JSON_VARIATIONS)
def test_a_variation_of_json_lines_gives_the_clean_events(write, variation, any_blocks):
    assert read(write(JSON_VARIATIONS[variation], "events.jsonl"), item="user.id") == EVENTS


def test_json_integers_keep_every_digit(write):
    path = write('{"item": 123456789012345678901234567890}\n{"item": "2024-01-01"}\n', "events.jsonl")
    assert read(path) == [bs.insert("123456789012345678901234567890"), bs.insert("2024-01-01")]


def test_a_field_may_first_appear_late_in_a_file(write, any_blocks):
    path = write('{"item": "a"}\n' * 20 + '{"item": "a", "act": "forget"}\n', "events.jsonl")
    assert read(path, op="act")[-2:] == [bs.insert("a"), bs.forget("a")]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"item": "b"', "not JSON"),
        ('{"item": "b"}{"item": "c"}', "Extra data"),
        ("[1]", "not an object"),
        ('{"item": null}', "no item"),
        ('{"other": 1}', "no item"),
        ('{"item": 1.5}', "1.5 is no whole number"),
        ('{"item": true}', "not bool"),
        ('{"item": ["b"]}', "not list"),
        ('{"item": "\\ud800"}', "not valid text"),
        ('{"item": "b", "value": NaN}', "whole number, not nan"),
        ('{"item": "b", "value": true}', "not a number"),
        pytest.param('{"item": "b", "x": ' + "[" * 200_000 + "]" * 200_000 + "}", "nested deeper", id="deep"),
        pytest.param('{"item": "b", "x": ' + "[" * 100_000, "nested deeper", id="very deep"),
    ],
)
def test_a_bad_json_line(write, line, cause):
    path = write(f'{{"item": "a"}}\n\n{line}\n', "events.jsonl")
    with pytest.raises(InputError, match=f"events.jsonl, line 3: .*{cause}"):
        read(path)
    assert read(path, keep_going=True) == [bs.insert("a")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('[\n{"item": "a"},\n{"item": "b"}\n', "cut short"),
        ('[\n{"item": "a"},\n{"item":\n', "cut short"),
        ('[\n{"item": "a"},\n{"item" "b"}\n]', "line 3 is not JSON"),
        ('[{"item": "a"}, {"item": null}]', "row 2: the row has no item"),
    ],
)
def test_a_fault_in_a_json_array(write, content, message, any_blocks):
    with pytest.raises(InputError, match=message):
        read(write(content, "events.json"))


def test_plain_text_has_one_item_a_line(write, any_blocks):
    path = write('\ufeff007\r\n\r\nNA\n"a", b\n null', "items.txt")
    assert read(path) == [bs.insert(item) for item in ("007", "NA", '"a", b', " null")]


def test_an_unnamed_table_is_not_taken_for_plain_text(write):
    path = write("user,action\nann,click\n", "export")
    with pytest.raises(InputError, match="looks like a table.*--format text"):
        read(path)
    assert read(path, format="text") == [bs.insert("user,action"), bs.insert("ann,click")]


@pytest.mark.parametrize(("data", "what"), [(b"PK\x03\x04rest", "Excel"), (bytes(range(32)) * 9, "not text")])
def test_other_binary_files_are_refused(write, data, what):
    with pytest.raises(InputError, match=what):
        read(write(data, "events.dat"))


@pytest.mark.parametrize(
    ("column", "item"),
    [
        (pa.array([42], pa.uint8()), 42),
        (pa.array([b"\xff"]), b"\xff"),
        (pa.array(["a"]).dictionary_encode(), "a"),
        (pa.array(["a"], pa.large_string()), "a"),
        (pa.array([Decimal(42)], pa.decimal128(38, 0)), "42"),
    ],
)
def test_parquet_item_types(write, column, item):
    assert read(write(as_parquet(pa.table({"item": column})), "events.parquet")) == [bs.insert(item)]


@pytest.mark.parametrize(
    "column",
    [
        pa.array([NOON], pa.timestamp("ns", "Asia/Tokyo")),
        pa.array([NOON], pa.timestamp("ms")),
        pa.array([int(NOON.timestamp())], pa.uint32()),
        pa.array([int(NOON.timestamp()) * 1000]),
        pa.array([NOON.timestamp()]),
        pa.array([Decimal(NOON.timestamp())]),
        pa.array([NOON.isoformat()]),
    ],
)
def test_parquet_time_types(write, column):
    path = write(as_parquet(pa.table({"item": ["a"], "time": column})), "events.parquet")
    assert read(path) == [bs.insert("a", time=NOON)]


def test_parquet_text_that_is_not_utf8_is_damage(write):
    data = as_parquet(pa.table({"item": ["zebra"]}), compression="none", write_statistics=False)
    with pytest.raises(InputError, match="damaged"):
        read(write(data.replace(b"zebra", b"z\xffbra"), "events.parquet"))


def test_a_flag_column_can_mean_forget(write):
    path = write(as_parquet(pa.table({"item": ["a", "a"], "gone": [False, True]})), "events.parquet")
    assert read(path, op="gone", forget_when=("true",)) == [bs.insert("a"), bs.forget("a")]


def test_a_parquet_column_of_the_wrong_type_is_named(write):
    with pytest.raises(InputError, match="events.parquet: .*item column holds bool"):
        read(write(as_parquet(pa.table({"item": [True]})), "events.parquet"))


def test_row_groups_are_pieces_that_keep_row_numbers_and_the_order_of_dates(write, monkeypatch):
    monkeypatch.setattr(parquet, "PIECE_ROWS", 4)
    table = pa.table({"item": [*"abcdefghi", None], "time": ["13/01/2024"] + ["02/01/2024"] * 9})
    path = write(as_parquet(table, row_group_size=2), "events.parquet")
    assert len(split(find_files([str(path)])[0])) == 3
    assert [seq for chunk in chunks(path, True) for seq in chunk.batch.seq] == list(range(1, 10))
    assert read(path, keep_going=True)[-1] == bs.insert("i", time=datetime(2024, 1, 2))
    assert [(row.row, json.loads(row.text)["item"]) for row in bad_rows(path)] == [(10, None)]


def test_globs_and_directories_are_read_in_the_order_of_names(write, tmp_path):
    for name in (
        "logs/b.txt",
        "logs/a.txt",
        "logs/_SUCCESS",
        "logs/.a.crc",
        "logs/_temporary/x",
        "first.txt",
    ):
        write(name, name)
    for pattern in ("logs/*.txt", "logs"):
        files = find_files([str(tmp_path / "first.txt"), str(tmp_path / pattern)])
        batches = [chunk.batch for file in files for chunk in Reader(file, Layout())]
        assert [(batch.event(0).item, batch.seq[0] >> ROW_BITS) for batch in batches] == [
            ("first.txt", 0),
            ("logs/a.txt", 1),
            ("logs/b.txt", 2),
        ]
    with pytest.raises(InputError, match=r"\*.csv: no such file"):
        find_files([str(tmp_path / "*.csv")])
