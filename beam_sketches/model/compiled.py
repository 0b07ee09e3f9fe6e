"""How loops are compiled, where the machine code is cached, and three CPU instructions."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent.parent
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


@cache
def cache_directory() -> Path | None:
    """The first writable place for compiled loops, or None when there is none.

    Numba notices a change to a loop's own file but not to the functions it calls, so the
    directory is named after the source of all of them.
    """
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source = path.read_bytes()
        if b"model.compiled import" in source or path.name == "compiled.py":
            digest.update(source)
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (numba.config.CACHE_DIR, _PACKAGE / "__pycache__", Path(user_cache, "beam-sketches")):
        if not root:
            continue
        directory = Path(root, f"loops-{digest.hexdigest()[:12]}")
        try:
            directory.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=directory).close()
        except OSError:
            continue
        return directory
    return None


class _Cache(FunctionCache):
    """Numba's cache, without first importing all that the compiler needs, which slows every start."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def compiled(function: Function) -> Function:
    """Compile on first use, without the GIL. The function may not allocate: callers pass its arrays.

    With no allocation Numba's reference counting can be left out, which would otherwise cost
    more than the work in calls between these short functions.
    """
    directory = cache_directory()
    configured = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(directory or "")
    try:
        loop = numba.njit(function, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
        if directory:
            loop._cache = _Cache(function)
        return loop
    finally:
        numba.config.CACHE_DIR = configured


class _Step(CPUDispatcher):
    """A function for compiled callers. Called from Python, it runs as Python."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Numba would otherwise compile it again for each constant that it is called with.
        return super().get_call_template(tuple(map(unliteral, args)), kws)

    def __call__(self, *args: Any) -> Any:
        return self.py_func(*args)


def _step(function: Any, **options: bool) -> Any:
    bare = {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _Step(py_func=function, locals={}, targetoptions=_OPTIONS | bare | options)


def inlined(function: Function) -> Function:
    """A step of a compiled loop, which is merged into its callers."""
    return _step(function, forceinline=True)


def aside(function: Function) -> Function:
    """A rare or long step of a compiled loop, which is better left a call."""
    return _step(function)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@intrinsic
def load_word(_typing: Any, data: Any, at: Any) -> Any:
    """The eight bytes at `data[at]` as a little-endian unsigned number."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(data, types.int64), build


@intrinsic
def prefetch(_typing: Any, array: Any, at: Any) -> Any:
    """Start fetching `array[at]` into the CPU's cache."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        word = ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        instruction = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(instruction, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), build


@intrinsic
def bit_length(_typing: Any, number: Any) -> Any:
    """As `int.bit_length`, of a 64-bit pattern."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.sub(ir.IntType(64)(64), builder.ctlz(arguments[0], ir.IntType(1)(0)))

    return types.int64(types.int64), build
