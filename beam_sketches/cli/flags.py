"""The flags of each command."""

import argparse
from collections.abc import Callable
from typing import Any

from beam_sketches.ingest.layout import FORMATS
from beam_sketches.jobs import values
from beam_sketches.jobs.spec import UNIONS
from beam_sketches.model.counting import RULES
from beam_sketches.model.errors import UsageError
from beam_sketches.store.history import MODES, OVERWRITE


def _argument_type(read: Callable[[str], Any]) -> Callable[[str], Any]:
    """A reader of text whose error argparse shows as it is."""

    def convert(text: str) -> Any:
        try:
            return read(text)
        except UsageError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _adder(container: Any) -> Callable[..., None]:
    """A function that adds a job's flag to a parser or a group, with the reader that its value has."""

    def add(flag: str, **settings: Any) -> None:
        field = flag.lstrip("-").replace("-", "_")
        if field in values.READERS:
            settings["type"] = _argument_type(values.READERS[field])
        container.add_argument(flag, **settings)

    return add


def _group(
    parser: argparse.ArgumentParser, title: str, description: str | None = None
) -> Callable[..., None]:
    """A function that adds flags under a new heading of the help."""
    return _adder(parser.add_argument_group(title, description))


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="files, globs or directories; - is standard input"
    )
    add = _group(
        parser,
        "what to count",
        "A column is a name, a nested field (user.id), or a number if there is no header. '' leaves it out.",
    )
    add("--item", metavar="COL", help="the thing counted, or its parts: user,site (default: item)")
    add("--value", metavar="COL", help="the count or the operation's argument (default: value, if present)")
    add("--unit", metavar="U", help="values are multiples of this, such as 0.01 for money")
    add("--where", action="append", metavar="COL=A,B", help="keep the rows with these values, or != others")
    add("--negatives", choices=("subtract",), help="a negative value subtracts, down to 0")
    add("--skip-empty", action="store_true", help="leave out the rows that have no item")
    add(
        "--normalize",
        metavar="RULES",
        action="append",
        help=f"count spellings as one, by {', '.join(sorted(RULES))}",
    )
    add = _group(
        parser,
        "groups and time",
        "A span is day, week, month, quarter or year, or a length such as 15m, 6h or 7d.",
    )
    add("--group", metavar="COL", help="a result for each value of this column, or of several: a,b")
    add(
        "--time",
        metavar="COL",
        help="the event's time, or date,time (default: time, if present; else row order)",
    )
    add("--time-zone", metavar="ZONE", help="that of days, and of times with no offset (default: UTC)")
    add("--since", metavar="T", help="leave out the rows before this time")
    add("--until", metavar="T", help="leave out the rows from this time on")
    add("--window", metavar="SPAN", help="a result for each window")
    add("--every", metavar="SPAN", help="a running result at the end of each span")
    add(
        "--retain",
        metavar="SPAN",
        help="with --every, cover only the last insertions, of this span",
    )
    add(
        "--halve-every",
        metavar="SPAN",
        help="halve all counts at each multiple of this length",
    )


def _add_requests(parser: argparse.ArgumentParser) -> Callable[..., None]:
    """Returns the function that adds more flags under the same heading."""
    add = _group(parser, "erasing")
    add("--forget", action="append", metavar="FILE", help="erase the items listed in FILE, one a line")
    add("--forget-column", metavar="COL", help="the item's column, if that FILE is a table")
    add("--receipt", metavar="F.csv", help="write for each request whether it matched an item")
    return add


