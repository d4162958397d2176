"""How the time of a pass and the memory grow with ten times the rows, the columns or the non-zeros.

    python bench scaling

A pass here is one sweep of every column: the time of a whole fit of five passes under a weak ridge, set-up
and certificate included, divided by five. Memory is the peak that the fit allocates beside X.
A `memory` that never binds keeps every size on sweeps of the columns, where a wide ridge would turn to the dual.
"""

import resource
import sys
import time
import tracemalloc
import warnings

import numpy as np
import scipy.sparse as sp

import blockcd as bc

SIZES = {  # rows, columns, and non-zeros if sparse; the first of each kind is the base
    "dense": {"base": (1000, 1000), "rows": (10_000, 1000), "columns": (1000, 10_000)},
    "sparse": {
        "base": (10_000, 10_000, 400_000),
        "rows": (100_000, 10_000, 400_000),
        "columns": (10_000, 100_000, 400_000),
        "non-zeros": (10_000, 10_000, 4_000_000),
    },
}


def data(n, d, entries=None):
    rng = np.random.default_rng(0)
    if entries is None:
        X = rng.standard_normal((d, n)).T
    else:
        rows, starts = rng.integers(n, size=entries, dtype=np.int32), np.arange(d + 1, dtype=np.int32) * (entries // d)
        X = sp.csc_array((rng.standard_normal(entries), rows, starts), shape=(n, d))
        X.sum_duplicates()
    return X, X[:, :100] @ rng.standard_normal(100) + 0.1 * rng.standard_normal(n)


def measure(X, y, loss):
    def seconds_per_pass():
        started = time.perf_counter()
        problem = bc.Problem(X, y > 0, loss, bc.Penalty(l2=1e-3), fit_intercept=True)
        passes = bc.solve(problem, tol=0, max_passes=5, memory=1e12, n_threads=1).n_passes
        return (time.perf_counter() - started) / passes

    seconds = min(seconds_per_pass() for _ in range(3))
    tracemalloc.start()
    seconds_per_pass()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([1e3 * seconds, peak / 1e6])


def wide_path():
    X, y = data(1000, 1_000_000, 5_000_000)
    started = time.perf_counter()
    path = bc.solve_path(bc.Problem(X, y, penalty=bc.Penalty(l1=1), fit_intercept=True), n_threads=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"1,000 x 1,000,000 with {X.nnz:,} non-zeros: {path}")
    print(f"{time.perf_counter() - started:.1f} s; the whole process peaked at {peak / 1e6:.0f} MB\n")


def main():
    wide_path()  # first, so that the peak of the process is its own
    warnings.simplefilter("ignore", bc.ConvergenceWarning)
    print("| storage | loss | ten times the | ms a pass | growth | MB | growth |", "|---" * 7 + "|", sep="\n")
    for storage, sizes in SIZES.items():
        for loss in ("squared", "logistic"):
            costs = {name: measure(*data(*size), loss) for name, size in sizes.items()}
            for name, cost in costs.items():
                cells = [f"{value:.1f} | {value / base:.1f}" for value, base in zip(cost, costs["base"], strict=True)]
                print("|", " | ".join([storage, loss, name, *cells]), "|")


if __name__ == "__main__":
    main()
