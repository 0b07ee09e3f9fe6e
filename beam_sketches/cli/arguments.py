"""The commands and their flags."""

import argparse
import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from difflib import get_close_matches
from typing import Any, NoReturn

from beam_sketches import __version__
from beam_sketches.cli.messages import printable
from beam_sketches.ingest.layout import FORMATS
from beam_sketches.ingest.times import parse_time
from beam_sketches.model.counting import RULES
from beam_sketches.model.errors import UsageError
from beam_sketches.model.quantities import MICROS, parse_memory, parse_span
from beam_sketches.model.times.spans import LENGTHS, read_span

_LONGEST = 1000 * 365 * 86_400 * MICROS
_EXAMPLES = {
    "report": [
        (
            "users by month and country, in local time",
            "report log.csv --item user --group country --window month --time-zone Europe/Oslo",
        ),
        (
            "revenue by customer, as a table",
            "report sales.csv --item customer --value amount --unit 0.01 --output top.parquet",
        ),
        (
            "users without those who asked to be erased",
            "report log.csv --item user --normalize case --forget erase.txt --receipt done.csv",
        ),
    ],
    "sample": [
        ("ten users, the busier the likelier", "sample log.csv --item user --p 1 -k 10"),
        ("the same with less weight on the busiest", "sample log.csv --item user --p 0.5 -k 10"),
        (
            "one user for each country, as a table",
            "sample log.csv --item user --p 1 --group country --output drawn.csv",
        ),
    ],
    "query": [
        ("the top 20 of sketches that --save wrote", "query days.avro --top 20"),
        (
            "one quarter, added up from its days",
            "query days.avro --since 2025-01-01 --until 2025-04-01 --union time",
        ),
        (
            "erase some users from the file",
            "query days.avro --forget erase.txt --save days.avro --receipt done.csv",
        ),
    ],
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)
        self.exiting = True

    def error(self, message: str) -> NoReturn:
        if not self.exiting:
            raise UsageError(message)
        self.exit(2, f"{self.prog}: error: {printable(message)} (see {self.prog} --help)\n")


def flags_of(parser: argparse.ArgumentParser) -> dict[str, bool]:
    """Whether each of a parser's flags takes a value."""
    return {flag: action.nargs != 0 for action in parser._actions for flag in action.option_strings}


def _checked(read: Callable[[str], Any], fits: Callable[[Any], bool], expected: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if fits(value := read(text)):
                return value
        except (ValueError, ArithmeticError):
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}")

    return convert


def _whole(text: str) -> int:
    number = Decimal(text)
    if abs(number) >= 2**63 or number != int(number):
        raise ValueError(text)
    return int(number)


def _floats(text: str) -> tuple[float, ...]:
    return tuple(dict.fromkeys(float(part) for part in text.split(",") if text))


def _is_length(micros: int) -> bool:
    return 0 < micros <= _LONGEST and not micros % 1000


_count = _checked(_whole, lambda n: n >= 0, "a whole number, 0 or more")
_positive = _checked(_whole, lambda n: n > 0, "a whole number, 1 or more")
_share = _checked(float, lambda x: 0 < x < 1, "a number between 0 and 1")
_exponent = _checked(float, lambda p: 0 <= p < math.inf, "a number, 0 or more")
_moments = _checked(
    _floats, lambda ps: all(0 <= p < math.inf for p in ps), "numbers from 0 up, such as 0.5,2"
)
_duration = _checked(parse_span, _is_length, "a duration such as 30s, 15m, 6h, 1d or 1w")
_span = _checked(
    read_span,
    lambda span: isinstance(span, str) or _is_length(span),
    f"a duration such as 30s, 15m, 6h, 1d or 1w, or one of {', '.join(LENGTHS)}",
)
# It is read when the time zone is known.
_time = _checked(
    str,
    lambda text: parse_time(text) is not None,
    "a time such as 2025-01-31, 2025-01-31T12:00Z or 1738324800",
)
_memory = _checked(parse_memory, bool, "a size such as 128KB or 2MB")


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="files, globs or directories; - is standard input"
    )
    add = parser.add_argument_group(
        "what to count",
        "A column is a name, a nested field (user.id), or a number if there is no header. '' leaves it out.",
    ).add_argument
    add("--item", metavar="COL", help="the thing counted, or its parts: user,site (default: item)")
    add("--value", metavar="COL", help="the count or the operation's argument (default: value, if present)")
    add("--unit", metavar="U", help="values are multiples of this, such as 0.01 for money")
    add("--negatives", choices=("subtract",), help="a negative value subtracts, down to 0")
    add("--skip-empty", action="store_true", help="leave out the rows that have no item")
    add(
        "--normalize",
        metavar="RULES",
        action="append",
        help=f"count spellings as one, by {', '.join(sorted(RULES))}",
    )
    add = parser.add_argument_group(
        "groups and time", "A span is day, week, month, quarter or year, or a length such as 15m, 6h or 7d."
    ).add_argument
    add("--group", metavar="COL", help="a result for each value of this column, or of several: a,b")
    add(
        "--time",
        metavar="COL",
        help="the event's time, or date,time (default: time, if present; else row order)",
    )
    add("--time-zone", metavar="ZONE", help="that of days, and of times with no offset (default: UTC)")
    add("--window", type=_span, metavar="SPAN", help="a result for each window")
    add("--every", type=_span, metavar="SPAN", help="a running result at the end of each span")
    add(
        "--retain",
        type=_span,
        metavar="SPAN",
        help="with --every, cover only the last insertions, of this span",
    )
    add(
        "--halve-every",
        type=_duration,
        metavar="SPAN",
        help="halve all counts at each multiple of this length",
    )