def _add_erasing(parser: argparse.ArgumentParser) -> None:
    add = _add_requests(parser)
    add("--op", metavar="COL", help="each row's operation (default: op, if present)")
    add("--forget-when", metavar="WORDS", action="append", help="your words for forget; other words insert")
    add("--retract-when", metavar="WORDS", action="append", help="your words for taking one row back")
    add("--forget-if", metavar="COL", help="rows in which this column is set are forgets, as with deleted_at")
    add(
        "--deletes",
        choices=("forget", "retract"),
        default="forget",
        help="a change feed's delete forgets the item (default), or takes one row back, to count live rows",
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = _group(parser, "reading files")
    add(
        "--format",
        choices=FORMATS,
        metavar="NAME",
        help=f"{', '.join(FORMATS)} (default: by content and name)",
    )
    add("--table", metavar="NAME", help="the table to take from a change feed; may be a glob")
    add("--encoding", metavar="NAME", help="the code page of a file that is not Unicode, such as cp1251")
    add("--delimiter", metavar="CHAR", help="(default: by the header)")
    add("--decimal", metavar="MARK", choices=(".", ","), help="the decimal mark: . or ,")
    add(
        "--time-format",
        metavar="F",
        help="s, ms, us or ns; dmy, mdy or ymd; excel; utc; or a strptime pattern",
    )
    add("--bad-rows", metavar="F.csv", help="write bad rows here and go on, instead of stopping")


def _add_sketching(parser: argparse.ArgumentParser, history: bool) -> None:
    add = _group(parser, "sketches")
    add("--memory", metavar="SIZE", help="the most that each sketch stores (default: 1MB)")
    add("--seed", metavar="N", help="the seed of every random choice (default: 0)")
    add("--shards", metavar="N", help="parts that workers can build in parallel (default: 1)")
    add("--combine", action="store_true", help="read twice and on all cores, in place of sorting")
    add("--resume", metavar="FILE", help="continue from saved sketches")
    if history:
        add(
            "--sketches",
            metavar="NAMES",
            help="summary, heavy_hitters or both (default); the first keeps no text",
        )
        add("--history", action="store_true", help="take delete_prefix and delete_suffix")


def _add_questions(parser: argparse.ArgumentParser) -> None:
    add = _group(parser, "questions")
    add("--moments", metavar="P,...", help="sums of count**p (default: 2)")
    add("--top", metavar="N", help="how many top items to list (default: 10)")
    add("--count", action="append", metavar="ITEM", help="the count of this item; may be repeated")
    add("--heavy", metavar="EPS", help="the items whose count is at least EPS x sqrt(F2)")
    add("--histogram", action="store_true", help="how many items have count 1, 2-3, 4-7 and so on")


def _add_output(parser: argparse.ArgumentParser, reads_events: bool) -> None:
    add = _group(parser, "results")
    add("--output", metavar="F", help="also write a table of the figures: .csv, .parquet or .jsonl")
    add("--save", metavar="FILE", help="save the sketches: as an .avro file, or in a .parquet store")
    if reads_events:
        add(
            "--mode",
            choices=MODES,
            help="add to the store's windows, or replace them (default: replace, and warn)",
        )
        add(
            "--write-id", metavar="ID", help="names an append, so that it counts once if its input is no file"
        )
    else:
        add(
            "--mode",
            choices=(OVERWRITE,),
            help="also replace the store's windows that lie within the new ones",
        )
    add("--confidence", default=0.95, metavar="C", help="of the intervals (default: 0.95)")
    if reads_events:
        add("--exact", action="store_true", help="also count exactly, holding all events in memory")
    add("--json", action="store_true", help="print one JSON object for each result")
    add("--html", metavar="F.html", help="also write a page with charts")


def add_report_flags(parser: argparse.ArgumentParser) -> None:
    """Those of `report`."""
    _add_input(parser)
    _add_erasing(parser)
    _add_questions(parser)
    _add_output(parser, reads_events=True)
    _add_reading(parser)
    _add_sketching(parser, history=True)


def add_sample_flags(parser: argparse.ArgumentParser) -> None:
    """Those of `sample`."""
    add = _adder(parser)
    add("--p", required=True, help="the exponent, above 0 and up to 2")
    add("-k", metavar="N", help="how many items to draw (default: 1)")
    add("--replacement", action="store_true", help="let an item be drawn more than once")
    _add_input(parser)
    _add_erasing(parser)
    _add_output(parser, reads_events=True)
    _add_reading(parser)
    _add_sketching(parser, history=False)


def add_query_flags(parser: argparse.ArgumentParser) -> None:
    """Those of `query`."""
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="files and stores written by --save, or globs"
    )
    add = _group(parser, "choosing")
    add("--since", metavar="T", help="keep the windows that start at this time or later")
    add("--until", metavar="T", help="keep the windows that end at this time or earlier")
    add("--where", action="append", metavar="COL=A,B", help="keep the groups with these values, or != others")
    add("--only", action="append", metavar="GROUP", help="keep this whole group; may be repeated")
    add = _group(
        parser, "adding up", "A span is day, week, month, quarter or year, or a length such as 6h or 7d."
    )
    add("--group", metavar="COL", help="keep these group columns, and add up over the rest; '' keeps none")
    add("--window", metavar="SPAN", help="add up into longer windows")
    add("--every", metavar="SPAN", help="a running result at the end of each span")
    add("--retain", metavar="SPAN", help="with --every, cover only the last windows, of this span")
    add("--cohorts", action="store_true", help="the items first seen in each window, and how many return")
    add("--union", choices=UNIONS, help="add up over all time, over all groups, or over both")
    add("--keep-last", action="store_true", help="where files cover the same time, use the one named last")
    add("--memory", metavar="SIZE", help="thin each union to this size (default: keep all)")
    parser.add_argument(
        "--item", metavar="COL", help="the item's column or columns, for --forget and --count"
    )
    _add_requests(parser)
    _add_questions(parser)
    _add_output(parser, reads_events=False)


def add_erase_flags(parser: argparse.ArgumentParser) -> None:
    """Those of `erase`."""
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="files and stores written by --save, or globs"
    )
    add = _add_requests(parser)
    add(
        "--remember",
        action="store_true",
        help="keep the requests' hashes, so that no later write brings them back",
    )
    add("--group", metavar="COL", help="the requests are values of this column of the groups, whose rows go")


def add_describe_flags(parser: argparse.ArgumentParser) -> None:
    """Those of `describe`."""
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="files and stores written by --save, or globs"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object for each")


def add_size_flags(parser: argparse.ArgumentParser) -> None:
    """Those of `size`."""
    share = _argument_type(values.share)
    exponent = _argument_type(values.exponent)
    positive = _argument_type(values.positive)
    add = parser.add_argument
    add("--eps", type=share, required=True, metavar="E", help="the relative error, such as 0.02")
    add("--alpha", type=exponent, default=0, metavar="A", help="the share that is forgotten (default: 0)")
    add("--delta", type=share, default=0.05, metavar="D", help="the risk of a larger error (default: 0.05)")
    add("--p", type=exponent, help="the moment of interest (default: 1)")
    add("--items", type=positive, metavar="N", help="about how many different items there are")
    add("--shards", type=positive, default=1, metavar="N", help="as for report (default: 1)")
    add("--json", action="store_true", help="print one JSON object for each sketch")


def add_demo_flags(parser: argparse.ArgumentParser) -> None:
    """Those of `demo`."""
    positive = _argument_type(values.positive)
    parser.add_argument("file", metavar="F.csv", help="the file to create")
    parser.add_argument("--events", type=positive, default=500_000, metavar="N", help="(default: 500000)")
