"""What a finished run says of how it read its files, and the check that it lost none of their events."""

from beam_sketches.cli.messages import inform, say, say_all
from beam_sketches.cli.running.intake import Outcome
from beam_sketches.cli.running.job import Inputs, Job
from beam_sketches.formats.feeds.tables import require_one_table
from beam_sketches.ingest.layout import ROLES, Layout
from beam_sketches.ingest.names import fold
from beam_sketches.model.errors import InputError
from beam_sketches.model.operations import OP_NAMES

_MOST_WORDS = 8


def check_whole(outcome: Outcome, job: Job, inputs: Inputs) -> None:
    """A runner may drop elements with no error. With retention no result counts all events."""
    require_one_table(list(dict.fromkeys(outcome.listed("tables"))), job.layout.table)
    read = outcome.total("events") + sum(inputs.saved[scope][0].events for scope in inputs.saved)
    if (applied := sum(outcome.applied.values()) + outcome.counted) != read and not job.plan.retain:
        raise InputError(
            f"{read:,} events were read, but the results hold {applied:,}: the runner lost or repeated some, "
            "as Beam's --direct_running_mode=multi_threading does; nothing is reported or saved"
        )


def remark(outcome: Outcome, layout: Layout, notes: list[str], bad_file: str | None, quiet: bool) -> None:
    """`notes` are from before the run. With `quiet` results, their count of bad rows would go unseen."""
    for line in list(
        dict.fromkeys(_guesses(summary.guessed) for summary in outcome.summaries if summary.guessed)
    )[:3]:
        inform(line)
    say_all("note", notes + outcome.notes + outcome.listed("notes"))
    say_all("warning", outcome.listed("warnings")[:1] + outcome.warnings)
    _remark_on_words(layout, {*outcome.listed("words")})
    if backfilled := outcome.total("backfilled"):
        say(
            f"warning: {backfilled:,} of the insertions may be older than a forget or request that the "
            "resumed sketches have applied, and so bring erased items back; to erase those again, list them "
            "in --forget FILE, here or in `query --save`"
        )
    if (skipped := outcome.total("skipped")) and not outcome.total("events"):
        say(f"warning: no row has an item, so all {skipped:,} are left out; --item names its column")
    bad, forgets = outcome.total("bad_rows"), outcome.total("bad_forgets")
    if forgets:
        say(
            f"warning: {forgets:,} of the rows in {bad_file} look like forgets, so their items are not erased"
        )
    if bad > max(outcome.total("events"), 1):
        say(f"warning: most rows were bad, {bad:,} of them, and are in {bad_file}")
    elif bad and quiet:
        say(f"warning: {bad:,} of the rows were bad, and are in {bad_file}")


def _guesses(guessed: dict[str, str]) -> str:
    roles = [role for role in ROLES if role in guessed]
    taken = ", ".join(f"{guessed[role]!r:.60} for the {ROLES[role]}" for role in roles)
    ways = [f"--{role} ''" for role in roles if role != "item"]
    how = f"{' or '.join(ways)} leaves {'one' if ways[1:] else 'it'} out" if ways else "--item names another"
    return f"note: columns taken: {taken}; {how}"


def _remark_on_words(layout: Layout, seen: set[str]) -> None:
    """A mistyped or missing word in --forget-when would turn forgets into insertions."""
    for flag, words in ("--forget-when", layout.forget_when), ("--retract-when", layout.retract_when):
        if seen and (unseen := sorted({*map(fold, words)} - seen)):
            say(f"warning: no row has the operation {' or '.join(map(repr, unseen))} of {flag}")
    if others := sorted(seen - {"", *OP_NAMES, *layout.own_words}):
        more = ", ..." * (len(others) > _MOST_WORDS)
        inform(f"note: counted as insertions: {', '.join(others[:_MOST_WORDS]):.300}{more}")
