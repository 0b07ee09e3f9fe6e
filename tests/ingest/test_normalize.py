"""The rules of --normalize."""

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_sketches.ingest.normalize import normalized, normalized_column
from beam_sketches.model.counting import RULES
from beam_sketches.model.items import csv_cell, csv_cells, identity

UUID = "00112233-4455-4677-8899-aabbccddeeff"
_uuids, _addresses = st.uuids(), st.ip_addresses()
_spellings = st.one_of(
    st.text(max_size=17),
    st.text("0123456789.eE+-", max_size=8),
    st.from_regex(r"0{0,14}[0-9]{1,20}(\.0{0,10})?", fullmatch=True),
    st.text("0123456789", min_size=30, max_size=33),
    st.text("aAßİıΐẞe\u0301\u0345 \t\xa0\x85\u2028\u2000\x1c\0ﬀ", max_size=17),
    _uuids.flatmap(lambda one: st.sampled_from([str(one), one.hex, one.urn, f"{{{one}}}", f"0x{one.hex}"])),
    _addresses.flatmap(lambda one: st.sampled_from([str(one), one.exploded, f"[{one}]", f"::ffff:{one}"])),
    st.lists(st.sampled_from(["0", "00", "010", "7", "255", "256"]), min_size=4, max_size=4).map(".".join),
)
texts = st.builds(
    lambda text, change: change(text), _spellings, st.sampled_from([str, str.upper, " {}".format])
)
rules = st.sets(st.sampled_from(RULES), min_size=1)


@pytest.mark.parametrize(
    ("rule", "spellings"),
    [
        ("case", ["strasse", "STRASSE", "Straße"]),
        ("space", ["a b", " a\tb ", "a\xa0 b"]),
        ("unicode", ["å", "a\u030a"]),
        ("uuid", [UUID, UUID.upper(), f"urn:uuid:{UUID}", bytes.fromhex(UUID.replace("-", ""))]),
        ("ip", ["10.0.0.1", "010.000.000.001", "::FFFF:a00:1"]),
        ("ip", ["fe80::1", "[FE80:0:0:0:0:0:0:0001]"]),
        ("number", ["70", "70.00", "070", "+70", "7e1", 70]),
    ],
)
def test_spellings_become_the_first(rule, spellings):
    assert {identity(normalized(one, [rule])) for one in spellings} == {identity(spellings[0])}


@pytest.mark.parametrize(
    "item", ["1.2.3", "256.0.0.1", "12:30", "9007199254740993", "0.1", b"sixteen-letters!", b"\xff", "1e999"]
)
def test_other_items_stay(item):
    assert normalized(item, RULES) == item


@settings(max_examples=500)
@given(texts | st.binary(min_size=15, max_size=17), rules)
def test_twice_is_once(item, rules):
    once = normalized(item, rules)
    assert identity(normalized(once, rules)) == identity(once)


@settings(max_examples=500)
@given(st.lists(texts, max_size=5), rules, st.sampled_from([pa.string(), pa.large_string()]))
def test_a_column_is_as_its_items(items, rules, kind):
    column = pa.array(["É", *items, None], kind).slice(1)
    assert normalized_column(column, rules).to_pylist() == [*(normalized(one, rules) for one in items), None]


@given(st.lists(st.text('a,"\n'), min_size=1))
def test_a_groups_columns_come_back(cells):
    assert csv_cells(",".join(map(csv_cell, cells))) == tuple(cells)
