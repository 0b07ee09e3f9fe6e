"""Running a step of reading on another core. Arrow, NumPy and the compiled loops release the GIL."""

from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
_END: Any = object()


@contextmanager
def ahead(source: Iterator[T], depth: int = 2) -> Iterator[Iterator[T]]:
    """The same elements and errors, worked out up to `depth` ahead by a thread that ends with the block."""
    pool = ThreadPoolExecutor(1, "beam-sketches")

    def elements() -> Iterator[T]:
        coming = deque(pool.submit(next, source, _END) for _ in range(depth))
        while True:
            element = coming.popleft().result()
            if element is _END:
                return
            coming.append(pool.submit(next, source, _END))
            yield element

    try:
        yield elements()
    finally:
        pool.shutdown(cancel_futures=True)
        if isinstance(source, Generator):
            source.close()
