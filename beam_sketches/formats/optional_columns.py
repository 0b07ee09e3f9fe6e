"""Columns that only some of a run's files have, as in a table that has gained or lost them over time.

Such a column is empty in the other files. One that no file has is more likely mistyped, and stays an error.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from beam_sketches.formats.files import Piece
from beam_sketches.formats.group_types import type_of
from beam_sketches.formats.reading import Reader
from beam_sketches.ingest.layout import FEEDS, Layout, is_group, is_label, is_position


class OptionalColumns(NamedTuple):
    """A layout whose `optional` roles are settled, and by role the types of those that are groups."""

    layout: Layout
    group_types: dict[str, str]


def find_optional_columns(files: Sequence[Piece], layout: Layout) -> OptionalColumns:
    """Makes optional each column that may be empty and that any of the files has."""
    if len(files) <= 1 or layout.format in FEEDS:
        return OptionalColumns(layout, {})
    layout = layout.with_numbers_parted()
    # "site,device" names two columns, unless there is one of that whole name.
    if parted := layout.parted("group"):
        is_one_column = "group" in _types_in(files[0], layout, {"group"}, to_the_end=False)
        if not is_one_column:
            found = _search(files, parted)
            if len(found.group_types) == len(parted.groups):
                return found
            of_whole_name = _search(files, layout)
            return of_whole_name if of_whole_name.group_types else found
    return _search(files, layout)


def _roles_that_may_be_empty(layout: Layout) -> frozenset[str]:
    """Those of groups, conditions, the value and --forget-if. A column's number means nothing elsewhere."""
    roles = set(filter(is_label, layout.named))
    if "value" in layout.required:
        roles.add("value")
    if layout.forget_if:
        roles.add("op")
    return frozenset(role for role in roles if role in layout.wanted and not is_position(layout.wanted[role]))


def _search(files: Sequence[Piece], layout: Layout) -> OptionalColumns:
    """Looks at the start of the first file, and then from the last backwards, since tables gain columns."""
    roles = _roles_that_may_be_empty(layout)
    types = _types_in(files[0], layout, set(roles), to_the_end=False) if roles else {}
    for file in reversed(files):
        missing = set(roles).difference(types)
        if not missing:
            break
        types |= _types_in(file, layout, missing, to_the_end=True)
    group_types = {role: type_name for role, type_name in types.items() if is_group(role)}
    return OptionalColumns(replace(layout, optional=frozenset(types)), group_types)


def _types_in(file: Piece, layout: Layout, roles: set[str], to_the_end: bool) -> dict[str, str]:
    """The type of each of these roles' columns that the file has.

    With `to_the_end`, a file whose records differ in their fields is read until it has shown them all.
    """
    reader = Reader(file, replace(layout, optional=_roles_that_may_be_empty(layout)))
    types: dict[str, str] = {}
    with closing(reader.all_cells()) as all_cells:
        for cells in all_cells:
            for role in (roles & reader.opening.found_roles).difference(types):
                types[role] = type_of(cells.columns[role])
            if len(types) == len(roles) or not (to_the_end and cells.may_gain_fields):
                break
    return types
