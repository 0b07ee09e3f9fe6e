"""Which result each saved record is for, by `query`'s flags for groups and time."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from beam_sketches.ingest.groups import columns_of, joined_groups
from beam_sketches.jobs.spec import QuerySpec
from beam_sketches.lanes.plan import retained_since, ticks_retained
from beam_sketches.model import arrays
from beam_sketches.model.errors import UsageError
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.times.spans import Calendar, end_of, length_of, start_of, step_of, step_text
from beam_sketches.store.description import Description
from beam_sketches.store.names import Window
from beam_sketches.store.scopes import column_of

#: The columns that say which result a record is for. A bound is `NO_TIME` where all times are added up.
TARGETS = pa.schema({"to_group": pa.large_string(), "to_start": pa.int64(), "to_end": pa.int64()})


def result_keys(spec: QuerySpec) -> list[str]:
    """The columns that all the records of one result agree in. Results are worked out in their order."""
    if not spec.adds_up:
        return ["end", "start", "group"]
    groups = ["to_group"]
    if spec.kept_groups is None:
        groups = ["group"]
    elif not spec.kept_groups:
        groups = []
    if spec.adds_all_times:
        return groups
    times = ["to_end"] if spec.window or spec.every else ["to_end", "to_start"]
    return groups + times if spec.cohorts else times + groups


class RollUp:
    """The spec, as it applies to the records of a `path` that have a description."""

    def __init__(self, spec: QuerySpec, description: Description, path: str) -> None:
        self._spec = spec
        self._description = description
        self._path = path
        zone = description.counting.time_zone
        span = spec.window or spec.every
        #: That of the results' windows or ticks, if they are not the stored windows.
        self.step = step_of(span, zone) if span else None
        self._retain = None
        if spec.retain:
            self._retain = step_of(spec.retain, zone)
            if not self.step or not ticks_retained(self.step, self._retain):
                raise UsageError("--retain must be a multiple of --every, which it needs")
        self._places = None
        if spec.kept_groups is not None:
            self._places = description.places_of(spec.kept_groups, "--group", path)

    def retained_since(self, tick: int) -> int:
        """The earliest time that the running result of a tick covers."""
        if self.step is None or self._retain is None:
            return NO_TIME
        return retained_since(tick, self.step, length_of(self._retain))

    def targets(self, records: pa.Table) -> list[pa.Array]:
        """The columns of `TARGETS`."""
        starts = column_of(records, "start")
        ends = column_of(records, "end")
        if self._spec.adds_all_times:
            starts = np.full(len(records), NO_TIME)
            ends = starts
        elif self.step or self._spec.cohorts:
            starts, ends = self._spans_around(starts, ends)
        return [self._groups_of(records), arrays.as_array(starts), arrays.as_array(ends)]

    def _groups_of(self, records: pa.Table) -> pa.Array:
        groups = arrays.single(records["group"])
        if self._places is None:
            return groups
        if not self._places:
            return arrays.as_binary(np.zeros(0, np.uint8), np.zeros(len(groups) + 1, np.int64)).cast(
                groups.type
            )
        columns = columns_of(groups, max(len(self._description.groups), 1))
        return arrays.plain(joined_groups([columns[place] for place in self._places])).cast(groups.type)

    def _spans_around(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flag = "--cohorts"
        if self.step:
            flag = f"--{'window' if self._spec.window else 'every'} {step_text(self.step)}"
        if (starts == NO_TIME).any():
            raise UsageError(f"{flag} needs times, and {self._path} was saved without --window")
        if not self.step:
            return starts, ends
        span_ends = end_of(self.step, starts)
        cut = np.flatnonzero(ends > span_ends)
        if len(cut):
            window = Window(int(starts[cut[0]]), int(ends[cut[0]]))
            raise UsageError(
                f"{self._path} has the window from {window.text(self._description.counting.time_zone)}, "
                f"which would lie in more than one span of {flag}"
            )
        return start_of(self.step, starts), span_ends

    def described(self, description: Description) -> Description:
        """The description of the results of records that all together have this one."""
        if self._spec.window:
            description = replace(
                description, calendar=self.step if isinstance(self.step, Calendar) else None
            )
        if self._places is None:
            return description
        names = description.groups or ("group",)
        types = tuple(description.types[place] for place in self._places) if description.types else ()
        return replace(
            description,
            groups=tuple(names[place] for place in self._places),
            types=types,
            typed_keys=description.typed_keys and bool(types),
        )
