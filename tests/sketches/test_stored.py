"""The stored form. `python -m tests.sketches.test_stored` writes the fixtures that are missing."""

import dataclasses
import json
import random
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.sketches import engine, stored
from beam_sketches.sketches.common.packing import pack, unpack
from tests.sketches.families import FAMILIES, answers, every_family, stream

FIXTURES = Path(__file__).parent.parent / "fixtures" / "sketches"
LENGTHS = {"empty": 0, "tiny": 12, "overflowed": 5000}
every_fixture = pytest.mark.parametrize("path", sorted(FIXTURES.glob("v*/*.bin")), ids=lambda path: path.stem)


def build(family, size):
    sketch = FAMILIES[family](memory="3KB", seed=7, shards=2)
    return sketch.update(stream(sketch, LENGTHS[size], 2500, seed=7))


def build_combined(family):
    """Version 3: as `combine=True` leaves a sketch, with events that never reached it."""
    sketch = FAMILIES[family](memory="3KB", seed=7, shards=2)
    engine.recount(sketch.update(stream(sketch, 5000, 2500, seed=7, others=0)), 7000, 40, 9 * 10**9)
    return sketch


EXAMPLES = {
    "v2": {f"{family}.{size}": partial(build, family, size) for family in FAMILIES for size in LENGTHS},
    "v3": {f"{family}.combined": partial(build_combined, family) for family in ("summary", "heavy", "race")},
}


def as_json(sketch):
    return json.loads(json.dumps({"events": sketch.events} | answers(sketch), default=dataclasses.astuple))


def assert_same_answer(found, earlier, question):
    """An interval may have grown to allow for unseen items, or lost a twentieth of its width at one end."""
    if not isinstance(earlier, list):
        assert found == pytest.approx(earlier), question
    elif len(earlier) == 4 and earlier[3] is False:
        (value, low, high, _), room = earlier, (earlier[2] - earlier[1]) / 20
        assert (found[0], found[3]) == (pytest.approx(value), False), question
        assert found[1] <= low + room and found[2] >= high - room, question
    else:
        for pair in zip(found, earlier, strict=True):
            assert_same_answer(*pair, question)


@every_fixture
def test_every_released_format_opens_and_answers_as_it_did(path):
    sketch = bs.from_bytes(path.read_bytes())
    expected, found = json.loads((path.parent / "answers.json").read_text())[path.stem], as_json(sketch)
    for question, answer in expected.items():
        assert_same_answer(found[question], answer, question)
    assert sketch.update(["more"]).events == expected["events"] + 1


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in EXAMPLES for name in EXAMPLES[v]])
def test_the_current_versions_still_write_their_fixtures(version, name):
    """A failure means that the same events now give other bytes: that needs a new format version."""
    data = EXAMPLES[version][name]().to_bytes()
    assert (f"v{data[0]}", data) == (version, (FIXTURES / version / f"{name}.bin").read_bytes())


def test_cut_damaged_and_foreign_bytes_are_refused():
    data = build("heavy", "tiny").to_bytes()
    for length in range(len(data)):
        with pytest.raises(ValueError, match="cut short"):
            bs.from_bytes(data[:length])
    for at in range(4, len(data)):
        with pytest.raises(ValueError, match="damaged"):
            bs.from_bytes(data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :])
    with pytest.raises(ValueError, match="version 9, newer than the version 3"):
        bs.from_bytes(b"\x09" + data[1:])
    with pytest.raises(ValueError, match="not a sketch"):
        bs.from_bytes(b"\x80\x04\x95 a pickle")
    with pytest.raises(TypeError, match="takes bytes"):
        bs.from_bytes("sketch.avro")


@every_family
def test_damage_under_a_valid_checksum_is_refused_or_loads(make):
    sketch, rng = make(memory="2KB"), random.Random(0)
    data, refused = sketch.update(stream(sketch, 3000, 2000)).to_bytes()[:-4], 0
    for _ in range(300):
        body = bytearray(data)
        body[rng.randrange(4, min(len(body), rng.choice([150, 10**6])))] ^= 1 << rng.randrange(8)
        try:
            bs.from_bytes(bytes(body) + zlib.crc32(body).to_bytes(4, "little"))
        except stored.FormatError:
            refused += 1
    assert refused


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(0, 2**63 - 1) | st.integers(0, 9)), st.integers(0, 62))
def test_packed_numbers_come_back(numbers, order):
    assert unpack(pack(np.array(numbers, np.int64), order), len(numbers), order).tolist() == numbers
    assert (
        len(pack(np.array(numbers, np.int64)))
        == (sum(2 * (n + 1).bit_length() - 1 for n in numbers) + 7) // 8
    )


if __name__ == "__main__":
    for version, examples in EXAMPLES.items():
        (folder := FIXTURES / version).mkdir(parents=True, exist_ok=True)
        index = folder / "answers.json"
        known = json.loads(index.read_text()) if index.exists() else {}
        for name in sorted(examples.keys() - known.keys()):
            (folder / f"{name}.bin").write_bytes((example := examples[name]()).to_bytes())
            known[name] = as_json(example)
        index.write_text(
            "{\n" + ",\n".join(f'"{name}": {json.dumps(known[name])}' for name in known) + "\n}\n"
        )
