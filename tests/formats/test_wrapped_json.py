"""JSON whose records lie under one key."""

import json

import pytest

from beam_sketches.formats.readers import json_arrays, text_blocks
from beam_sketches.model.errors import InputError
from tests.formats.reading import notes, read

NAMES = [f'u{number}"}},{{' for number in range(200)]
PLACES = {
    "type": "FeatureCollection",
    "links": [{"href": "x"}],
    "features": [{"properties": {"name": name}, "geometry": {"coordinates": [1, 2]}} for name in NAMES],
    "count": 200,
}
LAYOUTS = {
    "one line": json.dumps(PLACES),
    "indented": json.dumps(PLACES, indent=2),
    "a record a line": json.dumps(PLACES).replace('{"properties', '\n{"properties'),
}


def items(path, item):
    return [event.item for event in read(path, item=item)]


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    """A large file is longer than a line or a record may be."""
    if request.param == "large":
        monkeypatch.setattr(text_blocks, "BLOCK_BYTES", 301)
        for module in text_blocks, json_arrays:
            monkeypatch.setattr(module, "MAX_LINE", 2000)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("pages", [1, 2])
def test_records_under_a_key(write, size, layout, pages):
    path = write("\n".join([LAYOUTS[layout]] * pages), "places.geojson")
    assert items(path, "properties.name") == NAMES * pages
    assert notes(path, item="properties.name") == [f"{path}: the records are those under the key 'features'"]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("lost", [1, 15, 16, 300])
def test_a_file_that_is_cut_short(write, size, layout, lost):
    with pytest.raises(InputError):
        items(write(LAYOUTS[layout][:-lost], "in.json"), "properties.name")


def test_an_array_on_one_long_line(write, size):
    assert items(write(json.dumps(PLACES["features"]), "in.json"), "properties.name") == NAMES


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ('[{"id": 1}: {"id": 2}]', 1),
        ('[\n"id": "a"\n]', 2),
        ('[: {"id": 1}]', 1),
        ("[\n" + '{"id": 1},\n' * 300 + ":]", 302),
    ],
    ids=["between records", "between texts", "first", "last"],
)
def test_a_colon_in_an_array_is_refused(write, size, text, line):
    with pytest.raises(InputError, match=f"line {line} is not JSON: there is a ':' between the values"):
        items(write(text, "in.json"), "id")


def test_a_colon_in_a_wrapped_array_is_refused(write, size):
    text = '{"rows": [\n' + '{"id": 1},\n' * 300 + '{"id": 1}: {"id": 2}]}'
    with pytest.raises(InputError, match="line 302 is not JSON"):
        items(write(text, "in.json"), "id")


def test_two_arrays_of_records(write, size):
    with pytest.raises(InputError, match="both 'features' and 'deleted' hold records"):
        items(write(json.dumps(PLACES | {"deleted": PLACES["features"]}), "in.json"), "properties.name")


def test_a_record_with_an_array_of_its_own_is_no_wrapper(write):
    assert items(write('{"tags": [{"id": 1}], "id": 7}', "in.json"), "id") == ["7"]


def test_no_records_and_no_such_field(write):
    assert items(write('{"type": "FeatureCollection", "features": []}', "in.json"), "id") == []
    with pytest.raises(InputError, match="no column 'id'; the columns are 'user'"):
        items(write('{"rows": [{"user": 1}]}', "in.json"), "id")


@pytest.mark.parametrize("indent", [None, 1])
def test_a_feeds_rows_are_not_taken_for_insertions(write, indent):
    message = {"data": [{"id": "1"}], "database": "d", "table": "t", "type": "DELETE", "isDdl": False}
    with pytest.raises(InputError, match="--format canal"):
        items(write(json.dumps(message | {"pkNames": ["id"], "es": 1}, indent=indent), "in.json"), "id")
