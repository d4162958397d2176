"""Running one entrant on one case, in a child process that may hang or crash without harm."""

import contextlib
import ctypes
import multiprocessing
import os
import resource
import signal
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from adapters import Fit, Unsupported
from entrants import ENTRANTS, blockcd
from objective import Array, Case

ACCURACY = 1e-6
LADDER = [10 ** (-k / 2) for k in range(2, 25)]
REPEATS = 5
PATIENCE = 5.0  # seconds: no more repeats once they have taken this long

T = TypeVar("T")


def isolated(task: Callable[[], T]) -> T | str:
    """The task's result from a forked child, or a word that says why there is none."""

    def work() -> None:
        os.setpgrp()  # so that an entrant's own children end with it
        warnings.simplefilter("ignore")
        try:
            theirs.send(task())
        except Unsupported:
            theirs.send("unsupported")
        except ModuleNotFoundError:
            theirs.send("missing")
        except Exception as error:
            print(f"{type(error).__name__}: {error}"[:300], file=sys.stderr, flush=True)
            theirs.send("failed")

    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    assert child.pid
    theirs.close()
    try:
        return ours.recv()
    except EOFError:
        child.join()
        return "timeout" if child.exitcode == -signal.SIGALRM else "crashed"
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
        child.join()


def clock(entrant: Callable[[Case, Any], Fit], case: Case, tol: float | None, limit: float) -> tuple[Fit, float]:
    fresh = replace(case)  # without what earlier runs have cached on it
    signal.setitimer(signal.ITIMER_REAL, limit)  # unhandled, so it ends the child even inside C code
    start = time.perf_counter()
    fit = entrant(fresh, tol)
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    return fit, fit.seconds or seconds


def best_time(run: Callable[[], tuple[Fit, float]], first: float) -> float:
    times = [first]
    while len(times) < REPEATS and sum(times) < PATIENCE:
        times.append(run()[1])
    return min(times)


def unpack(fit: Fit, case: Case) -> tuple[Array, Array]:
    """Coefficients (alphas, K, d) and intercepts (alphas, K); NaN where a path was cut short."""
    shape = len(case.alphas), case.targets.shape[1]
    coefs, intercepts = np.full((*shape, case.X.shape[1]), np.nan), np.zeros(shape)
    for k, (w, b) in enumerate(fit.points):
        coefs[k], intercepts[k] = w, b if case.intercept else 0
    return coefs, intercepts


def warm_up(name: str, case: Case) -> None:
    """Pay for imports and compilation on a few columns that enter the model, so that every routine runs."""
    y = case.targets[:, 0]
    X = case.X[:, np.argsort(np.abs(case.X.T @ (y - y.mean())))[-10:]]
    if not case.sparse:
        X = np.array(X, order="F" if case.X.flags.f_contiguous else "C")
    groups = None if case.groups is None else np.arange(X.shape[1]) // 2
    ENTRANTS[name](replace(case, X=X, groups=groups, alphas=case.alphas[-2:]), 1e-2)


def run_warm(name: str, case: Case, task: Callable[[], T]) -> T | str:
    if name.startswith("skglm"):  # compiling here, every later child inherits the code
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            warm_up(name, case)

    def work() -> T:
        signal.alarm(120)
        warm_up(name, case)
        return task()

    return isolated(work)


def time_to_accuracy(name: str, case: Case, optima: Array, limit: float) -> float | str:
    """Seconds at the loosest tolerance whose objective is accurate at every alpha."""

    def climb() -> float | str:
        for tol in LADDER:
            run = partial(clock, ENTRANTS[name], case, tol, limit)
            fit, seconds = run()
            if np.all(case.plain.objectives(*unpack(fit, case)) <= optima * (1 + ACCURACY)):
                return best_time(run, seconds)
        return "inaccurate"

    return run_warm(name, case, climb)


def added_memory(work: Callable[[], object]) -> int:
    """The most bytes that some work adds to this process, mapped files included. It needs Linux."""

    def status(field: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])

    ctypes.CDLL(None).malloc_trim(0)  # or it would reuse freed memory unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    work()
    return status("VmHWM") - before


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def at_defaults(case: Case, limit: float) -> dict[str, float]:
    """blockcd's seconds at its default tolerance, and its peak extra memory as a share of X."""

    def task() -> dict[str, float]:
        run = partial(clock, blockcd, case, None, limit)
        before = peak_bytes()
        seconds = run()[1]
        memory = (peak_bytes() - before) / case.nbytes
        return {"memory": memory, "default": best_time(run, seconds)}

    result = run_warm("blockcd", case, task)
    return {} if isinstance(result, str) else result
