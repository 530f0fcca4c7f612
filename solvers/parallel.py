"""Spreads kernels over the cores.

Plain threads do this, since kernels release the GIL. Numba's own thread pools would not: OpenMP's
aborts after a fork and spins on the cores that the FFTs need, and the fallback aborts when two
threads call it at once.

Work is cut into blocks that depend on its size alone, so that results do not depend on the number
of threads.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, pairwise
from typing import TypeVar

import numba
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

_limit: int | None = None
_share = threading.local()
_blas_lock = threading.Lock()
_blas_users = 0
_blas_limits = contextlib.ExitStack()


def thread_count() -> int:
    """How many threads the caller may use. Inside `each`, that is its share of them."""
    return getattr(_share, "threads", None) or _all_threads()


def _all_threads() -> int:
    return _limit or int(numba.config.NUMBA_NUM_THREADS)


def set_thread_count(count: int | None) -> None:
    """Use `count` threads from now on, in running solvers and BLAS too.

    None is the default: every available core, or NUMBA_NUM_THREADS.
    """
    global _limit
    with _blas_lock:
        _limit = count
        if not _blas_users:
            _blas().limit(limits=_all_threads(), user_api="blas")


def blocks(length: int, size: int, multiple: int = 2) -> list[slice]:
    """Cut `range(length)` into equal slices of at least `size`: 1, or a multiple of `multiple`."""
    count = max(1, length // (max(size, 1) * multiple) * multiple)
    return [slice(a, b) for a, b in pairwise(length * i // count for i in range(count + 1))]


def each(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Return `[function(item) for item in items]`, computed on all threads.

    The first item is computed on the caller's thread, so it may report progress.
    """
    threads = thread_count()
    helpers = min(threads, len(items)) - 1
    if helpers < 1:
        return [function(item) for item in items]
    waiting = iter(list(enumerate(items)))
    first, values = next(waiting), dict[int, Value]()

    def work(queue: Iterable[tuple[int, Item]]) -> None:
        outer, _share.threads = getattr(_share, "threads", None), threads // (helpers + 1)
        try:
            for index, item in queue:
                values[index] = function(item)
        finally:
            _share.threads = outer

    futures = [_pool().submit(work, waiting) for _ in range(helpers)]
    try:
        work(chain([first], waiting))
    finally:
        for future in futures:
            # A helper that has not begun has nothing left to do, and may be queued behind us.
            if not future.cancel():
                future.result()
    return [values[index] for index in range(len(items))]


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread until the last such block, in any thread, has ended.

    NumPy and SciPy each bring a BLAS whose idle threads spin. Between small calls to one, the other
    or our own threads would wait for a core.
    """
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limits.enter_context(_blas().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limits.close()
                if _limit:
                    _blas().limit(limits=_limit, user_api="blas")


_blas = functools.cache(ThreadpoolController)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="solver")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
