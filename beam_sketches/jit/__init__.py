"""How Numba compiles our loops, and where the machine code is cached."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])

# Casts to unsigned and signed integers, for compiled code. Numba turns a mix of the two into a float. It also
# checks whether a signed index is negative, so the hot loops cast their indexes with `U`.
U: Any = np.uint64
S: Any = np.int64

#: The first and the last release of Numba whose private parts are known to work as `numba_internals` expects.
KNOWN_NUMBA = (0, 60), (0, 68)
_PACKAGE = Path(__file__).parent.parent


def _is_numba_known() -> bool:
    """Whether the installed Numba lies within `KNOWN_NUMBA`."""
    oldest, newest = KNOWN_NUMBA
    major_and_minor = tuple(int(number) for number in numba.__version__.split(".")[:2])
    return oldest <= major_and_minor <= newest


internals = import_module("beam_sketches.jit.numba_internals") if _is_numba_known() else None


def _source_digest() -> str:
    """A short hash of every module that may hold compiled code: those of `jit`, and those that import it."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        if b"beam_sketches.jit import" in source or path.parent.name == "jit":
            digest.update(source)
    return digest.hexdigest()[:12]


@cache
def cache_directory() -> Path | None:
    """The first writable place for compiled loops, or None when there is none.

    Numba notices a change to a loop's own file but not to the functions it calls, so the
    directory is named after the source of all of them.
    """
    name = f"loops-{_source_digest()}"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (numba.config.CACHE_DIR, _PACKAGE / "__pycache__", Path(user_cache, "beam-sketches")):
        if not root:
            continue
        directory = Path(root, name)
        try:
            directory.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=directory).close()
        except OSError:
            continue
        return directory
    return None


def compiled(function: Function) -> Function:
    """Compile on first use, without the GIL. The function may not allocate: callers pass its arrays."""
    directory = cache_directory()
    # Numba reads this global setting when a function is decorated, so it is changed only for that long.
    configured = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(directory or "")
    try:
        if internals:
            return internals.loop(function, cache=bool(directory))
        return numba.njit(function, nogil=True, cache=bool(directory), error_model="numpy")
    finally:
        numba.config.CACHE_DIR = configured


def inlined(function: Function) -> Function:
    """A step of a compiled loop, which is merged into its callers. Called from Python, it runs as Python."""
    return _step(function, forceinline=True)


def not_inlined(function: Function) -> Function:
    """A rare or long step of a compiled loop, which stays a call. Called from Python, it runs as Python."""
    return _step(function)


def _step(function: Function, **options: bool) -> Function:
    """Make a function callable from compiled loops, with these options for Numba."""
    if internals:
        return internals.step(function, **options)
    return register_jitable(error_model="numpy", **options)(function)


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view. Numba compiles once per mutability, so inputs always take this form."""
    if not array.flags.writeable:
        return array
    view = array.view()
    view.flags.writeable = False
    return view
