"""Threads for scans of X and sweeps of long columns, and the one place where long work can be interrupted.

BLAS is held to one thread during a fit and the work is split here instead. The pieces depend on the size of
the work alone, so the number of threads never changes a result.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

SMALLEST_PIECE, LARGEST_PIECE = 6e5, 1e8  # nanoseconds: worth a hand-over; short enough for Ctrl-C
MOST_PIECES = 16  # of work that splits freely, and so the most cores that it can use


class _Own(threading.local):
    """Not a context variable: without the GIL, a new thread inherits those, and the pool's would keep them for ever."""

    count: int | None = None
    cancelled: threading.Event | None = None


_own = _Own()


@cache
def _blas() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _is_per_thread(library: Any) -> bool:
    """Whether a limit binds only the thread that sets it, as with MKL, or OpenBLAS on OpenMP."""
    try:
        return library.info(debugging_info=True)["thread_limit_scope"] == "current_thread"
    except (TypeError, KeyError, RuntimeError):  # an older threadpoolctl, or no thread for its experiment
        return False


def _set_blas(library: Any, threads: int) -> None:
    """From threadpoolctl 3.8, the thread that last set OpenBLAS silently shuts out all others until it is cleared."""
    clear = getattr(library, "clear_controlling_thread", lambda force: None)
    clear(force=True)
    library.set_num_threads(threads)
    clear(force=True)


def _restore_blas(library: Any, threads: int) -> None:
    if library.get_num_threads() == 1:  # otherwise someone has set it since, and theirs stands
        _set_blas(library, threads)


class _Shared:
    """What the fits of one process share. A forked child starts again."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.fits = 0
        self.found: dict[Any, list[int]] = {}  # for each process-wide BLAS that is held, the limits that fits met
        self.pool = ThreadPoolExecutor(os.cpu_count(), "blockcd")

    def enter(self) -> tuple[list[int], dict[Any, int]]:
        """Hold BLAS to one thread. Returns the limits that the caller had, and those that are this thread's own."""
        limits, own = [], {}
        with self.lock:
            for library in _blas():
                threads = library.get_num_threads() or 1
                if threads > 1:
                    if _is_per_thread(library):
                        own[library] = threads
                    else:
                        self.found.setdefault(library, []).append(threads)
                    _set_blas(library, 1)
                limits.append(self.found[library][-1] if library in self.found else threads)
            self.fits += 1
        return limits, own

    def leave(self, own: dict[Any, int]) -> None:
        for library, threads in own.items():
            _restore_blas(library, threads)
        with self.lock:
            self.fits = max(self.fits - 1, 0)
            if self.fits == 0:
                self.restore()

    def restore(self) -> None:
        while self.found:
            library, limits = self.found.popitem()
            _restore_blas(library, max(limits))  # a smaller one was another thread's, for a while

    def after_fork(self) -> None:
        self.restore()
        _Shared.__init__(self)


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.after_fork)


@cache
def _within_quota(cores: int) -> int:
    """As many of the cores as a container's CPU quota allows. It is read from files, which is slow beside a fit."""
    try:
        from joblib import cpu_count  # slow to import
    except RuntimeError:  # it cannot be imported as Python exits
        return cores
    return min(cores, cpu_count())


def _default_count(blas_limits: list[int]) -> int:
    """The smallest of the usable cores, OMP_NUM_THREADS and the BLAS limit, which joblib and threadpoolctl set."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    count = min(cores, int(asked) if asked.isdecimal() else cores, *blas_limits)
    return min(count, _within_quota(cores)) if count > 1 else 1


@contextmanager
def limit(n_threads: int | None) -> Iterator[int]:
    """Run the enclosed work on `n_threads`; None keeps an enclosing limit, or else takes the default."""
    enclosing = _own.count
    blas_limits, own = ([], {}) if enclosing else _shared.enter()
    try:
        count = n_threads or enclosing or _default_count(blas_limits)
        _own.count = count
        yield count
    finally:
        _own.count = enclosing
        if not enclosing:
            _shared.leave(own)


def cancel_on(event: threading.Event) -> None:
    _own.cancelled = event


def checkpoint() -> None:
    """Stop a fit on a worker thread whose owner has set the event of `cancel_on`."""
    event = _own.cancelled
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
                with limit(1):  # the caller's hold on BLAS may not reach this thread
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

    helpers = [_enlist(drain) for _ in range(min(_own.count or 1, len(ranges)) - 1)]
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
        if (_own.count or 1) > 1:
            helper = _enlist(assist)
        return work()
    finally:
        dismiss()
        if helper and not helper.cancel():
            helper.result()


def total(task: Callable[[int, int], Any], ranges: list[tuple[int, int]]) -> Any:
    """The sum of a task's arrays, in the order of the ranges. Each is added as soon as those before it are."""
    if len(ranges) == 1:
        return each(task, ranges)[0]
    lock, waiting, order, sums = threading.Lock(), dict[Any, Any](), ranges[::-1], list[Any]()

    def add(*bounds: int) -> None:
        part = task(*bounds)
        with lock:
            waiting[bounds] = part
            while order and order[-1] in waiting:
                part = waiting.pop(order.pop())
                sums[:] = [sums[0].__iadd__(part) if sums else part]

    each(add, ranges)
    return sums[0] if sums else None
