"""Which of a run's files a store has yet to count, and what its history is to say of them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from beam_sketches.formats import storage
from beam_sketches.formats.files import Piece
from beam_sketches.ingest.conditions import conditions_of
from beam_sketches.ingest.layout import STANDARD_COLUMNS
from beam_sketches.jobs.spec import ReportSpec
from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import note, warn
from beam_sketches.model.printable import plural
from beam_sketches.store.history import History, LoadedFile
from beam_sketches.store.loaded import LoadedFiles, cover
from beam_sketches.store.names import Window


@dataclass
class NewFiles:
    """The files to count, numbered from 0."""

    pieces: list[Piece] = field(default_factory=list)
    #: By its number, each one that is a file, as a history has it.
    identities: dict[int, LoadedFile] = field(default_factory=dict)
    #: By its number, the times of a file's rows that the store has already.
    counted: dict[int, Sequence[Window]] = field(default_factory=dict)
    #: The numbers of the files whose rows outside --since and --until are taken to be in the store too.
    counted_outside: set[int] = field(default_factory=set)
    #: Files that the store has, under a name or a time that is new to it.
    renamed: list[LoadedFile] = field(default_factory=list)

    def as_loaded(self, times: Window | None, with_rows_outside: Collection[int]) -> tuple[LoadedFile, ...]:
        """The files for the history. Of one with rows outside the `times`, a later append takes the rest."""
        loaded = list(self.renamed)
        for number, file in self.identities.items():
            if times and number in with_rows_outside and number not in self.counted_outside:
                file = replace(file, since=times.start, until=times.end)
            loaded.append(file)
        return tuple(loaded)

    def require_unchanged(self) -> None:
        """Refuse a file that was written to while it was counted, since it is not known what of it was."""
        for number in self.identities:
            piece = self.pieces[number]
            if [(file.size, file.modified) for file in storage.match(piece.path)] != [
                (piece.size, piece.modified)
            ]:
                raise InputError(f"{piece.name} changed while it was being read, so nothing is appended")


def _known(spec: ReportSpec, history: History) -> LoadedFiles:
    named = [spec.item, spec.op, spec.value, spec.time, spec.group, spec.forget_if]
    columns = [part.strip() for name in named if name for part in name.split(",")]
    where = conditions_of(spec.where)
    columns += [condition.column for condition in where]
    return LoadedFiles(history, [*STANDARD_COLUMNS, *columns], where)


def all_files(spec: ReportSpec, files: Sequence[Piece], history: History, had_sketches: bool) -> NewFiles:
    """Those of an overwrite. With no mode, a run on Beam does not fetch its files just for their digests."""
    known = _known(spec, history)
    knows_all_files = not history.begins_late if history.commits else not had_sketches
    inputs = NewFiles(list(files))
    for piece in files:
        if piece.modified is None:
            continue
        file = known.identify(piece, may_read=bool(spec.mode) or not spec.beam)
        inputs.identities[piece.number] = file
        is_corrected = known.knows_path(file) and not known.knows_content(file)
        if is_corrected or not knows_all_files:
            inputs.counted_outside.add(piece.number)
    return inputs


def new_files(spec: ReportSpec, files: Sequence[Piece], history: History, times: Window) -> NewFiles:
    """Those of an append of the rows within these `times`. It gives a note of those that it leaves out."""
    inputs = NewFiles()
    if history.has_write_id(spec.write_id):
        note(f"{spec.save} already has the write {spec.write_id!r:.80}, so nothing is appended")
        return inputs
    known = _known(spec, history)
    left_out = []
    for piece in files:
        if piece.modified is None:
            if spec.write_id is None:
                note(
                    f"{piece.name} is no file, so appending it again would count it twice; "
                    "--write-id prevents that"
                )
            inputs.pieces.append(piece._replace(number=len(inputs.pieces)))
        elif not _take(inputs, piece, known, times, spec):
            left_out.append(piece.name)
    if len(left_out) == 1:
        note(f"{spec.save} already has {left_out[0]}, so it is left out")
    elif left_out:
        note(
            f"{spec.save} already has {plural(len(left_out), 'file')}, which are left out; "
            f"the first is {left_out[0]}"
        )
    return inputs


def _take(inputs: NewFiles, piece: Piece, known: LoadedFiles, times: Window, spec: ReportSpec) -> bool:
    """Add a file to the `inputs`, unless the store or an earlier file has its rows. Returns whether it is."""
    file = known.identify(piece)
    counted = known.counted_times(file)
    if not counted and known.knows_content(file):
        text = f"{piece.name} was loaded into {spec.save} with another --where"
        if not spec.where:
            raise InputError(
                f"{text}, so some rows would count twice; name the others, or use --mode overwrite"
            )
        warn(f"{text}, so any row that meets both counts twice")
    elif not counted and known.knows_path(file):
        raise InputError(
            f"{piece.name} has changed since it was loaded into {spec.save}, so appending it could count "
            "events twice; build its windows again with --mode overwrite, from all the files that have them"
        )
    is_new = not cover(counted, times)
    file_in_range = replace(file, since=times.start, until=times.end)
    if is_new:
        number = len(inputs.pieces)
        inputs.pieces.append(piece._replace(number=number))
        inputs.identities[number] = file
        inputs.counted[number] = counted
    elif not known.knows_as_it_is(file):
        inputs.renamed.append(file_in_range)
    known.add([file_in_range])
    return is_new