def _add_erasing(parser: argparse.ArgumentParser, events: bool = True) -> None:
    add = parser.add_argument_group("erasing").add_argument
    add("--forget", action="append", metavar="FILE", help="erase the items listed in FILE, one a line")
    add("--forget-column", metavar="COL", help="the item's column, if that FILE is a table")
    add("--receipt", metavar="F.csv", help="write for each request whether it matched an item")
    if not events:
        return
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
    add = parser.add_argument_group("reading files").add_argument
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


def _add_sketching(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    add = parser.add_argument_group("sketches").add_argument
    add("--memory", type=_memory, metavar="SIZE", help="the most that each sketch stores (default: 1MB)")
    add("--seed", type=_count, metavar="N", help="the seed of every random choice (default: 0)")
    add("--shards", type=_positive, metavar="N", help="parts that workers can build in parallel (default: 1)")
    add("--combine", action="store_true", help="read twice and on all cores, in place of sorting")
    add("--resume", metavar="FILE", help="continue from saved sketches")
    return add


def _add_questions(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("questions").add_argument
    add("--moments", type=_moments, metavar="P,...", help="sums of count**p (default: 2)")
    add("--top", type=_count, metavar="N", help="how many top items to list (default: 10)")
    add("--count", action="append", metavar="ITEM", help="the count of this item; may be repeated")
    add("--heavy", type=_share, metavar="EPS", help="the items whose count is at least EPS x sqrt(F2)")
    add("--histogram", action="store_true", help="how many items have count 1, 2-3, 4-7 and so on")


def _add_output(parser: argparse.ArgumentParser, exact: bool) -> None:
    add = parser.add_argument_group("results").add_argument
    add("--output", metavar="F", help="also write a table of the figures: .csv, .parquet or .jsonl")
    add("--save", metavar="FILE", help="save the sketches: as an .avro file, or in a .parquet store")
    add("--confidence", type=_share, default=0.95, metavar="C", help="of the intervals (default: 0.95)")
    if exact:
        add("--exact", action="store_true", help="also count exactly, holding all events in memory")
    add("--json", action="store_true", help="print one JSON object for each result")
    add("--html", metavar="F.html", help="also write a page with charts")


def _examples(command: str) -> str:
    lines = [f"  # {purpose}\n  beam-sketches {line}" for purpose, line in _EXAMPLES.get(command, ())]
    return "\n".join(["\n\nexamples:", *lines]) if lines else ""


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    top = _Parser(
        prog="beam-sketches", description="Statistics of event streams that can forget." + _examples("report")
    )
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND", parser_class=_Parser)

    def command(name: str, module: str, summary: str) -> _Parser:
        parser = commands.add_parser(
            name,
            help=summary,
            usage="%(prog)s FILE... [flags]" if name in _EXAMPLES else None,
            description=f"{summary.capitalize()}." + _examples(name),
            epilog="Any of Beam's pipeline options, such as --runner, makes it run on Beam."
            * (module == "build"),
        )
        parser.set_defaults(module=module)
        return parser

    report = command("report", "build", "estimate distinct items, total, entropy, moments and top items")
    _add_input(report)
    _add_erasing(report)
    _add_questions(report)
    _add_output(report, exact=True)
    _add_reading(report)
    _add_sketching(report)("--history", action="store_true", help="take delete_prefix and delete_suffix")

    sample = command("sample", "build", "draw items with probability proportional to count**p")
    sample.add_argument("--p", type=_exponent, required=True, help="the exponent, above 0 and up to 2")
    sample.add_argument("-k", type=_positive, metavar="N", help="how many items to draw (default: 1)")
    sample.add_argument("--replacement", action="store_true", help="let an item be drawn more than once")
    _add_input(sample)
    _add_erasing(sample)
    _add_output(sample, exact=True)
    _add_reading(sample)
    _add_sketching(sample)

    query = command("query", "query", "ask new questions of saved sketches")
    query.add_argument(
        "files", nargs="+", metavar="FILE", help="files and stores written by --save, or globs"
    )
    add = query.add_argument_group("choosing and adding up").add_argument
    add("--since", type=_time, metavar="T", help="keep the windows that start at this time or later")
    add("--until", type=_time, metavar="T", help="keep the windows that end at this time or earlier")
    add("--only", action="append", metavar="GROUP", help="keep this group; may be repeated")
    add("--union", choices=("time", "groups", "all"), help="add up over time, over groups, or over both")
    add("--keep-last", action="store_true", help="where files cover the same time, use the one named last")
    add("--memory", type=_memory, metavar="SIZE", help="thin each union to this size (default: keep all)")
    query.add_argument("--item", metavar="COL", help="the item's column or columns, for --forget and --count")
    _add_erasing(query, events=False)
    _add_questions(query)
    _add_output(query, exact=False)

    add = command("size", "size", "work out the memory that an error bound needs").add_argument
    add("--eps", type=_share, required=True, metavar="E", help="the relative error, such as 0.02")
    add("--alpha", type=_exponent, default=0, metavar="A", help="the share that is forgotten (default: 0)")
    add("--delta", type=_share, default=0.05, metavar="D", help="the risk of a larger error (default: 0.05)")
    add("--p", type=_exponent, help="the moment of interest (default: 1)")
    add("--items", type=_positive, metavar="N", help="about how many different items there are")
    add("--shards", type=_positive, default=1, metavar="N", help="as for report (default: 1)")
    add("--json", action="store_true", help="print one JSON object for each sketch")

    add = command("demo", "demo", "write a made-up click stream with erasures, to try things on").add_argument
    add("file", metavar="F.csv", help="the file to create")
    add("--events", type=_positive, default=500_000, metavar="N", help="(default: 500000)")
    return top, commands.choices


def report_flags() -> dict[str, bool]:
    """`flags_of` the command `report`."""
    return flags_of(_parsers()[1]["report"])


def parse(argv: Sequence[str], exiting: bool = True) -> argparse.Namespace:
    """The command's options. Those that are Beam's are left as text in `beam`.

    A mistake ends the process or, without `exiting`, is a `UsageError`.
    """
    top, commands = _parsers()
    if not argv or argv[0] not in commands:
        return top.parse_args(argv)
    parser = commands[argv[0]]
    parser.exiting = exiting
    ours, beam = _part(argv[1:], parser)
    # Intermixed parsing lets files stand between flags, but before Python 3.12 it ignores "--".
    options = parser.parse_args(ours) if "--" in ours else parser.parse_intermixed_args(ours)
    options.command, options.beam = argv[0], beam
    if getattr(options, "window", None) and options.every:
        parser.error("argument --every: not allowed with argument --window")
    for name in ("forget_column", "receipt"):
        if getattr(options, name, None) is not None and not options.forget:
            parser.error(f"--{name.replace('_', '-')} is about the requests of --forget, which is not given")
    return options


def _part(argv: Sequence[str], parser: _Parser) -> tuple[list[str], list[str]]:
    """Our arguments and Beam's. A flag that is neither is a mistake, where Beam would ignore it."""
    flags = flags_of(parser)
    other_runner = parser.get_default("module") == "build" and any(
        word.partition("=")[0] == "--runner" for word in argv
    )
    ours: list[str] = []
    beam: list[str] = []
    words = iter(argv)
    for word in words:
        flag, equals, _ = word.partition("=")
        if word == "--":
            ours += [word, *words]
        elif flag in flags or not flag.startswith("--"):
            ours.append(word)
        elif flag in (beams := _beam_flags(parser.get_default("module"))):
            beam += [word] if equals or not beams[flag] else [word, next(words, "")]
        elif close := get_close_matches(flag, flags, n=1, cutoff=0.75):
            parser.error(f"unknown flag {flag}; did you mean {close[0]}?")
        elif beams and other_runner and equals:  # job servers have options that only they know
            beam.append(word)
        else:
            parser.error(f"unknown flag {flag}")
    return ours, beam


def _beam_flags(module: str) -> dict[str, bool]:
    """`query` runs no pipeline, and takes Beam's options only for its file systems."""
    if module not in ("build", "query"):
        return {}
    from beam_sketches.cli.running.beam_runner import option_parser

    return {
        flag: one
        for flag, one in flags_of(option_parser()).items()
        if module == "build" or flag != "--runner"
    }
