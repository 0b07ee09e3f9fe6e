"""Parsing a command line, in which our flags and Beam's pipeline options may stand side by side."""

import argparse
from collections import defaultdict
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from itertools import takewhile
from shlex import quote
from typing import Any, NoReturn

from beam_sketches.cli import flags
from beam_sketches.cli.terminal import say
from beam_sketches.model.printable import printable
from beam_sketches.model.release import RELEASE

#: For each command, what it does and the function that adds its flags.
_COMMANDS = {
    "report": ("estimate distinct items, total, entropy, moments and top items", flags.add_report_flags),
    "sample": ("draw items with probability proportional to count**p", flags.add_sample_flags),
    "query": ("ask new questions of saved sketches", flags.add_query_flags),
    "erase": ("erase items from stores and saved files, in place", flags.add_erase_flags),
    "describe": ("show what a store holds, and its history", flags.add_describe_flags),
    "size": ("work out the memory that an error bound needs", flags.add_size_flags),
    "demo": ("write a made-up click stream with erasures, to try things on", flags.add_demo_flags),
}
_RUN_PIPELINES = ("report", "sample")
_READ_FILES = (*_RUN_PIPELINES, "query", "erase", "describe")
#: How like one of our flags an unknown one must be, from 0 to 1, to be taken for a mistyping of it.
_LEAST_LIKENESS = 0.75
#: These take a list with commas. The others name one column or table.
_FLAGS_OF_LISTS = ("--item", "--group", "--time", "--forget-column", "--moments", "--sketches")
_FLAGS_OF_NAMES = ("--value", "--op", "--forget-if", "--table")
MISUSED = 2
#: For each command, some purposes and the command lines for them.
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
        ("monthly users by country", "query days.parquet --group country --window month"),
        ("rolling 28-day users", "query days.parquet --group '' --every day --retain 28d"),
        ("weekly retention", "query days.parquet --where country=NO,SE --group '' --window week --cohorts"),
    ],
    "erase": [
        (
            "some users, from two stores",
            "erase users.parquet spend.parquet --forget erase.txt --receipt done.csv",
        ),
        ("so that no backfill brings them back", "erase users.parquet --forget erase.txt --remember"),
        ("the rows of some customers", "erase pages.parquet --forget erase.txt --group customer"),
    ],
}


class _Parser(argparse.ArgumentParser):
    """Takes no abbreviated flags, and reports a mistake in one line."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(MISUSED, f"{self.prog}: error: {printable(message)} (see {self.prog} --help)\n")


def flags_of(parser: argparse.ArgumentParser) -> dict[str, bool]:
    """Whether each of a parser's flags takes a value."""
    return {flag: action.nargs != 0 for action in parser._actions for flag in action.option_strings}


def _with_examples(description: str, command: str) -> str:
    if command not in _EXAMPLES:
        return description
    lines = [description, "", "examples:"]
    for purpose, command_line in _EXAMPLES[command]:
        lines += [f"  # {purpose}", f"  beam-sketches {command_line}"]
    return "\n".join(lines)


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    """The parser of the whole command line, and that of each command."""
    description = _with_examples("Statistics of event streams that can forget.", "report")
    top = _Parser(prog="beam-sketches", description=description)
    top.add_argument("--version", action="version", version=f"%(prog)s {RELEASE}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND", parser_class=_Parser)
    for name, (summary, add_flags) in _COMMANDS.items():
        parser = commands.add_parser(
            name, help=summary, description=_with_examples(f"{summary.capitalize()}.", name)
        )
        if name in _READ_FILES:
            parser.usage = "%(prog)s FILE... [flags]"
        if name in _RUN_PIPELINES:
            parser.epilog = "Any of Beam's pipeline options, such as --runner, makes it run on Beam."
        add_flags(parser)
    return top, commands.choices


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The command's options. Those that are Beam's are left as text in `beam`. A mistake ends the process."""
    top, parsers = _parsers()
    if not argv or argv[0] not in parsers:
        return top.parse_args(argv)
    command, *words = argv
    parser = parsers[command]
    ours, beams = _ours_and_beams(words, command, parser)
    # Intermixed parsing lets files stand between flags, but before Python 3.12 it ignores "--".
    options = parser.parse_args(ours) if "--" in ours else parser.parse_intermixed_args(ours)
    options.command = command
    options.beam = beams
    for warning in _repetitions(ours):
        say(f"warning: {warning}")
    return options


def _repetitions(words: Sequence[str]) -> Iterator[str]:
    """A warning for each flag that is given with several values, where one may expect all to be used."""
    values_by_flag: dict[str, list[str]] = defaultdict(list)
    remaining = takewhile(lambda word: word != "--", words)
    for word in remaining:
        flag, equals_sign, value = word.partition("=")
        if flag in (*_FLAGS_OF_LISTS, *_FLAGS_OF_NAMES):
            values_by_flag[flag].append(value if equals_sign else next(remaining, ""))
    for flag, values in values_by_flag.items():
        different = list(dict.fromkeys(values))
        if len(different) == 1:
            continue
        warning = f"{flag} is given more than once, and only the last, {quote(values[-1])}, is used"
        if flag in _FLAGS_OF_LISTS and all(different):
            warning += f"; {flag} {quote(','.join(different))} takes them together"
        yield warning


def _ours_and_beams(argv: Sequence[str], command: str, parser: _Parser) -> tuple[list[str], list[str]]:
    """Our arguments and Beam's. A flag that is neither is a mistake, where Beam would ignore it."""
    our_flags = flags_of(parser)
    names_runner = any(word == "--runner" or word.startswith("--runner=") for word in argv)
    ours: list[str] = []
    beams: list[str] = []
    words = iter(argv)
    for word in words:
        flag, equals_sign, _ = word.partition("=")
        if word == "--":
            ours += [word, *words]
            continue
        if flag in our_flags or not flag.startswith("--"):
            ours.append(word)
            continue
        beam_flags = _beam_flags(command)
        if flag in beam_flags:
            beams.append(word)
            if beam_flags[flag] and not equals_sign:
                beams.append(next(words, ""))
        elif similar := get_close_matches(flag, our_flags, n=1, cutoff=_LEAST_LIKENESS):
            parser.error(f"unknown flag {flag}; did you mean {similar[0]}?")
        elif command in _RUN_PIPELINES and names_runner and equals_sign:
            beams.append(word)  # job servers have options that only they know
        else:
            parser.error(f"unknown flag {flag}")
    return ours, beams


def _beam_flags(command: str) -> dict[str, bool]:
    """Whether each of Beam's flags that the command takes has a value. This loads Beam, which is slow."""
    if command not in _READ_FILES:
        return {}
    from beam_sketches.jobs.report.beam_runner import option_parser

    beam_flags = flags_of(option_parser())
    if command not in _RUN_PIPELINES:  # it takes Beam's options only for its file systems
        del beam_flags["--runner"]
    return beam_flags
