"""Helpers that read files as lists of events."""

from dataclasses import replace

from beam_sketches.formats.files import find_files, split
from beam_sketches.formats.reading import Reader
from beam_sketches.ingest.layout import Layout


def chunks(path, keep_going=False, **layout):
    pieces = [piece for file in find_files([str(path)]) for piece in split(file)]
    return [chunk for piece in pieces for chunk in Reader(piece, Layout(**layout), keep_going=keep_going)]


def read(path, keep_going=False, **layout):
    """The file's events, without their row numbers."""
    batches = [chunk.batch for chunk in chunks(path, keep_going, **layout)]
    return [replace(batch.event(row), seq=0) for batch in batches for row in range(len(batch))]


def bad_rows(path, **layout):
    return [row for chunk in chunks(path, keep_going=True, **layout) for row in chunk.bad_rows]


def notes(path, **layout):
    (file,) = find_files([str(path)])
    reader = Reader(file, Layout(**layout))
    list(reader)
    return [notice.text for notice in reader.notices]
