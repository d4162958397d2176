"""A penalised Poisson fit on a frame of numbers and categories, against glum; and the cost of leave-one-out.

    python bench frames glum [--rows N]
    python bench frames loo --data FOLDER

`glum`: 10 numeric columns, and 20 of pandas' category type with 5,000 levels in all, some of them rare. Each solver
gets the loosest tolerance at which its objective is within 1e-6 (relative) of the optimum. Its time is that of one
whole fit from the frame, on one thread, in a new process. Memory is the most that the fit adds to that process.

`loo`: the time of cv="loo" over that of the path, and the true leave-one-out score of its choice over the best one.
"""

import argparse
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from measure import ACCURACY, added_memory, isolated
from sklearn.model_selection import LeaveOneOut
from threadpoolctl import threadpool_limits

import blockcd as bc

LEVELS = [5, 5, 10, 10, 20, 20, 30, 50, 50, 100, 100, 150, 200, 250, 300, 400, 500, 700, 900, 1200]
# alpha and the L1 ratio
PENALTIES = {"ridge": (1e-4, 0.0), "elastic net": (1e-4, 0.5), "lasso": (1e-4, 1.0), "weak lasso": (1e-5, 1.0)}
TOLERANCES = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7


def simulated(n):
    rng = np.random.default_rng(0)
    numbers = rng.standard_normal((10, n))
    columns, z = {f"x{j}": x for j, x in enumerate(numbers)}, 0.1 * rng.standard_normal(10) @ numbers - 1
    for j, count in enumerate(LEVELS):
        codes = rng.choice(count, n, p=(shares := 1 / (5 + np.arange(count))) / shares.sum())
        columns[f"c{j}"] = pd.Categorical.from_codes(codes, [f"level {k:04}" for k in range(count)])
        z += (0.2 * rng.standard_normal(count) * (rng.random(count) < 0.3))[codes]
    return pd.DataFrame(columns), rng.poisson(np.exp(z)).astype(float)


def objective(frame, y, alpha, ratio, model):
    w, starts = model.coef_, 10 + np.cumsum([0, *LEVELS])
    z = model.intercept_ + frame.iloc[:, :10].to_numpy() @ w[:10]
    z += sum(w[first + frame[f"c{j}"].cat.codes.to_numpy().astype(int)] for j, first in enumerate(starts[:-1]))
    loss = np.mean(np.exp(z) - y - y * (z - np.log(np.maximum(y, 1))))
    return loss + alpha * (ratio * np.abs(w).sum() + (1 - ratio) / 2 * w @ w)


def against_glum(args):
    import glum

    frame, y = simulated(args.rows)
    size = frame.memory_usage(deep=True).sum()
    models = {
        "blockcd": lambda tol, **penalty: bc.PoissonRegressor(tol=tol, **penalty),
        "glum": lambda tol, **penalty: glum.GeneralizedLinearRegressor(family="poisson", gradient_tol=tol, **penalty),
    }

    def run(name, tol, alpha, ratio):
        model, start = models[name](tol, alpha=alpha, l1_ratio=ratio), time.perf_counter()
        memory = added_memory(partial(model.fit, frame, y))
        return time.perf_counter() - start, memory / size, objective(frame, y, alpha, ratio, model)

    print(f"The frame takes {size / 1e6:.0f} MB.\n")
    print("| penalty | glum, seconds | blockcd | ratio | glum's memory over the frame | blockcd's |")
    print("|---|--:|--:|--:|--:|--:|")
    for label, penalty in PENALTIES.items():
        optimum, found = isolated(partial(run, "blockcd", 1e-10, *penalty))[2], []
        for name in models:
            runs = (isolated(partial(run, name, tol, *penalty)) for tol in TOLERANCES)
            found.append(next((one for one in runs if one[2] <= optimum * (1 + ACCURACY)), (np.nan,) * 3))
        (ours, our_memory, _), (theirs, their_memory, _) = found
        print(
            f"| {label} | {theirs:.1f} | {ours:.1f} | **{theirs / ours:.1f}** | {their_memory:.1f} | {our_memory:.1f} |"
        )


def leave_one_out(args):
    print("| data | standardised | path, ms | time over the path's | true score over the best |\n|---|---|--:|--:|--:|")
    for name, loss in ("riboflavin", "squared"), ("leukemia", "logistic"), ("diabetes", "squared"):
        data = np.load(args.data / f"{name}.npz")
        y = data["y"] > data["y"].min() if loss == "logistic" else data["y"]
        for standardize in False, True:
            problem = bc.Problem(data["X"], y, loss, bc.Penalty(l1=1), fit_intercept=True, standardize=standardize)
            calls = partial(bc.solve_path, problem), partial(bc.cross_validate, problem, cv="loo")
            path, whole = (min(timeit.repeat(call, number=1, repeat=10)) for call in calls)
            true = bc.cross_validate(problem, cv=LeaveOneOut()).mean_scores
            regret = true[calls[1]().best_index] / true.max()
            print(
                f"| {name} | {'yes' if standardize else 'no'} | {1e3 * path:.1f} | {whole / path:.1f} | {regret:.3f} |"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("which", choices=["glum", "loo"])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--data", type=Path, default=Path())
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        (against_glum if arguments.which == "glum" else leave_one_out)(arguments)
