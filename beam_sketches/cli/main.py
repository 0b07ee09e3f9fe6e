"""The entry point: runs a command, and turns every expected failure into one line and an exit code."""

import codecs
import ctypes
import gc
import logging
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

from threadpoolctl import threadpool_limits

from beam_sketches.cli.arguments import MISUSED, parse
from beam_sketches.cli.commands import COMMANDS
from beam_sketches.cli.terminal import say, silence_output
from beam_sketches.model.errors import BadRowError, UsageError

FAILED = 1
#: A shell gives a process that a signal has ended this code, plus the signal's number.
_SIGNALLED = 128
_SIGPIPE = 13
#: The parameters of glibc's mallopt.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
#: Freed memory up to the first size stays with the process, and blocks up to the second come from its heap.
_KEPT_BYTES = 64 << 20
_LARGEST_HEAP_BLOCK = 32 << 20
#: Importing Beam makes a million lasting objects, which the collector would go over again and again.
_GC_THRESHOLDS = (200_000, 20, 100)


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
        COMMANDS[options.command](options)
        sys.stdout.flush()
    except SystemExit as stop:  # --help, or a flag that argparse refused
        return int(stop.code or 0)
    except KeyboardInterrupt:
        say("interrupted")
        return _SIGNALLED + signal.SIGINT
    except BrokenPipeError:
        silence_output()
        return _SIGNALLED + _SIGPIPE
    except (OSError, MemoryError, ValueError, OverflowError) as error:
        say(f"error: {_explanation(error)}")
        return MISUSED if isinstance(error, UsageError) else FAILED
    return 0


def _explanation(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, BadRowError):
        return f"{error} (--bad-rows FILE sets such rows aside)"
    return str(error)


def _terminate(number: int, _frame: Any) -> None:
    raise SystemExit(_SIGNALLED + number)  # which unwinds, so that temporary files are removed


def _keep_freed_memory() -> None:
    """Have glibc reuse the memory of freed arrays. Fetching it anew, page by page, slows sorting."""
    with suppress(OSError, AttributeError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)


def run() -> NoReturn:
    """`main` as a process of its own."""
    signal.signal(signal.SIGTERM, _terminate)
    for stream in (sys.stdout, sys.stderr):
        # An ASCII locale is seldom a choice, and nearly always stands before a UTF-8 terminal or file.
        encoding = "utf-8" if codecs.lookup(stream.encoding).name == "ascii" else stream.encoding
        stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    gc.set_threshold(*_GC_THRESHOLDS)
    _keep_freed_memory()
    # Our matrices are small, and the threads of NumPy's linear algebra would only spin beside our own.
    threadpool_limits(1)
    # Beam's file systems log a traceback for each error that they then raise.
    logging.root.addFilter(lambda record: record.module != "s3io")
    if not any(word.startswith("--runner") for word in sys.argv):
        logging.root.addHandler(logging.NullHandler())
        sys.meta_path.insert(0, _WithoutExtras())
    code = main(sys.argv[1:])
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the code says whether a write took effect, and must stand
    gc.freeze()  # which spares a last collection at exit
    sys.exit(code)
