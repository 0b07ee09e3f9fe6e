"""The keywords that the transforms and `bs.read` share, checked."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from beam_sketches.formats.layout import Layout
from beam_sketches.model.quantities import to_micros

Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


#: A column's name or number; or several, for a composite item.
Columns = str | int | Sequence[str | int]


def layout_from(columns: Mapping[str, Any], forget_when: str | Iterable[str], **spelling: Any) -> Layout:
    """The layout that keywords describe."""
    names: dict[str, Any] = {}
    for role, name in columns.items():
        if isinstance(name, tuple | list) and role == "item":
            names[role] = tuple(map(str, name))
        elif isinstance(name, tuple | list) or callable(name):
            raise TypeError(f"{role} takes the name of one field or column, not {name!r:.80}")
        elif name is not None:
            names[role] = str(name)
    words = forget_when.split(",") if isinstance(forget_when, str) else forget_when
    return Layout(**names, forget_when=tuple(map(str, words)), **spelling)


def request(
    caller: str,
    files: Files,
    columns: Mapping[str, Any],
    forget_when: str | Iterable[str],
    window: float | None,
    **spelling: Any,
) -> tuple[list[str], Layout, int | None]:
    """The files' patterns, their layout, and the windows' length in microseconds."""
    patterns = [os.fspath(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not patterns:
        raise ValueError(f"{caller} needs at least one file")
    layout = layout_from(columns, forget_when, **spelling)
    if window is None:
        return patterns, layout, None
    if (micros := to_micros(window, "window")) <= 0:
        raise ValueError(f"window must be a microsecond or more, not {window}")
    return patterns, replace(layout, time=layout.time or None, timed=True), micros
