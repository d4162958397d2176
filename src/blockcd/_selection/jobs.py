"""Runs independent fits side by side: on threads, or on the back end that the caller gave joblib."""

import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from .._util import threads
from .._util import validation as check

T = TypeVar("T")

POLL_SECONDS = 0.1  # on Windows, a wait with no timeout ignores Ctrl-C


def run(
    tasks: Sequence[Callable[[], T]], n_jobs: int | None, n_threads: int | None, large: bool, in_turn: bool
) -> Generator[T, None, None]:
    """Yield each task's result in order. Tasks that are not `large` hold the GIL, and threads would slow them.

    Tasks that share a budget of memory or a cluster run `in_turn`, here.
    """
    check_jobs(n_jobs)
    if in_turn:
        yield from (limited(task, n_threads) for task in tasks)
        return
    backend, _ = get_active_backend(prefer="threads")
    if not uses_threads():
        mode = "generator" if backend.supports_return_generator else "list"
        yield from Parallel(n_jobs, return_as=mode)(delayed(limited)(task, n_threads) for task in tasks)
        return
    workers, total = count_threads(backend, n_jobs, n_threads)
    workers = min(workers, len(tasks)) if large else 1
    if workers == 1:
        yield from (limited(task, total) for task in tasks)
    else:
        yield from on_threads(tasks, workers, max(total // workers, 1))


def uses_threads() -> bool:
    """Return whether tasks stay in this process, as they do unless the caller has given joblib another back end."""
    backend, _ = get_active_backend(prefer="threads")
    return getattr(backend, "uses_threads", False)


def count_workers(n_jobs: int | None, n_threads: int | None, large: bool, in_turn: bool) -> int:
    """Return how many tasks `run` would run at once."""
    check_jobs(n_jobs)
    if not (in_turn or uses_threads()):
        return effective_n_jobs(n_jobs)
    backend, _ = get_active_backend(prefer="threads")
    return count_threads(backend, n_jobs, n_threads)[0] if large and not in_turn else 1


def check_jobs(n_jobs: int | None) -> None:
    if n_jobs is not None and check.integer("n_jobs", n_jobs, -(2**31)) == 0:
        raise ValueError("n_jobs must be None, a positive count, or -1 for all cores, not 0")


def count_threads(backend: Any, n_jobs: int | None, n_threads: int | None) -> tuple[int, int]:
    """Return how many tasks may run at once, and how many threads they may use between them."""
    _, configured_jobs = get_active_backend()  # to state a preference would reset the caller's n_jobs
    # joblib limits the threads of its worker processes, but not those of its worker threads.
    in_worker_thread = backend.nesting_level and threading.current_thread() is not threading.main_thread()
    default_threads = 1 if in_worker_thread else None
    with threads.limit(n_threads or default_threads) as total:
        workers = backend.effective_n_jobs(n_jobs or configured_jobs or total)
    if n_threads or backend.nesting_level:
        workers = min(workers, total)
    return workers, total


def limited(task: Callable[[], T], n_threads: int | None) -> T:
    with threads.limit(n_threads):
        return task()


def on_threads(tasks: Sequence[Callable[[], T]], workers: int, n_threads: int) -> Iterator[T]:
    """Run the tasks on a pool. The caller only waits, so it sees Ctrl-C or a failure at once, and stops the rest."""
    stop = threading.Event()
    started = threading.Event()

    def begin() -> None:
        threads.cancel_on(stop)
        started.wait()  # a pool that is interrupted as it starts a thread never joins that one

    pool = ThreadPoolExecutor(workers, "blockcd-cv", begin)
    try:
        futures = [pool.submit(limited, task, n_threads) for task in tasks]
        pending = set(futures)
        started.set()
        for future in futures:
            while not future.done():
                done, pending = wait(pending, POLL_SECONDS, FIRST_COMPLETED)
                for other in done:
                    other.result()  # raises if that task failed
            yield future.result()
    finally:
        stop.set()
        started.set()
        pool.shutdown(cancel_futures=True)
