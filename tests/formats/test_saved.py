"""The file that --save writes."""

import os
import stat
from pathlib import Path

import fastavro
import pytest

import beam_sketches as bs
from beam_sketches.model.counting import counting_settings
from beam_sketches.model.errors import InputError
from beam_sketches.store import avro
from beam_sketches.store.description import Description
from beam_sketches.store.files import load
from beam_sketches.store.scopes import Scope
from tests.formats.reading import read
from tests.formats.saving import save


@pytest.fixture
def sketches():
    return {
        Scope("eu", 0, 10**6): [bs.Summary().update(["a", "b"])],
        Scope("us", 0, 10**6): [bs.Summary().update(["c"]), bs.Summary(seed=1)],
    }


@pytest.fixture
def path(tmp_path, sketches):
    save(str(tmp_path / "saved.avro"), sketches)
    return tmp_path / "saved.avro"


def test_sketches_come_back(path, sketches):
    assert load(str(path)) == sketches


def test_any_avro_reader_opens_the_file(path):
    with path.open("rb") as file:
        first, _ = fastavro.reader(file)
    assert (first["group"], bs.from_bytes(first["sketches"][0]).distinct().value) == ("eu", 2)


def test_equal_sketches_give_equal_files(path, sketches):
    before = path.read_bytes()
    save(str(path), dict(reversed(sketches.items())))
    assert path.read_bytes() == before


def test_a_sketchs_own_bytes_are_read_too(write):
    sketch = bs.Summary().update(["a"])
    assert load(str(write(sketch.to_bytes(), "sketch.bin"))) == {Scope(): [sketch]}


def test_a_file_cut_anywhere_is_an_error(path):
    data = path.read_bytes()
    for size in range(len(data)):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match="cut short"):
            load(str(path))


def test_no_changed_byte_changes_the_sketches_in_silence(path, sketches):
    data, refused = path.read_bytes(), 0
    for at in range(len(data)):
        path.write_bytes(data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :])
        try:
            assert load(str(path)) == sketches
        except InputError:
            refused += 1
    assert refused > len(data) * 0.8


def test_a_newer_file_says_to_upgrade(path, sketches, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(avro, "VERSION", 3)
        save(str(path), sketches, Description(groups=("region",)))
    with pytest.raises(InputError, match="version 3, newer than the version 2 .* upgrade"):
        load(str(path))


def test_a_changed_description_is_noticed(path, sketches):
    save(str(path), sketches, description := Description(counting_settings("Europe/Oslo", "0.01", "case")))
    assert load(str(path)).description == description
    path.write_bytes(path.read_bytes().replace(b"0.01", b"0.02"))
    with pytest.raises(InputError, match="damaged"):
        load(str(path))


def test_events_and_sketches_are_not_mistaken_for_each_other(path, write):
    with pytest.raises(InputError, match="holds saved sketches"):
        read(path)
    with pytest.raises(InputError, match="not one of saved sketches"):
        load(str(write("item\na\n")))


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch, fault):
    def fail(_):
        raise fault

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault)):
        save(str(path), {})
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_replacing_keeps_the_mode_and_follows_a_link(path):
    path.chmod(0o600)
    link = Path(path.parent, "latest.avro")
    link.symlink_to(path)
    save(str(link), {})
    assert (link.is_symlink(), load(str(path)), stat.S_IMODE(path.stat().st_mode)) == (True, {}, 0o600)
