"""What all the files of a store have in common, and how two such sets of sketches may fail to fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from beam_sketches.sketches.stored import kind_of
from beam_sketches.store.description import Description
from beam_sketches.store.table import SketchTable, columns_for, schema_for


class Header(NamedTuple):
    """The description of some records, and what their sketches are."""

    description: Description
    #: The names of the sketches' columns.
    columns: tuple[str, ...] = ()
    #: Each sketch's `kind_text`, where there is any record.
    kinds: tuple[str, ...] = ()

    @property
    def schema(self) -> pa.Schema:
        """The columns of a file of these records."""
        return schema_for(self.description, self.columns)

    def with_types_of(self, stored: "Header") -> "Header":
        """The header with the types of a store's groups, if those have the same names."""
        theirs = stored.description
        if theirs.groups != self.description.groups:
            return self
        return self._replace(
            description=replace(self.description, types=theirs.types, typed_keys=theirs.typed_keys)
        )


def header_for(description: Description, stored: Sequence[bytes]) -> Header:
    """The header of records that are like one with these sketches."""
    return Header(description, columns_for(stored), tuple(map(kind_of, stored)))


def header_of(table: SketchTable) -> Header:
    """The header of an open file, going by its first record."""
    kinds = tuple(map(kind_of, table.first_sketches()))
    return Header(table.description, tuple(table.sketch_columns), kinds)


class Misfit(NamedTuple):
    """How a store and some new sketches differ, each in words."""

    stored: str
    offered: str
    #: Whether they cannot even stand in one table. Else they only cannot be added up.
    is_fatal: bool


def misfit_of(stored: Header, offered: Header, types_are_known: bool) -> Misfit | None:
    """The first difference that matters. The items are not compared, and nor is the sketches' memory."""
    if difference := stored.description.difference(offered.description):
        return Misfit(*difference, is_fatal=True)
    if not types_are_known:
        offered = offered.with_types_of(stored)
    stored_columns = _columns_text(stored.schema)
    offered_columns = _columns_text(offered.schema)
    if offered.columns and stored_columns != offered_columns:
        return Misfit(stored_columns, offered_columns, is_fatal=True)
    for stored_kind, offered_kind in zip(stored.kinds, offered.kinds, strict=False):
        if stored_kind != offered_kind:
            return Misfit(stored_kind, offered_kind, is_fatal=False)
    return None


def _columns_text(schema: pa.Schema) -> str:
    return "the columns " + ", ".join(f"{field.name} ({field.type})" for field in schema)
