import pytest

from beam_sketches.formats.readers import text_blocks


@pytest.fixture
def write(tmp_path):
    def write(content, name="events.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(params=["one block", "many blocks"])
def any_blocks(request, monkeypatch):
    """Results must not depend on where a file is cut into blocks."""
    if request.param == "many blocks":
        monkeypatch.setattr(text_blocks, "BLOCK_BYTES", 7)
        monkeypatch.setattr("beam_sketches.formats.opening.HEAD_LINES", 6)
        monkeypatch.setattr("beam_sketches.formats.readers.csv_rows.HEAD_LINES", 6)
