"""Saving sketches that a test has made."""

from beam_sketches.store import files
from beam_sketches.store.records import Description, SavedFile


def save(path, sketches, description=None):
    saved = SavedFile()
    saved.description = description or Description()
    for scope, some in sketches.items():
        saved.add(scope, some)
    files.save(path, saved)
