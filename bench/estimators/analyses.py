"""A default `cv.glmnet` in R, against `cross_validate` on the same ten folds.

    python bench analyses [CASE ...] [--threads N] [--data FOLDER]

Both standardise, fit an intercept and keep their default tolerance. blockcd is timed twice: on the alphas that glmnet
chose, and on its own default grid. A time is the best of as many calls as fill a second. glmnet is timed inside R, on
data that it has already read. The variable RSCRIPT names the R to use.
"""

import argparse
import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from everyday import load
from threadpoolctl import threadpool_limits

import blockcd as bc

FOLDS = 10  # the default of cv.glmnet
LOSS_OF_FAMILY = {"gaussian": "squared", "binomial": "logistic"}  # the others have the same names
CASES = {  # glmnet's family, the data, and the L1 ratio
    "prostate": ("gaussian", "prostate", 1),
    "diabetes": ("gaussian", "diabetes", 1),
    "gasoline": ("gaussian", "gasoline", 1),
    "riboflavin": ("gaussian", "riboflavin", 0.5),
    "ames": ("gaussian", "ames", 1),
    "square": ("gaussian", "1000x1000", 1),
    "deep": ("gaussian", "2000x2000", 1),
    "tall": ("gaussian", "50000x100", 1),
    "sms": ("gaussian", "sms", 1),
    "birthwt": ("binomial", "birthwt", 1),
    "cancer": ("binomial", "breast_cancer", 1),
    "leukemia": ("binomial", "leukemia", 1),
    "spambase": ("binomial", "spambase", 1),
    "binary-square": ("binomial", "1000x1000 binary", 0.5),
    "binary-tall": ("binomial", "50000x100 binary", 1),
    "binary-text": ("binomial", "sms", 1),
    "srbct": ("multinomial", "srbct", 1),
    "classes": ("multinomial", "3000x100 classes", 1),
    "counts": ("poisson", "5000x200 counts", 1),
    "counts-wide": ("poisson", "500x1000 counts", 1),
    "cox-small": ("cox", "300x30", 1),
    "cox-wide": ("cox", "200x2000", 1),
    "cox-tall": ("cox", "10000x100", 1),
}


def response(y: Any, family: str) -> Any:
    """Return y as the family takes it."""
    if family == "gaussian":
        return y / y.std()  # at unit variance, both libraries mean the same penalty
    if family == "binomial":
        threshold = y.min() if len(np.unique(y)) == 2 else np.median(y)
        return 1.0 * (y > threshold)
    if family == "multinomial":
        return np.unique(y, return_inverse=True)[1]
    if family == "cox":
        rng = np.random.default_rng(1)
        death = rng.exponential(np.exp(-y / y.std()))
        dropout = rng.exponential(2, len(y))
        return np.column_stack([np.minimum(death, dropout), death < dropout])
    return y


def cv_glmnet(X: Any, y: Any, family: str, l1_ratio: float, folds: Any) -> tuple[float, Any]:
    """Return glmnet's time and its alphas."""
    arrays = {"y": y.ravel("F"), "folds": folds + 1}
    if sp.issparse(X):
        X = X.tocsc()
        arrays |= {"X": X.data, "rows": X.indices, "starts": X.indptr}
    else:
        arrays["X"] = X.ravel("F")
    script = Path(__file__).with_suffix(".R")
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            np.asarray(values, float).tofile(Path(folder, name))
        subprocess.run([os.environ.get("RSCRIPT", "Rscript"), script, folder, family, str(l1_ratio)], check=True)
        result = np.fromfile(Path(folder, "result"))
    return result[0], result[1:]


def best_time(call: Callable[[], Any]) -> float:
    times: list[float] = []
    while sum(times) < 1 or (len(times) < 2 and sum(times) < 2):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def compare(case: str, X: Any, y: Any) -> tuple[float, float]:
    """Print a row of the table, and return its two ratios."""
    family, _, l1_ratio = CASES[case]
    y = response(y, family)
    folds = np.random.default_rng(0).permutation(len(y)) % FOLDS
    theirs, alphas = cv_glmnet(X, y, family, l1_ratio, folds)

    def cross_validate(*grid: Any) -> None:
        penalty = bc.Penalty(l1=l1_ratio, l2=1 - l1_ratio)
        problem = bc.Problem(X, y, LOSS_OF_FAMILY.get(family, family), penalty, fit_intercept=True, standardize=True)
        bc.cross_validate(problem, *grid, cv=folds)

    same = best_time(lambda: cross_validate(alphas))
    default = best_time(cross_validate)
    shape = f"{X.shape[0]:,} x {X.shape[1]:,}"
    times = f"{theirs:.3g} | {same:.3g}"
    print(f"| {case} | {family} | {shape} | {times} | **{theirs / same:.2f}** | {theirs / default:.2f} |", flush=True)
    return theirs / same, theirs / default


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--data", type=Path, help="a folder of .npz data sets; without it their cases are left out")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| case | family | shape | glmnet | blockcd | ratio | on its own grid |\n|---|---" + "|--:" * 5 + "|")
    with threadpool_limits(args.threads):
        rows = [compare(case, *data) for case in args.cases or CASES if (data := load(CASES[case][1], args.data))]
    print("\nTimes in seconds.")
    for grid, ratios in zip(("glmnet's alphas", "blockcd's own grid"), np.transpose(rows), strict=True):
        mean = np.exp(np.log(ratios).mean())
        print(f"On {grid}: geometric mean {mean:.2f}, worst {ratios.min():.2f}, best {ratios.max():.2f}.")


if __name__ == "__main__":
    main()
