"""Logistic regression on tall data that a local cluster of worker processes holds, against dask-ml.

    python bench tall [--rows N ...] [--workers 2]

X has 50 columns whose neighbours correlate at 0.5, in chunks of 250,000 rows, and y is a Dask array too. Both are
persisted first. The penalty is scikit-learn's default, C=1. Each of dask-ml's solvers gets the loosest tolerance at
which its objective is within 1e-6 (relative) of the optimum, and the fastest counts. Memory is the most that a fit adds
to the calling process, which also runs the scheduler.
"""

import argparse
import time
import warnings
from functools import partial

import dask.array as da
import numpy as np
from distributed import Client, wait
from measure import ACCURACY, added_memory

import blockcd as bc

COLUMNS, CHUNK = 50, 250_000
TOLERANCES = {"lbfgs": (1e3, 1e2, 1e1, 1, 1e-2, 1e-4), "newton": (1e-1, 1e-2, 1e-4)}  # of a summed gradient; of a step


def simulated(n):
    rng, places = da.random.default_rng(0), np.arange(COLUMNS)
    mixing = np.linalg.cholesky(0.5 ** np.abs(places - places[:, None])).T
    X = (
        rng.standard_normal((n, COLUMNS), chunks=(CHUNK, COLUMNS))
        .map_blocks(lambda block: block @ mixing, dtype=float)
        .persist()
    )
    z = X @ (0.3 * np.random.default_rng(0).standard_normal(COLUMNS)) - 0.5
    y = (z + rng.logistic(size=n, chunks=CHUNK) > 0).astype(float).persist()
    wait([X, y])
    return X, y


def run(model, X, y):
    """Its time, memory and objective."""
    start = time.perf_counter()
    memory, seconds, w = added_memory(partial(model.fit, X, y)), time.perf_counter() - start, model.coef_.ravel()
    z = X @ w + np.ravel(model.intercept_)[0]
    return seconds, memory, float((da.logaddexp(0, z) - y * z).mean()) + w @ w / 2 / len(X)


def main():
    from dask_ml.linear_model import LogisticRegression

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, nargs="*", default=[2_000_000, 20_000_000])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--solvers", nargs="*", default=list(TOLERANCES))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| rows | dask-ml, seconds | blockcd | ratio | MB that blockcd adds to the caller |\n|--:|---|--:|--:|--:|")
    with Client(n_workers=args.workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        run(bc.LogisticRegression(), *simulated(CHUNK * args.workers))  # the workers import it
        for n in args.rows:
            X, y = simulated(n)
            (seconds, memory, optimum), times = run(bc.LogisticRegression(), X, y), {}
            for solver in args.solvers:
                runs = (run(LogisticRegression(solver=solver, tol=tol), X, y) for tol in TOLERANCES[solver])
                times[solver] = next((one[0] for one in runs if one[2] <= optimum * (1 + ACCURACY)), np.inf)
            peers, ratio = (
                "; ".join(f"{name} {one:.1f}" for name, one in times.items()),
                min(times.values(), default=0) / seconds,
            )
            print(f"| {n:,} | {peers} | {seconds:.1f} | **{ratio:.1f}** | {memory / 1e6:.0f} |", flush=True)
            del X, y


if __name__ == "__main__":
    main()
