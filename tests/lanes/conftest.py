import pytest

from beam_sketches.bounded import spill
from beam_sketches.formats import temporary
from beam_sketches.formats.readers import text_blocks
from beam_sketches.in_process import ordered, sources
from beam_sketches.store import sorting


def shrink(monkeypatch):
    """Buffers of a few events, so that short streams take every path that long ones do."""
    monkeypatch.setattr(text_blocks, "BLOCK_BYTES", 256)
    monkeypatch.setattr("beam_sketches.formats.opening.HEAD_LINES", 4)
    monkeypatch.setattr("beam_sketches.formats.readers.csv_rows.HEAD_LINES", 4)
    monkeypatch.setattr(sources, "BUFFER_ROWS", 20)
    monkeypatch.setattr(ordered, "MOST_UNFINISHED_BYTES", 5000)
    monkeypatch.setattr(ordered, "EVENTS_PER_LANE", 10)
    for name, size in {"RUN_BYTES": 3000, "BLOCK_BYTES": 600, "BATCH_BYTES": 2500}.items():
        monkeypatch.setattr(sorting, name, size)
    monkeypatch.setattr(sources, "MOST_WAITING_BYTES", 20_000)
    for name, size in {"RUN_BYTES": 1500, "BLOCK_BYTES": 300, "STEP_BYTES": 900, "MOST_RUNS": 3}.items():
        monkeypatch.setattr(spill, name, size)


@pytest.fixture
def small_buffers(monkeypatch):
    shrink(monkeypatch)


@pytest.fixture
def spools(monkeypatch):
    """The files that runs were spilled to."""
    files, make = [], temporary.Spool.__init__

    def watched(spool, purpose):
        make(spool, purpose)
        files.append(spool._file)

    monkeypatch.setattr(temporary.Spool, "__init__", watched)
    return files
