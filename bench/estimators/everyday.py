"""The same call to blockcd and to scikit-learn, each at its own defaults, on row-major or CSR data with an intercept.

    python bench everyday [CASE ...] [--losses] [--threads N] [--data FOLDER]

The two libraries take turns, so that both meet the same drift in the machine's speed, and a time is the best of its
fits. The excess is how far an objective is above the better of the two. Memory is the peak beside X, as tracemalloc
sees it. The floor is one read of X to check it and one to certify the fit, or for dense ridge the first and a Gram
product. It leaves out all iterations, and is not given for cross-validation.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from datasets import gaussian
from floors import arithmetic_rate, bandwidth
from scipy.special import logsumexp, xlogy
from sklearn import datasets, linear_model, svm
from threadpoolctl import threadpool_limits

import blockcd as bc

TURNS, SECONDS = 200, 3.0  # at most so many fits of each library, and no more once they have taken this long
LARGE = 5e7  # bytes of X above which memory is measured

CASES: dict[str, tuple[str, dict[str, Any], str]] = {  # the estimator, its arguments, and the data with their form
    "lasso-tiny": ("Lasso", {"alpha": 0.1}, "diabetes"),
    "lasso-wide": ("Lasso", {"alpha": 0.1}, "500x10000"),
    "lasso-tall": ("Lasso", {"alpha": 0.05}, "200000x50"),
    "lasso-targets": ("Lasso", {"alpha": 0.1}, "2000x300 targets"),
    "lasso-text": ("Lasso", {"alpha": 2e-4}, "sms"),
    "lassocv-tiny": ("LassoCV", {}, "diabetes"),
    "lassocv-genes": ("LassoCV", {}, "riboflavin"),
    "enetcv-tall": ("ElasticNetCV", {"l1_ratio": [0.2, 0.5, 1]}, "ames scaled"),
    "multitask": ("MultiTaskLasso", {"alpha": 0.5}, "2000x300 targets"),
    "ridge-tiny": ("Ridge", {}, "diabetes"),
    "ridge-tall": ("Ridge", {}, "50000x200"),
    "ridge-targets": ("Ridge", {}, "2000x300 targets"),
    "ridge-text": ("Ridge", {}, "news20"),
    "logistic-tiny": ("LogisticRegression", {}, "breast_cancer scaled"),
    "logistic-tall": ("LogisticRegression", {}, "200000x50 binary"),
    "logistic-text": ("LogisticRegression", {}, "news20"),
    "logistic-l1-text": ("LogisticRegression", {"C": 10, "l1_ratio": 1, "solver": "liblinear"}, "news20"),
    "logisticcv": ("LogisticRegressionCV", {}, "spambase scaled"),
    "classes-tiny": ("LogisticRegression", {}, "iris scaled"),
    "classes-digits": ("LogisticRegression", {}, "digits scaled"),
    "classes-dense": ("LogisticRegression", {}, "20000x500 classes"),
    "classes-text": ("LogisticRegression", {}, "news20 classes"),
    "svc-dense": ("LinearSVC", {}, "spambase scaled"),
    "svc-text": ("LinearSVC", {}, "news20 classes"),
    "poisson-tall": ("PoissonRegressor", {"alpha": 1e-3}, "200000x50 counts"),
}
LOSSES: dict[str, tuple[str, dict[str, Any], str]] = {  # calls on which scikit-learn is known to be the faster
    "digits-weak": ("LogisticRegression", {"C": 100}, "digits scaled"),
    "digits-cv": ("LogisticRegressionCV", {}, "digits scaled"),
    "logistic-wide": ("LogisticRegression", {}, "300x5000 binary"),
    "l1-text-weak": ("LogisticRegression", {"C": 100, "l1_ratio": 1, "solver": "liblinear"}, "news20"),
    "ridge-short-text": ("Ridge", {}, "sms"),
    "ridge-targets-float32": ("Ridge", {}, "2000x300 targets float32"),
    "ridge-tall-float32": ("Ridge", {}, "50000x200 values float32"),
    "classes-float32": ("LogisticRegression", {}, "20000x500 classes float32"),
    "logisticcv-square": ("LogisticRegressionCV", {}, "1000x1000 binary"),
    "svr-indicators": ("LinearSVR", {}, "10000x300 indicators"),
    "svc-tiny": ("LinearSVC", {}, "iris scaled"),
}
KNOWN = CASES | LOSSES


def generated(n: int, d: int, form: str) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((n, d)) < 0.1) if form == "indicators" else gaussian("IV", n, d, rng)
    z = X[:, :20] @ rng.normal(size=(20, {"targets": 50, "classes": 10}.get(form, 1)))
    noisy = z + rng.gumbel(size=z.shape)
    if form == "counts":
        return X, rng.poisson(np.exp(z[:, 0] / 8))
    return X, {"targets": noisy, "classes": noisy.argmax(axis=1), "binary": noisy[:, 0] > 0.5}.get(form, noisy[:, 0])


def load(data: str, folder: Path | None) -> tuple[Any, Any] | None:
    """X and y, or None if they are in a file that is not there."""
    name, form, dtype = [*data.split(), "", ""][:3]
    if name[0].isdigit():
        X, y = generated(*map(int, name.split("x")), form)
    elif hasattr(datasets, f"load_{name}"):
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    elif folder and (folder / f"{name}.npz").exists():
        with np.load(folder / f"{name}.npz") as file:
            y = file["labels"] if form == "classes" else file["y"].astype(float)
            if "X" not in file:
                parts = file["data"].astype(float), file["indices"].astype("i4"), file["indptr"].astype("i4")
                return sp.csc_matrix(parts, shape=tuple(file["shape"])).tocsr(), y
            X = file["X"].astype(float)
    else:
        return None
    if form == "scaled":
        X = (X - X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    return np.ascontiguousarray(X, dtype or float), y


def objective(model: Any, X: Any, y: Any) -> float:
    """From the fitted attributes alone."""
    kind, w = type(model).__name__, np.atleast_2d(model.coef_)
    z, l1, l2 = X @ w.T + model.intercept_, np.abs(w).sum(), np.square(w).sum() / 2
    if kind == "PoissonRegressor":
        return np.mean(np.exp(z[:, 0]) - y * z[:, 0] + xlogy(y, y) - y) + model.alpha * l2
    if hasattr(model, "classes_"):
        member = y[:, None] == model.classes_[-len(w) :]
        if kind == "LinearSVC":
            return model.C * np.square(np.maximum(1 - (2 * member - 1) * z, 0)).sum() + l2
        totals = np.logaddexp(0, z) if len(w) == 1 else logsumexp(z, axis=1)
        return model.C * (totals.sum() - z[member].sum()) + (l1 if model.l1_ratio else l2)
    if kind == "LinearSVR":
        return model.C * np.abs(z[:, 0] - y).sum() + l2
    squares = np.square(z - y.reshape(z.shape)).sum() / 2
    if kind == "Ridge":
        return squares + model.alpha * l2
    return squares / len(y) + model.alpha * (np.linalg.norm(w, axis=0).sum() if kind == "MultiTaskLasso" else l1)


def best_times(fits: list[Callable[[], Any]]) -> list[float]:
    times: list[list[float]] = [[] for _ in fits]
    while len(times[0]) < 3 or (len(times[0]) < TURNS and sum(map(sum, times)) < SECONDS):
        for fit, own in zip(fits, times, strict=True):
            if sum(own) < 2 * SECONDS:
                start = time.perf_counter()
                fit()
                own.append(time.perf_counter() - start)
            else:
                own.append(own[-1])
    return [min(own) for own in times]


def peak(fit: Callable[[], Any]) -> str:
    """In megabytes."""
    tracemalloc.start()
    fit()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{size / 1e6:.0f}"


def floor(model: Any, X: Any, nbytes: int) -> float:
    outputs, rate = len(np.atleast_2d(model.coef_)), arithmetic_rate()
    read = max(nbytes / bandwidth(nbytes), 2 * X.size * outputs / rate)
    gram = X.size * min(X.shape) / rate
    return read + (gram if isinstance(model, bc.Ridge) and not sp.issparse(X) else read)


def milliseconds(seconds: float) -> str:
    return f"{float(f'{1e3 * seconds:.3g}'):,g}"


def compare(case: str, X: Any, y: Any) -> float:
    """Print a row of the table, and return the ratio."""
    name, arguments, _ = KNOWN[case]
    peer = svm if name.startswith("LinearSV") else linear_model
    models = [getattr(library, name)(**arguments) for library in (peer, bc)]
    fits = [partial(model.fit, X, y) for model in models]
    nbytes = X.data.nbytes + X.indices.nbytes if sp.issparse(X) else X.nbytes
    theirs, ours = best_times(fits)
    memory = " / ".join(map(peak, fits)) if nbytes > LARGE else ""
    least = excess = ""
    if not name.endswith("CV"):  # there the libraries may choose different penalties
        values = [objective(model, X, y) for model in models]
        excess = " / ".join(f"{one:.0e}" if (one := value / min(values) - 1) > 1e-14 else "0" for value in values)
        least = milliseconds(floor(models[1], X, nbytes)) if nbytes > 1e6 else ""
    times = map(milliseconds, (theirs, ours))
    cells = case, f"{X.shape[0]:,} x {X.shape[1]:,}", *times, f"**{theirs / ours:.1f}**", least, excess, memory
    print("|", " | ".join(cells), "|", flush=True)
    return theirs / ours


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(KNOWN))
    parser.add_argument("--losses", action="store_true", help="the calls on which scikit-learn is the faster")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--data", type=Path, help="a folder of .npz data sets; without it their cases are left out")
    args = parser.parse_args()
    cases = args.cases or (LOSSES if args.losses else CASES)
    warnings.simplefilter("ignore")
    print("| case | shape | scikit-learn | blockcd | ratio | floor | excess | memory, MB |\n|---" + "|--:" * 7 + "|")
    with threadpool_limits(args.threads):
        ratios = [compare(case, *data) for case in cases if (data := load(KNOWN[case][2], args.data))]
    print(f"\nTimes in milliseconds. Geometric mean {np.exp(np.mean(np.log(ratios))):.2f}, worst {min(ratios):.2f}.")


if __name__ == "__main__":
    main()
