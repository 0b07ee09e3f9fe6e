"""The entry point: runs a command, and turns every expected failure into one line and an exit code."""

import codecs
import ctypes
import gc
import logging
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

from beam_sketches.cli.arguments import parse
from beam_sketches.cli.messages import explaining_compilation, say, silence_output
from beam_sketches.model.errors import BadRowError, UsageError

FAILED, MISUSED = 1, 2


class _WithoutExtras:
    """Hides modules that Beam, Arrow and Numba load if they are installed and do without if not.

    The embedded runner needs none of them, and they take longer to import than a small report to run.
    """

    NAMES = frozenset({"pandas", "scipy.linalg", "cffi", "bson", "pymongo", "apache_beam.io.gcp.bigquery"})

    def find_spec(self, name: str, *_: Any) -> None:
        if name in self.NAMES:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)


def main(argv: Sequence[str]) -> int:
    """Run one command line, and return its exit code."""
    try:
        options = parse(argv)
        # Each command is loaded on demand, since Beam alone takes seconds to import.
        command = import_module(f"beam_sketches.cli.commands.{options.module}")
        with explaining_compilation():
            command.run(options)
        sys.stdout.flush()
    except SystemExit as stop:  # --help, or a flag that argparse refused
        return int(stop.code or 0)
    except KeyboardInterrupt:
        say("interrupted")
        return 128 + signal.SIGINT
    except BrokenPipeError:
        silence_output()
        return 141
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return FAILED
    except MemoryError:
        say("error: out of memory")
        return FAILED
    except BadRowError as error:
        say(f"error: {error} (--bad-rows FILE sets such rows aside)")
        return FAILED
    except (ValueError, OverflowError) as error:
        say(f"error: {error}")
        return MISUSED if isinstance(error, UsageError) else FAILED
    return 0


def _terminate(number: int, _frame: Any) -> None:
    raise SystemExit(128 + number)  # which unwinds, so that temporary files are removed


def _keep_freed_memory() -> None:
    """Have glibc reuse the memory of freed arrays. Fetching it anew, page by page, slows sorting."""
    trim_threshold, mmap_threshold = -1, -3
    with suppress(OSError, AttributeError, TypeError):  # another C library
        configure = ctypes.CDLL(None).mallopt
        configure(trim_threshold, 64 << 20)
        configure(mmap_threshold, 32 << 20)


def run() -> NoReturn:
    """`main` as a process of its own."""
    signal.signal(signal.SIGTERM, _terminate)
    for stream in (sys.stdout, sys.stderr):
        # An ASCII locale is seldom a choice, and nearly always stands before a UTF-8 terminal or file.
        encoding = "utf-8" if codecs.lookup(stream.encoding).name == "ascii" else stream.encoding
        stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    # Importing Beam makes a million lasting objects, which the collector would go over again and again.
    gc.set_threshold(200_000, 20, 100)
    _keep_freed_memory()
    # Beam's file systems log a traceback for each error that they then raise.
    logging.root.addFilter(lambda record: record.module != "s3io")
    if not any(word.startswith("--runner") for word in sys.argv):
        logging.root.addHandler(logging.NullHandler())
        sys.meta_path.insert(0, _WithoutExtras())
    code = main(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
