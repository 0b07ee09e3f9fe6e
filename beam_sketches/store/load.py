"""`bs.load`: a saved file's records, for plain Python."""

import os
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from types import MappingProxyType
from typing import Any, NamedTuple

from beam_sketches.formats.group_types import typed_key
from beam_sketches.model.quantities import MICROS
from beam_sketches.store import files
from beam_sketches.store.selection import selection_of


class _Fields(NamedTuple):
    group: Any
    start: float | None
    end: float | None
    sketches: list[Any]


class Record(_Fields):
    """The sketches of one group, and of the window from `start` to before `end`, in seconds since 1970.

    The first three are None in a file without groups or without windows. As a tuple it has those four fields.
    """

    #: What the sketches' counts are multiples of, or None for plain counts.
    unit: Decimal | None = None
    #: The group's values, by the names of their columns.
    columns: Mapping[str, Any] = MappingProxyType({})


def load(
    path: str | os.PathLike[str], *, since: Any = None, until: Any = None, only: Iterable[Any] | None = None
) -> list[Record]:
    r"""The records of a file or a store from `--save` or `WriteSketches`, by time and then by group.

    Each has `group`, `start`, `end` and `sketches`; and also the `unit`, and the group's values by name in
    `columns`.

    `since` and `until` keep the windows that lie within those times, and `only` those of some groups.

    Args:
        path: An Avro file or a Parquet store.
        since, until: Times, as text or as `insert` takes them.
        only: A list of groups.

    >>> _ = Path("clicks.csv").write_text("time,user\n2025-03-01,ann\n2025-03-02,ann\n2025-03-02,bob\n")
    >>> _ = bs.report("clicks.csv", item="user", time="time", window="day", save="days.avro")
    >>> [day.sketches[0].distinct().value for day in bs.load("days.avro")]
    [1, 2]
    """
    path = os.fspath(path)
    saved = files.load(path, selection_of(since, until, only))
    # The command's Avro files have always given their groups as text.
    if saved.description.typed_keys or files.is_table(path):
        types = saved.description.group_types
    else:
        types = saved.description.text_types
    records = []
    for scope, stored in saved.records():
        group = None if scope.group is None else typed_key(scope.group, types)
        record = Record(group, _seconds(scope.start), _seconds(scope.end), saved.opened(stored))
        record.unit = saved.description.counting.unit
        record.columns = _by_column(group, saved.description.groups) if scope.group is not None else {}
        records.append(record)
    return records


def _by_column(group: Any, names: Sequence[str]) -> dict[str, Any]:
    """A file that names no columns has groups of one."""
    values = group if len(names) > 1 else (group,)
    return dict(zip(names or ["group"], values, strict=True))


def _seconds(micros: int | None) -> float | None:
    return None if micros is None else micros / MICROS
