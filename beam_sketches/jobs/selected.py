"""The saved records that `query` answers from, sorted on disk by the result that each is for."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.jobs.observer import Observer, stage
from beam_sketches.jobs.overlaps import DoubleCounts, Entry, OverlapFinder, covered_by_later_files
from beam_sketches.jobs.roll_up import TARGETS, RollUp, result_keys
from beam_sketches.jobs.spec import QuerySpec
from beam_sketches.model import arrays
from beam_sketches.model.errors import InputError
from beam_sketches.model.hashing import hash_column
from beam_sketches.model.quantities import NO_TIME
from beam_sketches.model.runs import sums_of
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.many import sets
from beam_sketches.store.checks import naming
from beam_sketches.store.description import Description, require_alike
from beam_sketches.store.records import RECORDS, sketches_of
from beam_sketches.store.scopes import column_of, table_of_columns
from beam_sketches.store.sketch_file import SketchFile, reading
from beam_sketches.store.sorting import SortedRows

#: A selected record has the columns of `RECORDS`, and the others of an `Entry`.
_SCHEMA = pa.schema([*RECORDS, *pa.schema(dict.fromkeys(["file", "number", "content"], pa.int64()))])
_SPANS_AT_ONCE = 100_000
#: Gives the files to read for a path.
FilesOf = Callable[[str], Sequence[SketchFile]]


class _Kind(NamedTuple):
    has_group: bool
    has_window: bool


class SelectedRecords:
    """The records that a spec selects from some files and stores."""

    def __init__(self, spec: QuerySpec, paths: Sequence[str], files_of: FilesOf, observer: Observer) -> None:
        self.paths = paths
        self._spec = spec
        self.union_keys = result_keys(spec)
        self._group_keys = list(dict.fromkeys([*self.union_keys, "group"]))
        keys = list(dict.fromkeys([*self._group_keys, "start", "end", "number"]))
        self._schema = pa.schema([*_SCHEMA, *TARGETS]) if spec.adds_up else _SCHEMA
        self._rows = SortedRows(self._schema, keys, "sort the sketches")
        #: For running results and cohorts, tables of groups with the first and the last end that each has.
        self._spans: list[pa.Table] = []
        self._path_by_kind: dict[_Kind, str] = {}
        #: The warnings about files in which `batches` has met the same events.
        self.counted_twice: list[str] = []
        #: Whether `batches` has given one scope twice, outside a union.
        self.repeats_scope = False
        self.description = self._read(files_of, observer)

    def _read(self, files_of: FilesOf, observer: Observer) -> Description:
        """Take in the records, and return the description that their files share."""
        of_all_files = []
        of_files_with_records = {}
        files = [(place, file) for place, path in enumerate(self.paths) for file in files_of(path)]
        with stage(observer, "reading", len(files)):
            for place, file in files:
                with reading(file, self._spec.selection) as (description, batches):
                    of_all_files.append(description)
                    for records in batches:
                        of_files_with_records[file.path] = description
                        self._add(records, place, RollUp(self._spec, description, self.paths[place]))
                observer.advance()
        if len(self._path_by_kind) > 1:
            paths = list(self._path_by_kind.values())
            raise InputError(f"{paths[0]} and {paths[1]} differ in whether they have groups or windows")
        return require_alike(of_files_with_records) if of_files_with_records else of_all_files[0]

    def _add(self, records: pa.Table, file: int, roll_up: RollUp) -> None:
        has_window = column_of(records, "start") != NO_TIME
        for has_group in np.unique(column_of(records, "has_group")).tolist():
            for windowed in np.unique(has_window).tolist():
                self._path_by_kind[_Kind(bool(has_group), windowed)] = self.paths[file]
        count = len(records)
        needs_contents = self._spec.adds_up and not has_window.all()
        more_columns = {
            "file": np.full(count, file),
            "number": len(self._rows) + np.arange(count),
            "content": _hashes_of(sketches_of(records)) if needs_contents else np.zeros(count, np.int64),
        }
        columns = [*records.columns, *map(arrays.as_array, more_columns.values())]
        if self._spec.adds_up:
            columns += roll_up.targets(records)
        rows = pa.Table.from_arrays(columns, schema=self._schema)
        self._rows.add(rows)
        if self._spec.every or self._spec.cohorts:
            self._add_spans(
                pa.table({"group": rows["to_group"], "first": rows["to_end"], "last": rows["to_end"]})
            )

    def _add_spans(self, spans: pa.Table) -> None:
        self._spans.append(spans)
        if sum(map(len, self._spans)) > max(2 * len(self._spans[0]), _SPANS_AT_ONCE):
            self._spans = [self.target_spans()]

    def target_spans(self) -> pa.Table:
        """Each result's `group` in order, with the `first` and the `last` end that it has."""
        by_group = pa.concat_tables(self._spans).group_by("group", use_threads=False)
        spans = by_group.aggregate([("first", "min"), ("last", "max")]).select(
            ["group", "first_min", "last_max"]
        )
        return spans.rename_columns(["group", "first", "last"]).sort_by("group")

    @property
    def results_have_groups(self) -> bool:
        """Whether the records have groups, and the results keep any of their columns."""
        return self._spec.kept_groups != [] and any(kind.has_group for kind in self._path_by_kind)

    def __len__(self) -> int:
        return len(self._rows)

    def sketches(self, batch: pa.Table, row: int) -> list[Sketch]:
        """The sketches of one record of a batch, opened anew."""
        with naming(self.paths[column_of(batch, "file")[row]]):
            return sets.objects_at(sketches_of(batch), row)

    def each_opened(self) -> Iterator[list[Sketch]]:
        """The sketches of one record after another."""
        for batch in self._rows:
            for row in range(len(batch)):
                yield self.sketches(batch, row)

    def batches(self, keep_last: bool) -> Iterator[pa.Table]:
        """The records, result after result. With `keep_last`, none whose whole window later files cover."""
        left_out = pa.array(self._covered(), pa.int64()) if keep_last else None
        finder = OverlapFinder(self._group_keys)
        double_counts = DoubleCounts(self.paths, self.description.counting.time_zone, keep_last)
        for batch in self._rows:
            if left_out:
                batch = batch.filter(pc.invert(pc.is_in(batch["number"], left_out)))
            if not len(batch):
                continue
            self._look_at(finder.add(batch), double_counts)
            yield batch
        self._look_at(finder.finish(), double_counts)
        self.counted_twice = list(double_counts.warnings.values())

    def _look_at(self, runs: Iterator[list[Entry]], double_counts: DoubleCounts) -> None:
        """With no union, the records of a run all have the same scope."""
        if not self._spec.adds_up:
            self.repeats_scope = self.repeats_scope or any(runs)
            return
        for run in runs:
            double_counts.look_at(run)

    def _covered(self) -> list[int]:
        """The numbers of the records whose whole window later files cover."""
        return [entry.number for run in self._overlapping_runs() for entry in covered_by_later_files(run)]

    def _overlapping_runs(self) -> Iterator[list[Entry]]:
        finder = OverlapFinder(self._group_keys)
        for batch in self._rows:
            yield from finder.add(batch)
        yield from finder.finish()

    def rows_of_unions(self, batch: pa.Table, bounds: np.ndarray) -> pa.Table:
        """For the records between each two bounds, the first one's row with the scope of their union."""
        firsts = batch.drop_columns("sketches").take(arrays.as_array(bounds[:-1]))
        starts = column_of(firsts, "to_start")
        ends = column_of(firsts, "to_end")
        if self._spec.adds_all_times:
            starts = np.minimum.reduceat(column_of(batch, "start"), bounds[:-1])
            ends = np.maximum.reduceat(column_of(batch, "end"), bounds[:-1])
        groups = arrays.single(firsts["to_group"]) if self.results_have_groups else None
        scopes = table_of_columns(len(firsts), groups, starts, ends)
        others = firsts.drop_columns(scopes.column_names)
        columns = [*scopes.columns, pa.nulls(len(firsts), sets.STORED), *others.columns]
        return pa.Table.from_arrays(columns, schema=self._schema)


def with_stored(batch: pa.Table, stored: pa.LargeListArray) -> pa.Table:
    """A batch of selected records, with other sketches."""
    return batch.set_column(_SCHEMA.get_field_index("sketches"), "sketches", stored)


def _hashes_of(stored: pa.LargeListArray) -> np.ndarray:
    """A hash of each set's bytes."""
    data, bounds = arrays.bytes_of(stored.values)
    return sums_of(hash_column(data, bounds[:-1], bounds[1:], 0), arrays.buffer_of(stored, np.int64, extra=1))
