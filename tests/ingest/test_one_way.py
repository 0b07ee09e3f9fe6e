"""The same rows give the same sketch, or the same refusal, through every entrance."""

import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.model.items import WHAT_ITEMS_ARE
from beam_sketches.transforms import BuildSketch, ReadEvents
from tests.ingest.entrances import (
    TEXT_FILES,
    TYPED_FILES,
    CannotHoldError,
    beam_rows,
    dicts,
    entrances,
    frame,
    from_file,
)
from tests.transforms.harness import run

pytestmark = pytest.mark.filterwarnings("ignore:.*taken for", "ignore:.*is not used")

WORDS = st.text('ab é,"0', min_size=1, max_size=3).map(lambda text: f"x{text}y")
SMALL = st.integers(0, 100)
DAYS = st.dates(date(1990, 1, 1), date(2030, 1, 1))
MOMENTS = st.builds(
    lambda day, second: datetime(*day.timetuple()[:3]) + timedelta(seconds=second), DAYS, SMALL
)
#: Values of each type, some of which are no items.
VALUES = {
    **dict.fromkeys([pa.string(), pa.large_string(), pa.dictionary(pa.int8(), pa.string())], WORDS),
    **dict.fromkeys([pa.binary(), pa.large_binary()], st.binary(min_size=1, max_size=3)),
    pa.binary(2): st.binary(min_size=2, max_size=2),
    **dict.fromkeys([pa.int8(), pa.int16(), pa.int32(), pa.uint8(), pa.uint16(), pa.uint32()], SMALL),
    pa.int64(): st.integers(-(2**63), 2**63 - 1),
    pa.uint64(): st.integers(0, 2**64 - 1),
    **dict.fromkeys([pa.float32(), pa.float64()], SMALL.map(float) | st.sampled_from([1.5, 2.0**60])),
    **dict.fromkeys([pa.decimal128(38), pa.decimal256(40)], st.integers(-5, 10**30).map(Decimal)),
    pa.decimal128(5, 2): SMALL.map(Decimal) | st.just(Decimal("1.50")),
    **dict.fromkeys([pa.date32(), pa.date64()], DAYS),
    **{pa.timestamp(unit): MOMENTS for unit in ("s", "ms", "us", "ns")},
    pa.timestamp("us", "Asia/Tokyo"): MOMENTS.map(lambda moment: moment.replace(tzinfo=timezone.utc)),
    pa.struct({"a": pa.string(), "b": pa.int64()}): st.fixed_dictionaries({"a": WORDS, "b": SMALL}),
    pa.null(): st.none(),
    pa.bool_(): st.booleans(),
    **dict.fromkeys([pa.time32("s"), pa.time64("us")], SMALL.map(lambda n: time(n % 24))),
    pa.duration("ms"): SMALL.map(lambda n: timedelta(seconds=n)),
    pa.month_day_nano_interval(): st.just((1, 2, 3)),
    **dict.fromkeys([pa.list_(pa.int64()), pa.large_list(pa.int64())], st.lists(SMALL, max_size=1)),
    pa.map_(pa.string(), pa.int64()): st.just([("a", 1)]),
}
#: Types that are made from an array of another.
DERIVED = {
    "halffloat": (
        pa.float32(),
        lambda array: pc.min_element_wise(array, 99.0, skip_nulls=False).cast("halffloat"),
    ),
    "string_view": (pa.string(), lambda array: pa.array(array.to_pylist(), pa.string_view())),
    "binary_view": (pa.binary(), lambda array: pa.array(array.to_pylist(), pa.binary_view())),
    "run ends": (pa.string(), pc.run_end_encode),
}
if hasattr(pa, "uuid"):
    VALUES[pa.binary(16)] = st.uuids().map(lambda name: name.bytes)
    DERIVED["uuid"] = (pa.binary(16), lambda array: pa.ExtensionArray.from_storage(pa.uuid(), array))
KINDS = {str(kind): (kind, lambda array: array) for kind in VALUES} | DERIVED

STEPS = [("insert", 3), (None, None), ("Insert", None), (" Forget", None), ("scale", 0.5), ("cap", 1)]
BAD_STEPS = [("oops", None), ("insert", -1), ("insert", 0.5), ("cap", None), ("scale", 2)]


@st.composite
def tables(draw, name):
    kind, derive = KINDS[name]
    items = draw(
        st.lists(
            st.sampled_from(draw(st.lists(VALUES[kind], min_size=1, max_size=2))), min_size=1, max_size=5
        )
    )
    if draw(st.integers(0, 5)) == 5:
        return pa.table({"item": derive(pa.array(items, kind))})
    steps = [draw(st.sampled_from(STEPS)) for _ in items]
    # A fault comes last, so that it is behind any fault of the items' type.
    if (fault := draw(st.sampled_from([None] * 12 + BAD_STEPS + ["no item"]))) is not None:
        items.append(None if fault == "no item" else items[0])
        steps.append(STEPS[0] if fault == "no item" else fault)
    ops, values = zip(*steps, strict=True)
    times = pa.array(
        [(1_700_000_000 + at) * 10**6 + 250 for at in range(len(items))], pa.timestamp("us", "UTC")
    )
    columns = {"op": pa.array(ops, pa.string()), "value": pa.array(values, pa.float64()), "time": times}
    return pa.table({"item": derive(pa.array(items, kind))} | columns)


