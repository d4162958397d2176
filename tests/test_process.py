"""A fit is a good guest: in threads, across a fork, under Ctrl-C and when memory runs out."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracle import Case, sample
from threadpoolctl import threadpool_info

import blockcd as bc

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")
PRELUDE = """
import os, signal, numpy as np, scipy.sparse as sp, blockcd as bc
rng = np.random.default_rng(0)
"""


def run(script):
    subprocess.run([sys.executable, "-c", PRELUDE + script], check=True, timeout=120)


@pytest.mark.parametrize("loss", ["squared", "multinomial", "hinge"])
def test_one_problem_in_eight_threads(loss):
    penalty = dict(l2=0.1) if loss == "hinge" else dict(group=0.03, groups=np.arange(200) // 4)
    problem = Case(*sample(loss, 100, 200), loss, penalty, dict(fit_intercept=True)).problem(np.ascontiguousarray)
    serial, before = bc.solve(problem), threadpool_info()
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda _: bc.solve(problem), range(8)))
    assert all(result.coef.tobytes() == serial.coef.tobytes() for result in results)
    assert threadpool_info() == before


@posix
def test_fork_after_a_threaded_fit():
    run("""
problem = bc.Problem(rng.random((2000, 4000)), rng.random(2000), penalty=bc.Penalty(0.005), fit_intercept=True)
first = bc.solve(problem, n_threads=2)
if os.fork() == 0:
    signal.alarm(60)
    os._exit(int(bc.solve(problem, n_threads=2).coef.tobytes() != first.coef.tobytes()))
assert os.wait()[1] == 0
""")


def test_fit_in_a_thread_that_outlives_the_main_one():
    run("""
import threading

def fit():
    threading.main_thread().join()
    try:
        bc.solve(bc.Problem(np.ones((2000, 4000)), np.ones(2000), penalty=bc.Penalty(9)), n_threads=2)
    except RuntimeError:
        os._exit(1)

threading.Thread(target=fit).start()
""")


@posix
@pytest.mark.parametrize(
    ("loss", "penalty"),
    [("logistic", dict(l1=1e-3)), ("hinge", dict(l2=1)), ("multinomial", dict(group=1, groups=np.arange(2000) // 66))],
)
def test_interrupt(loss, penalty):
    rng = np.random.default_rng(0)
    X, y = rng.random((2000, 4000), np.float32).T, np.arange(4000) % (3 if loss == "multinomial" else 2)
    problem = bc.Problem(X, 2 * y - 1 if loss == "hinge" else y, loss, bc.Penalty(**penalty))
    sent = []  # processor time, which a busy machine does not stretch
    timer = threading.Timer(0.3, lambda: (sent.append(time.process_time()), os.kill(os.getpid(), signal.SIGINT)))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            bc.solve_path(problem, np.geomspace(1e-4, 1e-8, 1000), n_threads=2, tol=0)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert time.process_time() - sent[0] < (10 if "ASAN_OPTIONS" in os.environ else 1)  # sanitizers are that slow
    assert bc.solve(bc.Problem(*sample("squared"))).converged


@pytest.mark.skipif(sys.platform != "linux" or "ASAN_OPTIONS" in os.environ, reason="needs a cap on address space")
def test_under_a_cap_on_memory():
    run("""
import resource

def wide(d, **penalty):
    X = sp.csc_array((rng.random(d), rng.integers(1000, size=d), np.arange(d + 1)), shape=(1000, d))
    return bc.Problem(X, rng.standard_normal(1000), penalty=bc.Penalty(**penalty), fit_intercept=True)

def cap(megabytes):
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + megabytes * 10**6, resource.RLIM_INFINITY))

small = bc.Problem(rng.random((500, 400)), rng.random(500))
expected, ridge = bc.solve(small).coef, wide(10**6, l2=1)
cap(30)
try:
    bc.solve(ridge, n_threads=2)
    raise SystemExit("a million coefficients cannot fit in 30 MB")
except MemoryError:
    cap(400)
assert (bc.solve(small).coef == expected).all()
assert bc.solve_path(wide(10**6, l1=1), 5, eps=0.3).converged.all()
assert bc.solve(wide(10**5, group=1e-4, groups=np.zeros(10**5))).converged  # its Hessian would take 80 GB
""")


def test_a_fit_leaves_no_cycle_to_hold_its_arrays():
    """It needs a process of its own, since the threads of a Dask cluster make garbage too."""
    run("""
import gc
X = rng.standard_normal((1200, 100)) + 1
labels = (X[:, :9] @ rng.standard_normal((9, 4)) + rng.standard_normal((1200, 4))).argmax(axis=1)
gc.disable()
for make in bc.LogisticRegression, lambda: bc.LinearSVC(loss="hinge", C=100), lambda: bc.Lasso(0.01):
    make().fit(X, labels)
    gc.collect()
    model = make().fit(X, labels)
    assert gc.collect() == 0, model
""")


@pytest.mark.parametrize(("loss", "penalty"), [("squared", "l1"), ("logistic", "group"), ("hinge", "l2")])
def test_no_leak(loss, penalty):
    def held_after(count):
        for _ in range(count):
            bc.solve(bc.Problem([[1, 2], [3, 1]], [1, -(loss == "hinge")], loss, bc.Penalty(**{penalty: 0.1})))
        gc.collect()
        # Python's cache of attribute names fills slowly, and would pass for a leak.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    first, second = held_after(20), held_after(100)
    tracemalloc.stop()
    assert second - first < 100 * 32  # less than the smallest object for each fit
