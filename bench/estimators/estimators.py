"""Times LassoCV, LogisticRegressionCV and a tiny Lasso against scikit-learn's.

    python bench estimators [CASE ...]

Both libraries get one thread and the same folds and grid. "excess" is the objective of the final fit over the
optimum, less 1. Both use their default tolerance, except that blockcd's is loosened to scikit-learn's excess
where that is larger. Only the last column uses two threads.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from datasets import documents, gaussian, respond
from sklearn import linear_model
from threadpoolctl import threadpool_limits

import blockcd as bc

LASSO = "LassoCV", {"eps": 1e-2}
LOGISTIC = "LogisticRegressionCV", {"scoring": "neg_log_loss"}
L1_LOGISTIC = "LogisticRegressionCV", LOGISTIC[1] | {"penalty": "l1", "solver": "liblinear"}
CASES = {
    "tiny": ("Lasso", {"alpha": 0.1}, (100, 20)),
    "lasso-wide": (*LASSO, (400, 5000)),
    "lasso-sparse": (*LASSO, None),
    "logistic-wide": (*LOGISTIC, (400, 5000)),
    "logistic-sparse": (*LOGISTIC, None),
    "l1-logistic-wide": (*L1_LOGISTIC, (400, 5000)),
    "l1-logistic-sparse": (*L1_LOGISTIC, None),
}


def data(shape: tuple[int, int] | None, loss: str) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    if shape is None:
        X, topic = documents(2000, 30_000, rng, topics=4)
        return X.tocsr(), respond(loss, 4.0 * (topic % 2) - 2, rng)
    X = np.ascontiguousarray(gaussian("IV", *shape, rng))
    return X, respond(loss, X[:, :10] @ rng.standard_normal(10), rng)


def seconds(fit: Callable[[], Any]) -> float:
    """The best of as many runs as start within half a second."""
    times: list[float] = []
    while sum(times) < 0.5:
        start = time.perf_counter()
        fit()
        times.append(time.perf_counter() - start)
    return min(times)


def excess(model: Any, X: Any, y: Any, l1: bool) -> float:
    def objective(fit: Any) -> float:
        w = fit.coef_.ravel()
        z, size = X @ w + fit.intercept_, np.abs(w).sum() if l1 else w @ w / 2
        if hasattr(fit, "classes_"):
            return exact.C * np.logaddexp(0, (1 - 2 * y) * z).sum() + size
        return np.mean((y - z) ** 2) / 2 + exact.alpha * size

    if hasattr(model, "classes_"):
        exact = bc.LogisticRegression(C=np.ravel(model.C_)[0], l1_ratio=float(l1), tol=1e-12)
    else:
        exact = bc.Lasso(model.alpha_ if hasattr(model, "alpha_") else model.alpha, tol=1e-12)
    return objective(model) / objective(exact.fit(X, y)) - 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    warnings.simplefilter("ignore")
    print(f"{'case':19} {'sklearn s':>10} {'excess':>8} {'blockcd s':>10} {'excess':>8} {'ratio':>6} {'2 threads':>9}")
    for case in parser.parse_args().cases:
        name, params, shape = CASES[case]
        X, y = data(shape, "logistic" if "logistic" in case else "squared")
        rival, l1 = getattr(linear_model, name)(**params), not case.startswith("logistic")
        with threadpool_limits(1):
            theirs, errors = seconds(partial(rival.fit, X, y)), [excess(rival, X, y, l1)]
            models = [getattr(bc, name)(n_threads=n, tol=max(errors[0], 1e-6), **params) for n in (1, 2)]
            ours, two = (seconds(partial(model.fit, X, y)) for model in models)
        errors.append(excess(models[0], X, y, l1))
        print(
            f"{case:19} {theirs:10.3g} {errors[0]:8.0e} {ours:10.3g} {errors[1]:8.0e} "
            f"{theirs / ours:6.1f} {ours / two:8.2f}x",
            flush=True,
        )


if __name__ == "__main__":
    main()