def outcome(events, family, first_row):
    """A sketch's bytes; or the row and the cause of a refusal, without what depends on the entrance."""
    try:
        return family(memory="4KB").update(events()).to_bytes()
    except (TypeError, ValueError) as error:
        if re.search(f"{WHAT_ITEMS_ARE}, (not|but)", str(error)):
            return "no item has this type"
        row, cause = re.search(r"(?:event|row|line) (\d+): (.*?)(?:, not |; |\. |$)", str(error)).groups()
        return int(row) - first_row, re.sub(r"and \S+ is no", "", cause)


@pytest.mark.parametrize("name", KINDS)
@settings(
    max_examples=3, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
@given(data=st.data())
def test_items_of_every_type(name, tmp_path, data):
    table, compared = data.draw(tables(name)), set()
    expected = {family: outcome(lambda: table, family, 1) for family in (bs.Summary, bs.HeavyHitters)}
    for entrance, events in entrances(table, tmp_path):
        # A sketch that names its items also keeps their types, which only some formats do.
        for family in [bs.Summary] if entrance in TEXT_FILES else expected:
            try:
                found = outcome(events, family, 2 if entrance in ("csv", "tsv") else 1)
            except CannotHoldError:
                break
            assert found == expected[family], entrance
            compared.add(entrance)
    assert len(compared) >= 10 and "arrow" in compared


@pytest.mark.parametrize("kind", [pa.decimal128(38), pa.date32()], ids=str)
def test_a_pipeline_takes_what_the_file_gives(kind, tmp_path):
    items = pa.array([7, 8, 7], pa.int32()).cast(kind)
    table = pa.table({"item": items, "op": [None, "insert", " Forget"], "time": [1, 2, 3]})
    pq.write_table(table, path := tmp_path / "a.parquet")
    sources = [
        beam.Create(elements) for elements in (dicts(table), beam_rows(table), [table], [frame(table)])
    ]
    sources.append(ReadEvents(path))

    def build(pipeline):
        return tuple(
            pipeline | f"Read{n}" >> source | f"Build{n}" >> BuildSketch.Globally(bs.HeavyHitters())
            for n, source in enumerate(sources)
        )

    expected, built = bs.HeavyHitters().update(bs.read(path)), run(build)
    assert [built.values(n) for n in range(len(sources))] == [[expected]] * len(sources)
    assert [item for item, _ in expected.top()] == [str(items[1].as_py())]


NOON = datetime(2025, 3, 1, 12, 0, 0, 250_000)
UTC_NOON = NOON.replace(tzinfo=timezone.utc)
DAY = datetime(2025, 3, 1)
#: A group's text, and the value that stands for it in each type.
GROUPS = {
    "": {pa.null(): None, pa.string(): None, pa.int64(): None, pa.decimal128(3, 1): None},
    "1.50": dict.fromkeys([pa.string(), pa.large_string(), pa.dictionary(pa.int8(), pa.string())], "1.50")
    | dict.fromkeys([pa.binary(), pa.large_binary(), pa.binary(4)], b"1.50"),
    "7": dict.fromkeys([pa.int8(), pa.uint64(), pa.float32(), pa.decimal128(5, 2), pa.decimal256(40)], 7),
    "12345678900": dict.fromkeys([pa.int64(), pa.float64(), pa.decimal128(15, 2)], 12_345_678_900),
    "0": {pa.float64(): -0.0, pa.int16(): 0, pa.decimal128(20, 10): 0},
    "1.5": {pa.float32(): 1.5, pa.float64(): 1.5}
    | dict.fromkeys([pa.decimal128(5, 1), pa.decimal128(5, 2)], Decimal("1.5"))
    | {pa.duration(unit): timedelta(seconds=1.5) for unit in ("ms", "ns")},
    "true": {pa.bool_(): True},
    "2025-03-01": {pa.date32(): DAY.date(), pa.date64(): DAY.date()}
    | {pa.timestamp(unit): DAY for unit in ("s", "ms", "us", "ns")},
    "2025-03-01 12:00:00.25": {pa.timestamp(unit): NOON for unit in ("ms", "us", "ns")}
    | {pa.timestamp("us", zone): UTC_NOON for zone in ("UTC", "Asia/Tokyo")},
    "09:30:00": dict.fromkeys([pa.time32("s"), pa.time32("ms"), pa.time64("ns")], time(9, 30)),
}


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [(text, *stored) for text, ways in GROUPS.items() for stored in ways.items()],
    ids=str,
)
def test_equal_values_are_one_group_however_they_are_stored(text, kind, value, tmp_path):
    table, found = pa.table({"item": ["a"], "g": pa.array([value], kind)}), set()
    # JSON has numbers, but writes a time as text, and text stays as it is written.
    for format in [*TYPED_FILES, "avro", *["jsonl"] * (not pa.types.is_temporal(kind))]:
        with suppress(CannotHoldError):
            found |= {group for group, _ in from_file(format, table, tmp_path, group="g")}
    assert found == {text}


@pytest.mark.parametrize("format", ["parquet", "arrow", "orc", "jsonl"])
def test_a_list_is_no_group(format, tmp_path):
    with pytest.raises(ValueError, match="the group (column )?must"):
        from_file(format, pa.table({"item": ["a"], "g": [[1]]}), tmp_path, group="g")
