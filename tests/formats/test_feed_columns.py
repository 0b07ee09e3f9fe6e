"""A feed gives by columns what it gives message by message, whatever is odd in it."""

import re
from random import Random

import pytest

from beam_sketches.formats.errors import InputError
from beam_sketches.formats.readers import feed_columns, feeds
from tests.formats.feeds import WRITERS, canal, lines, maxwell
from tests.formats.reading import chunks

VALUE = re.compile(rb'"(?:[^"\\]|\\.)*"(?!:)(?=[,\]}])|(?<=[ \[])[\d.]+|null|true|false')
ODD = [
    *b"null true false 0 -0 007 -5 1.0 1.5 1e3 1e 1. - 2E+400 tru".split(),
    *b'[] {} [1,2] "" "0" "7" 7 "d" "other"'.split(),
    *(b"9" * 30, b'"a" "b"', b'"\t"', b'"\xff"', '"é"'.encode(), b'"__debezium_unavailable_value"'),
    *rb'"\u00e9" "\ud800" "a\/b" "\x" "\u12" "a\"b" "\\" "a\"'.split(),
]


def damaged(writer, random):
    def row():
        whole = {"id": random.choice([1, 2, "2", "a"]), "site": random.choice(["x", "y", None]), "n": 1.5}
        return whole if writer in (maxwell, canal) or random.random() < 0.95 else {"id": whole["id"]}

    kinds = [lambda: (None, row())] * 3 + [lambda: (row(), row())] * 3 + [lambda: (row(), None)]
    text = lines(writer, [(at // 2, *random.choice(kinds)()) for at in range(60)]).encode()
    for _ in range(random.randrange(3)):
        value = random.choice(list(VALUE.finditer(text)))
        text = text[: value.start()] + random.choice(ODD) + text[value.end() :]
    at = random.randrange(len(text))
    text = text[:at] + random.choice([b"", b"", b"\n", b'"', b"}", b" "]) + text[at:]
    return text.replace(b"\n", random.choice([b"\n", b"\r\n", b"\n\n"]))


def outcome(path, **layout):
    try:
        read = chunks(path, keep_going=True, item="id", group="site", encoding="utf-8", **layout)
    except InputError as error:
        return str(error)
    return [row for chunk in read for row in chunk.table().to_pylist()], [
        row for chunk in read for row in chunk.bad_rows
    ]


@pytest.mark.long
@pytest.mark.parametrize("writer", WRITERS, ids=lambda writer: writer.__name__)
def test_columns_give_what_messages_give(write, monkeypatch, writer):
    monkeypatch.setattr(feeds, "_AT_ONCE", 16)
    monkeypatch.setattr(feed_columns, "_COST", 1)
    columns, by_columns = feed_columns.Recipes.columns, []

    def counted(*arguments):
        by_columns.append(columns(*arguments))
        return by_columns[-1]

    for seed in range(40):
        path = write(damaged(writer, Random(seed)), "feed.json")
        monkeypatch.setattr(feed_columns.Recipes, "columns", counted)
        fast = outcome(path, format=WRITERS[writer])
        monkeypatch.setattr(feed_columns.Recipes, "columns", lambda *_: None)
        assert fast == outcome(path, format=WRITERS[writer]), seed
    assert sum(len(found.lines) for found in by_columns if found) > 500
