"""Every use of Numba's private parts. They make loops faster, and quicker to compile and to load.

Under a release of Numba that is not known, this module is not loaded, and the loops give the same results.
"""

from collections.abc import Callable

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral

# No loop allocates, so reference counting can be left out. It would cost more than the work in a short step.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _Cache(FunctionCache):
    """Numba's cache, without first importing all that the compiler needs, which slows every start."""

    def load_overload(self, sig: tuple[numba.types.Type, ...], target_context: object) -> object:
        with self._guard_against_spurious_io_errors():
            found = self._load_overload(sig, target_context)
            # Two processes that save a loop for different types at once may give both the same file.
            if found and found.signature.args == tuple(sig):
                return found
            return None


class _Step(CPUDispatcher):
    """A function that is compiled when a loop calls it, and that runs as Python when Python calls it."""

    def get_call_template(self, args: tuple[numba.types.Type, ...], kws: dict[str, object]) -> object:
        # Numba would otherwise compile it again for each constant that it is called with.
        return super().get_call_template(tuple(map(unliteral, args)), kws)

    def __call__(self, *args: object) -> object:
        return self.py_func(*args)


def loop(function: Callable[..., object], cache: bool) -> CPUDispatcher:
    """Compile a function that Python calls. With `cache`, its machine code is kept on disk."""
    dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
    if cache:
        dispatcher._cache = _Cache(function)
    return dispatcher


def step(function: Callable[..., object], **options: bool) -> CPUDispatcher:
    """Compile a function that loops call. It gets no entry point for Python, which saves compiling one."""
    loops_only = {"nopython": True, "no_cpython_wrapper": True}
    return _Step(py_func=function, locals={}, targetoptions=_OPTIONS | loops_only | options)
