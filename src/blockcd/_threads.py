"""Threads for scans of X and sweeps of long columns, and the one place where long work can be interrupted.

BLAS is held to one thread during a fit and the work is split here instead. The pieces depend on the size of
the work alone, so the number of threads never changes a result.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

SMALLEST_PIECE, LARGEST_PIECE = 6e5, 1e8  # nanoseconds: worth a hand-over; short enough for Ctrl-C

_count: ContextVar[int | None] = ContextVar("count", default=None)
cancelled: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)


@cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _Shared:
    """What the fits of one process share. A forked child starts again."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.fits = 0
        self.blas_threads: list[int] = []
        self.pool = ThreadPoolExecutor(os.cpu_count(), "blockcd")

    def enter(self) -> None:
        with self.lock:
            if self.fits == 0:
                self.blas_threads = [library.get_num_threads() or 1 for library in _blas()]
                self.set_blas(alone=True)
            self.fits += 1

    def leave(self) -> None:
        with self.lock:
            self.fits = max(self.fits - 1, 0)
            if self.fits == 0:
                self.set_blas(alone=False)

    def set_blas(self, alone: bool) -> None:
        for library, threads in zip(_blas(), self.blas_threads, strict=False):
            if threads > 1:
                library.set_num_threads(1 if alone else threads)
                # From threadpoolctl 3.8, the thread that sets OpenBLAS shuts out all others until it lets go.
                getattr(library, "clear_controlling_thread", lambda: None)()

    def after_fork(self) -> None:
        if self.fits:
            self.set_blas(alone=False)
        _Shared.__init__(self)


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.after_fork)


def _default_count() -> int:
    """The smallest of the usable cores, OMP_NUM_THREADS and the BLAS limit, which joblib and threadpoolctl set."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(1, min(cores, int(asked) if asked.isdecimal() else cores, *_shared.blas_threads))


@contextmanager
def limit(n_threads: int | None) -> Iterator[int]:
    """Run the enclosed work on `n_threads`; None keeps an enclosing limit, or else takes the default."""
    outermost = _count.get() is None
    if outermost:
        _shared.enter()
    count = n_threads or _count.get() or _default_count()
    token = _count.set(count)
    try:
        yield count
    finally:
        _count.reset(token)
        if outermost:
            _shared.leave()


def checkpoint() -> None:
    """Stop a fit on a worker thread whose owner has set the `cancelled` event."""
    event = cancelled.get()
    if event is not None and event.is_set():
        raise CancelledError


def pieces(size: int, work: float, most: int = 8) -> list[tuple[int, int]]:
    """Ranges that cover range(size), for `work` nanoseconds in all."""
    if size and work < SMALLEST_PIECE:
        return [(0, size)]
    count = 1
    while count < most and work >= 2 * count * SMALLEST_PIECE:
        count *= 2
    count = min(max(count, int(work / LARGEST_PIECE) + 1), size)
    return list(pairwise(size * i // count for i in range(count + 1))) if size else []


def _enlist(job: Callable[[], object]) -> Future[None]:
    """Offer a job to the pool, which may have no thread to give: under a cap on memory, or as Python exits."""
    future: Future[None] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                job()
                future.set_result(None)
            except BaseException as error:
                future.set_exception(error)

    with suppress(RuntimeError):
        _shared.pool.submit(run)
    return future


def each(task: Callable[[int, int], T], ranges: list[tuple[int, int]]) -> list[T]:
    """Apply a task to every range, on the caller's thread and as many others as the limit allows."""
    if len(ranges) == 1:
        checkpoint()
        return [task(*ranges[0])]
    results: list[Any] = [None] * len(ranges)
    queue = list(enumerate(ranges))[::-1]

    def drain() -> None:
        while True:
            checkpoint()
            try:
                i, bounds = queue.pop()
            except IndexError:
                return
            results[i] = task(*bounds)

    helpers = [_enlist(drain) for _ in range(min(_count.get() or 1, len(ranges)) - 1)]
    try:
        drain()
    finally:
        queue.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        if started:
            wait(started)
    for helper in started:
        helper.result()
    return results


def assisted(work: Callable[[], T], assist: Callable[[], object], dismiss: Callable[[], None]) -> T:
    """Do some work. If the limit allows, another thread runs `assist` meanwhile, which `dismiss` must end."""
    helper = None
    try:
        if (_count.get() or 1) > 1:
            helper = _enlist(assist)
        return work()
    finally:
        dismiss()
        if helper and not helper.cancel():
            helper.result()


def total(task: Callable[[int, int], Any], ranges: list[tuple[int, int]]) -> Any:
    """The sum of a task's arrays, in the order of the ranges, with one array per thread in memory."""
    result, width = None, _count.get() or 1
    for first in range(0, len(ranges), width):
        for part in each(task, ranges[first : first + width]):
            result = part if result is None else result.__iadd__(part)
    return result
