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
from beam_sketches.model.quantities import MICROS, parse_memory, parse_span

_LONGEST = 1000 * 365 * 86_400 * MICROS


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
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


_count = _checked(_whole, lambda n: n >= 0, "a whole number, 0 or more")
_positive = _checked(_whole, lambda n: n > 0, "a whole number, 1 or more")
_share = _checked(float, lambda x: 0 < x < 1, "a number between 0 and 1")
_exponent = _checked(float, lambda p: 0 <= p < math.inf, "a number, 0 or more")
_moments = _checked(
    _floats, lambda ps: all(0 <= p < math.inf for p in ps), "numbers from 0 up, such as 0.5,2"
)
_duration = _checked(
    parse_span, lambda n: 0 < n <= _LONGEST and not n % 1000, "a duration such as 30s, 15m, 6h, 1d or 1w"
)
_time = _checked(parse_time, lambda _: True, "a time such as 2025-01-31, 2025-01-31T12:00Z or 1738324800")
_memory = _checked(parse_memory, bool, "a size such as 128KB or 2MB")


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="files, globs or directories; - is standard input"
    )
    add = parser.add_argument_group(
        "columns",
        "A name, a nested field (user.id), or a number if there is no header. '' leaves a column out.",
    ).add_argument
    add("--item", metavar="COL", help="the thing counted, or its parts: user,site (default: item)")
    add("--op", metavar="COL", help="the operation (default: op, if present)")
    add("--value", metavar="COL", help="the count or the operation's argument (default: value, if present)")
    add(
        "--time",
        metavar="COL",
        help="the event's time, or date,time (default: time, if present; else row order)",
    )
    add("--group", metavar="COL", help="give a result for each value of this column")
    add = parser.add_argument_group("reading").add_argument
    add("--forget-when", metavar="WORDS", action="append", help="your words for forget; other words insert")
    add("--retract-when", metavar="WORDS", action="append", help="your words for taking one row back")
    add("--forget-if", metavar="COL", help="rows in which this column is set are forgets, as with deleted_at")
    add("--bad-rows", metavar="F.csv", help="write bad rows here and go on, instead of stopping")
    add("--format", choices=FORMATS, help="(default: by the file's content and name)")
    add("--table", metavar="NAME", help="the table to take from a change feed; may be a glob")
    add(
        "--deletes",
        choices=("forget", "retract"),
        default="forget",
        help="a change feed's delete forgets the item (default), or takes one row back, to count live rows",
    )
    add("--encoding", metavar="NAME", help="the code page of a file that is not Unicode, such as cp1251")
    add("--delimiter", metavar="CHAR", help="(default: by the header)")
    add("--decimal", metavar="MARK", choices=(".", ","), help="the decimal mark: . or ,")
    add("--time-format", metavar="F", help="s, ms, us or ns; dmy or mdy; excel; or a strptime pattern")


def _add_sketching(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    group = parser.add_argument_group("sketches")
    add = group.add_argument
    add("--memory", type=_memory, metavar="SIZE", help="the most that each sketch stores (default: 1MB)")
    add("--seed", type=_count, metavar="N", help="the seed of every random choice (default: 0)")
    add("--shards", type=_positive, metavar="N", help="parts that workers can build in parallel (default: 1)")
    add("--combine", action="store_true", help="read twice and on all cores, in place of sorting")
    add("--resume", metavar="F.avro", help="continue from saved sketches")
    either = group.add_mutually_exclusive_group().add_argument
    either("--window", type=_duration, metavar="SPAN", help="a result for each window, such as 1d")
    either("--every", type=_duration, metavar="SPAN", help="a running result at each multiple of this span")
    add(
        "--retain",
        type=_duration,
        metavar="SPAN",
        help="with --every, cover only the last insertions, of this span",
    )
    add(
        "--halve-every", type=_duration, metavar="SPAN", help="halve all counts at each multiple of this span"
    )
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
    add("--forget", action="append", metavar="FILE", help="erase the items listed in FILE, one a line")
    add("--save", metavar="F.avro", help="save the sketches, for query and --resume")
    add("--confidence", type=_share, default=0.95, metavar="C", help="of the intervals (default: 0.95)")
    if exact:
        add("--exact", action="store_true", help="also count exactly, holding all events in memory")
    add("--json", action="store_true", help="print one JSON object for each result")
    add("--html", metavar="F.html", help="also write a page with charts")


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    top = _Parser(prog="beam-sketches", description="Statistics of event streams that can forget.")
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND", parser_class=_Parser)

    def command(name: str, module: str, summary: str) -> _Parser:
        epilog = (
            "Any of Beam's pipeline options, such as --runner, makes it run on Beam."
            if module == "build"
            else None
        )
        parser = commands.add_parser(
            name, help=summary, description=f"{summary.capitalize()}.", epilog=epilog
        )
        parser.set_defaults(module=module)
        return parser

    report = command("report", "build", "estimate distinct items, total, entropy, moments and top items")
    _add_input(report)
    _add_sketching(report)("--history", action="store_true", help="take delete_prefix and delete_suffix")
    _add_questions(report)
    _add_output(report, exact=True)

    sample = command("sample", "build", "draw items with probability proportional to count**p")
    sample.add_argument("--p", type=_exponent, required=True, help="the exponent, above 0 and up to 2")
    sample.add_argument("-k", type=_positive, metavar="N", help="how many items to draw (default: 1)")
    sample.add_argument("--replacement", action="store_true", help="let an item be drawn more than once")
    _add_input(sample)
    _add_sketching(sample)
    _add_output(sample, exact=True)

    query = command("query", "query", "ask new questions of saved sketches")
    query.add_argument("files", nargs="+", metavar="F.avro", help="files written by --save, or globs")
    add = query.add_argument_group("choosing and adding up").add_argument
    add("--since", type=_time, metavar="T", help="keep the windows that start at this time or later")
    add("--until", type=_time, metavar="T", help="keep the windows that end at this time or earlier")
    add("--union", choices=("time", "groups", "all"), help="add up over time, over groups, or over both")
    query.add_argument("--item", metavar="COL", help="the item's column or columns, for --forget and --count")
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


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The command's options. Those that are Beam's are left as text in `beam`."""
    top, commands = _parsers()
    if not argv or argv[0] not in commands:
        return top.parse_args(argv)
    parser = commands[argv[0]]
    ours, beam = _part(argv[1:], parser)
    # Intermixed parsing lets files stand between flags, but before Python 3.12 it ignores "--".
    options = parser.parse_args(ours) if "--" in ours else parser.parse_intermixed_args(ours)
    options.command, options.beam = argv[0], beam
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
