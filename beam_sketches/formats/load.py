"""`bs.load`: a saved file's records, for plain Python."""

import os
from typing import Any, NamedTuple

from beam_sketches.formats import saved
from beam_sketches.model.quantities import MICROS


class Record(NamedTuple):
    """The sketches of one group, and of the window from `start` to before `end`, in seconds since 1970.

    The first three are None in a file without groups or without windows.
    """

    group: str | None
    start: float | None
    end: float | None
    sketches: list[Any]


def load(path: str | os.PathLike[str]) -> list[Record]:
    """The records of a file from `--save` or `WriteSketches`, by time and then by group."""
    return [
        Record(group, _seconds(start), _seconds(end), sketches)
        for (group, start, end), sketches in saved.load(os.fspath(path)).items()
    ]


def _seconds(micros: int | None) -> float | None:
    return None if micros is None else micros / MICROS
