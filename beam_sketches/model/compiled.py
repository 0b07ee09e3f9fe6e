"""How loops are compiled, and where the machine code is cached."""

import gc
import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral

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
        if b"model.compiled import" in source or path.name in ("compiled.py", "instructions.py"):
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
            found = self._load_overload(sig, target_context)
            # Two processes that save a loop for different types at once may give both the same file.
            return found if found and found.signature.args == tuple(sig) else None


class _Code(JITCodeLibrary):
    """A function's machine code, without LLVM's first round over it, which the last round repeats."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout


class _Compiler(Compiler):
    """Numba's compiler, less two things that take a tenth of its time: that round, and garbage collection."""

    def compile_extra(self, func: Any) -> Any:
        self.state.library = _Code(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()


def compiled(function: Function) -> Function:
    """Compile on first use, without the GIL. The function may not allocate: callers pass its arrays.

    With no allocation Numba's reference counting can be left out, which would otherwise cost
    more than the work in calls between these short functions.
    """
    directory = cache_directory()
    configured = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(directory or "")
    try:
        loop = numba.njit(function, nogil=True, no_cfunc_wrapper=True, pipeline_class=_Compiler, **_OPTIONS)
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
    return _Step(
        py_func=function, locals={}, pipeline_class=_Compiler, targetoptions=_OPTIONS | bare | options
    )


def inlined(function: Function) -> Function:
    """A step of a compiled loop, which is merged into its callers."""
    return _step(function, forceinline=True)


def aside(function: Function) -> Function:
    """A rare or long step of a compiled loop, which is better left a call."""
    return _step(function)
