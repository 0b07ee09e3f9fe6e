"""Saving sketches that a test has made."""

from beam_sketches.store import files
from beam_sketches.store.description import Description
from beam_sketches.store.saved import SavedSketches


def save(path, sketches, description=None):
    saved = SavedSketches()
    saved.description = description or Description()
    for scope, some in sketches.items():
        saved.add(scope, some)
    files.save(path, saved)
