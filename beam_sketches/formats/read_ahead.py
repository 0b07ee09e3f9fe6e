"""Running work on other cores. Arrow, NumPy and the compiled loops release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")
#: Each thread needs memory for its task, and beyond so many they mostly wait for the GIL.
_MOST_THREADS = 8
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


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_parallel(work: Callable[[T], R], tasks: Iterable[T]) -> Generator[R, None, None]:
    """The result of `work` for each task, in their order. Each core has one task at a time."""
    threads = min(cores(), _MOST_THREADS)
    pool = ThreadPoolExecutor(threads, "beam-sketches")
    coming: deque[Future[R]] = deque()
    try:
        for task in tasks:
            coming.append(pool.submit(work, task))
            if len(coming) > threads:
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
