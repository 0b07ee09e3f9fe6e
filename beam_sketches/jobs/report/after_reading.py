"""What a finished count says of how it read its files, and the check that it lost none of their events."""

from beam_sketches.formats.feeds.tables import require_one_table
from beam_sketches.ingest.layout import ROLES, Layout
from beam_sketches.ingest.names import fold
from beam_sketches.jobs.report.outcome import Outcome
from beam_sketches.jobs.report.task import Inputs, Task
from beam_sketches.jobs.spec import ReportSpec
from beam_sketches.model.errors import InputError
from beam_sketches.model.notices import Level, Notice, inform, note, notify_few, warn
from beam_sketches.model.operations import OP_NAMES
from beam_sketches.model.printable import plural

_MOST_GUESSES = 3
_MOST_WORDS = 8


def check_whole(task: Task, inputs: Inputs, outcome: Outcome) -> None:
    """Refuse results that mix a feed's tables, or that lack events: a runner may drop some with no error."""
    tables = dict.fromkeys(table for piece in outcome.pieces for table in piece.tables)
    require_one_table(list(tables), task.layout.table)
    if task.plan.retain:  # no result counts all events
        return
    read = outcome.events_read + inputs.resumed.events
    if outcome.events_counted != read:
        raise InputError(
            f"{read:,} events were read, but the results hold {outcome.events_counted:,}: the runner lost or "
            "repeated some, as Beam's --direct_running_mode=multi_threading does; "
            "nothing is reported or saved"
        )


def give_notices(spec: ReportSpec, task: Task, outcome: Outcome, dated_forget: str | None) -> None:
    """Give all that the user should know of the count. `dated_forget` is one more warning, or None."""
    pieces = outcome.pieces
    guesses = list(dict.fromkeys(_guesses_text(piece.guessed) for piece in pieces if piece.guessed))
    for text in guesses[:_MOST_GUESSES]:
        inform(text)
    early_times = next((piece.early_times for piece in pieces if piece.early_times), None)
    notices = [Notice(Level.WARNING, text) for text in (early_times, dated_forget) if text]
    notices += task.notices
    notices += outcome.notices
    for piece in pieces:
        notices += piece.notices
    for level in (Level.NOTE, Level.WARNING):
        notify_few(notice for notice in notices if notice.level is level)
    _tell_of_op_words(task.layout, {word for piece in pieces for word in piece.op_words})
    if backfilled := sum(piece.backfilled for piece in pieces):
        warn(
            f"{backfilled:,} of the insertions may be older than a forget or request that the "
            "resumed sketches have applied, and so bring erased items back; to erase those again, list them "
            "in --forget FILE, here or in `query --save`"
        )
    _warn_of_rows_left_out(spec, outcome)
    if spec.where and pieces and not outcome.events_read:
        warn("no event meets --where")
    if outside := sum(piece.outside for piece in pieces):
        note(f"{plural(outside, 'row')} outside --since and --until left out")


def _guesses_text(guessed: dict[str, str]) -> str:
    """Which column was taken for each role, and how to undo that."""
    roles = [role for role in ROLES if role in guessed]
    taken = ", ".join(f"{guessed[role]!r:.60} for the {ROLES[role]}" for role in roles)
    ways_out = [f"--{role} ''" for role in roles if role != "item"]
    if not ways_out:
        advice = "--item names another"
    elif len(ways_out) == 1:
        advice = f"{ways_out[0]} leaves it out"
    else:
        advice = f"{' or '.join(ways_out)} leaves one out"
    return f"columns taken: {taken}; {advice}"


def _tell_of_op_words(layout: Layout, seen: set[str]) -> None:
    """A mistyped or missing word in --forget-when would turn forgets into insertions."""
    if not seen:
        return
    for flag, words in (("--forget-when", layout.forget_when), ("--retract-when", layout.retract_when)):
        if unseen := sorted(set(map(fold, words)) - seen):
            warn(f"no row has the operation {' or '.join(map(repr, unseen))} of {flag}")
    if others := sorted(seen - {"", *OP_NAMES, *layout.own_words}):
        text = f"counted as insertions: {', '.join(others[:_MOST_WORDS]):.300}"
        if len(others) > _MOST_WORDS:
            text += ", ..."
        inform(text)


def _warn_of_rows_left_out(spec: ReportSpec, outcome: Outcome) -> None:
    """Warn where the rows that --skip-empty or --bad-rows left out may have been needed."""
    skipped = sum(piece.skipped for piece in outcome.pieces)
    bad_rows = sum(piece.bad_rows for piece in outcome.pieces)
    bad_forgets = sum(piece.bad_forgets for piece in outcome.pieces)
    if skipped and not outcome.events_read:
        warn(f"no row has an item, so all {skipped:,} are left out; --item names its column")
    if bad_forgets:
        warn(
            f"{bad_forgets:,} of the rows in {spec.bad_rows} look like forgets, so their items are not erased"
        )
    if bad_rows > max(outcome.events_read, 1):
        warn(f"most rows were bad, {bad_rows:,} of them, and are in {spec.bad_rows}")
    elif bad_rows and (spec.warn_of_bad_rows or not outcome.results):
        warn(f"{bad_rows:,} of the rows were bad, and are in {spec.bad_rows}")
