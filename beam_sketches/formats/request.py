"""The keywords that the transforms and `bs.read` share, checked."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from beam_sketches.ingest.layout import STANDARD_COLUMNS, Layout
from beam_sketches.model.quantities import to_micros

Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


#: A column's name or number; or several, for a composite item.
Columns = str | int | Sequence[str | int]


def layout_from(**keywords: Any) -> Layout:
    """The layout that keywords describe."""
    for role in keywords.keys() & {*STANDARD_COLUMNS, "group", "forget_if"}:
        name = keywords[role]
        if isinstance(name, tuple | list) and role == "item":
            keywords[role] = tuple(map(str, name))
        elif isinstance(name, tuple | list) or callable(name):
            raise TypeError(f"{role} takes the name of one field or column, not {name!r:.80}")
        elif name is not None:
            keywords[role] = str(name)
    for name in keywords.keys() & {"forget_when", "retract_when"}:
        words = keywords[name]
        keywords[name] = tuple(map(str, words.split(",") if isinstance(words, str) else words))
    return Layout(**keywords)


def request(caller: str, arguments: Mapping[str, Any]) -> tuple[list[str], Layout, int | None]:
    """From the `locals()` of a call: the files' patterns, their layout, and the windows' microseconds."""
    files, window = arguments["files"], arguments["window"]
    patterns = [os.fspath(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not patterns:
        raise ValueError(f"{caller} needs at least one file")
    layout = layout_from(**{name: arguments[name] for name in arguments.keys() & Layout.__annotations__})
    if window is None:
        return patterns, layout, None
    if (micros := to_micros(window, "window")) <= 0:
        raise ValueError(f"window must be a microsecond or more, not {window}")
    return patterns, replace(layout, time=layout.time or None, timed=True), micros
