"""`register_sql`."""

from uuid import UUID

import duckdb
import pytest

import beam_sketches as bs

DEVICE = "6f9619ff-8b86-4011-b42d-00c04fc964ff"


@pytest.fixture(scope="module")
def one():
    connection = duckdb.connect()
    bs.register_sql(connection)
    bs.register_sql(connection)
    return lambda select, *parameters: connection.execute(f"SELECT {select}", parameters).fetchone()[0]


def exact(value):
    return {"value": value, "low": value, "high": value, "exact": True}


@pytest.mark.parametrize(
    ("listed", "items"),
    [
        ("['a', NULL, 'b', 'a']", ["a", "b", "a"]),
        ("[7, 8]::TINYINT[]", [7, 8]),
        (r"['\xFF'::BLOB]", [b"\xff"]),
        (f"['{DEVICE}'::UUID]", [UUID(DEVICE)]),
        ("[('a', 1)]", [("a", 1)]),
        ("[]", []),
        ("[NULL]", []),
    ],
)
def test_a_sketch_has_the_bytes_that_python_gives(one, listed, items):
    assert one(f"bs_sketch({listed})") == bs.Summary().update(items).to_bytes()
    assert one(f"bs_distinct(bs_erase(bs_sketch({listed}), {listed}))") == exact(0)


def test_the_questions(one):
    sketch = "bs_sketch(['a', 'a', 'b', 'c'])"
    answers = [one(f"bs_{name}({sketch})") for name in ("distinct", "total", "entropy")]
    assert answers == [exact(3), exact(4), exact(1.5)] and one(f"bs_moment({sketch}, 2.0)") == exact(6)
    assert one("bs_top(bs_sketch([7, 7, 8], family := 'heavy_hitters'), 1)") == [{"item": "7"} | exact(2)]


def test_sketches_that_overflowed_over_many_rows(one):
    days = "SELECT bs_sketch(list(i // 2 ORDER BY i), memory := '8KB') AS day "
    days += "FROM range(60000) t(i) GROUP BY i % 3"
    parts = [bs.Summary(memory="8KB").update(n // 2 for n in range(day, 60_000, 3)) for day in range(3)]
    found = one(f"bs_distinct(bs_union(list(bs_erase(day, range(10000))))) FROM ({days})")
    assert (
        found == vars(bs.union(part.erase(range(10_000)) for part in parts).distinct()) and not found["exact"]
    )
    assert len(one(f"bs_union(list(day), memory := '4KB') FROM ({days})")) <= 4096
    assert one("sum(bs_distinct(bs_erase(bs_sketch([i, 1]), [i])).value) FROM range(3000) t(i)") == 2999


@pytest.mark.parametrize(
    "call",
    [
        "bs_sketch(NULL)",
        "bs_union(NULL)",
        "bs_union([])",
        "bs_union([NULL])",
        "bs_erase(NULL, ['a'])",
        "bs_distinct(NULL)",
        "bs_top(NULL, 1)",
        "bs_moment(bs_sketch([1]), NULL)",
    ],
)
def test_nulls(one, call):
    assert one(call) is None


def test_no_requests_leave_a_sketch_as_it_was(one):
    nothing = "(SELECT list(i) FROM range(0) t(i))"
    assert one(f"bs_distinct(bs_union([NULL, bs_erase(bs_sketch([1]), {nothing})]))") == exact(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("bs_distinct(bs_sketch([1])[:-3])", "bs_distinct: the sketch's bytes are damaged"),
        ("bs_total('not a sketch'::BLOB)", "bs_total: these bytes are not a sketch"),
        ("bs_union([bs_sketch([1]), bs_sketch([1], seed := 1)])", "bs_union: .*seed=1"),
        ("bs_sketch('a')", "bs_sketch: expected a list"),
        ("bs_sketch([1.5])", "bs_sketch: .*whole number"),
        ("bs_top(bs_sketch([1]), 3)", "bs_top: .*'heavy_hitters'"),
    ],
)
def test_errors_name_the_function_and_the_cause(one, call, message):
    with pytest.raises(duckdb.Error, match=message):
        one(call)
