"""Rows come back in order however they were added, and however small the buffers are."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_sketches.model.groups import UNKNOWN, Groups
from beam_sketches.store import sorting

SCHEMA = pa.schema({"number": pa.int64(), "text": pa.large_string()})
texts = st.text("aé\U0001f600\uffff", max_size=2)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.lists(st.tuples(st.integers(-2, 2), texts), max_size=30)), st.integers(1, 400))
def test_sorted_rows(tables, block_bytes):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sorting, "BLOCK_BYTES", block_bytes)
        patch.setattr(sorting, "BATCH_BYTES", 1000)
        patch.setattr(sorting, "RUN_BYTES", 2 * block_bytes)
        rows = sorting.SortedRows(SCHEMA, SCHEMA.names, "test")
        for table in tables:
            rows.add(
                pa.Table.from_pylist([{"number": number, "text": text} for number, text in table], SCHEMA)
            )
        expected = sorted(row for table in tables for row in table)
        assert [tuple(row.values()) for batch in rows for row in batch.to_pylist()] == expected
        if expected:
            taken = rows.take(np.arange(0, len(expected), 3))
            assert [tuple(row.values()) for row in taken.to_pylist()] == expected[::3]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.lists(texts, max_size=20)))
def test_groups_are_numbered_as_they_are_met(columns):
    groups = Groups()
    known = {}
    for column in columns:
        array = pa.array(column, pa.string())
        assert groups.find(array).tolist() == [known.get(text, UNKNOWN) for text in column]
        numbers = groups.numbers(array.dictionary_encode()).tolist()
        assert numbers == [known.setdefault(text, len(known)) for text in column]
    assert groups.names.to_pylist() == list(known)
