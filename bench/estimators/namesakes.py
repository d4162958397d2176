"""LARS, Huber regression, sparse codes and two small functions, against the same call to scikit-learn, on one thread.

    python bench namesakes [--data FOLDER] [--only TEXT]

Both get their default tolerances, of which blockcd's is the stricter. Each time is the least of several runs. The last
column is how far scikit-learn's objective lies above blockcd's, as a share of it, where the call has an objective.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from datasets import gaussian
from sklearn import decomposition, linear_model, svm
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from sklearn.preprocessing import normalize, scale
from threadpoolctl import threadpool_limits

import blockcd as bc

ENOUGH = 0.3  # seconds of runs


def least_time(call):
    times = []
    while sum(times) < ENOUGH or len(times) < 2:
        began = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - began)
    return min(times), result


def generated(n, d):
    rng = np.random.default_rng(0)
    X = np.ascontiguousarray(gaussian("IV", n, d, rng))
    return X, X[:, :: d // 20] @ rng.standard_normal(20) + rng.standard_t(3, n)


def lasso_objective(X, y, coef, intercept, alpha):
    return np.mean((y - X @ coef - intercept) ** 2) / 2 + alpha * np.abs(coef).sum()


def huber_objective(X, y, model):
    z = np.abs(y - model.predict(X)) / model.scale_
    inner = np.minimum(z, model.epsilon)
    return model.scale_ * np.sum(1 + inner * (2 * z - inner)) + model.alpha * model.coef_ @ model.coef_


def regressions(name, X, y):
    """Yield a title, a name, what to do with either library's object of that name, and perhaps its objective."""
    n, d = X.shape
    alpha = np.abs(X.T @ (y - y.mean())).max() / n / 50
    yield name, "lars_path", lambda f: f(X, y - y.mean(), method="lasso"), None
    yield name, "Lars", lambda f: f(n_nonzero_coefs=min(n // 2, 200)).fit(X, y), None
    yield name, "LassoLars", lambda f: f(alpha).fit(X, y), lambda m: lasso_objective(X, y, m.coef_, m.intercept_, alpha)
    yield name, "LarsCV", lambda f: f().fit(X, y), None
    yield name, "LassoLarsCV", lambda f: f().fit(X, y), None
    yield name, "ridge_regression", lambda f: f(X, y, 1.0), lambda w: np.sum((y - X @ w) ** 2) + w @ w
    yield name, "l1_min_c", lambda f: f(X, y > np.median(y)), None
    if n > d:
        yield name, "LassoLarsIC", lambda f: f().fit(X, y), None
    yield name, "HuberRegressor", lambda f: f().fit(X, y), lambda m: huber_objective(X, y, m)


def codes(name, X, atoms, alpha):
    def objective(code):
        return np.sum((X - code @ atoms) ** 2) / 2 + alpha * np.abs(code).sum()

    for algorithm in "lasso_lars", "lasso_cd":
        options = {"algorithm": algorithm, "alpha": alpha}
        yield f"{name}, {algorithm}", "sparse_encode", lambda f, options=options: f(X, atoms, **options), objective


def cases(folder):
    X, y = load_diabetes(return_X_y=True)
    yield from regressions("diabetes, 442 x 10", scale(X), y)
    X = scale(load_breast_cancer().data)
    yield from regressions("breast cancer, 569 x 29", X[:, 1:].copy(), X[:, 0].copy())
    if folder:
        stored = np.load(folder / "riboflavin.npz")
        yield from regressions("riboflavin, 71 x 4,088", scale(stored["X"]), stored["y"])
    yield from regressions("10,000 x 200", *generated(10_000, 200))
    yield from regressions("300 x 5,000", *generated(300, 5000))
    digits = load_digits().data / 16
    yield from codes("500 digits, 256 atoms", digits[:500], normalize(digits[-256:]), 0.1)
    rng = np.random.default_rng(0)
    yield from codes("500 x 64, 128 random atoms", rng.normal(size=(500, 64)), normalize(rng.normal(size=(128, 64))), 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    ratios = {}
    print("| name | data | blockcd, ms | scikit-learn, ms | ratio | excess |")
    for title, name, call, objective in cases(options.data):
        if options.only not in f"{name} {title}":
            continue
        theirs = next(getattr(module, name) for module in (linear_model, decomposition, svm) if hasattr(module, name))
        own_time, own = least_time(lambda call=call, name=name: call(getattr(bc, name)))
        their_time, other = least_time(lambda call=call, theirs=theirs: call(theirs))
        ratios.setdefault(name, []).append(their_time / own_time)
        excess = f"{objective(other) / objective(own) - 1:.0e}" if objective else ""
        times = f"{1e3 * own_time:.3g} | {1e3 * their_time:.3g}"
        print(f"| {name} | {title} | {times} | {ratios[name][-1]:.1f} | {excess} |", flush=True)
    for name, own_ratios in ratios.items():
        print(f"{name}: geometric mean {np.exp(np.log(own_ratios).mean()):.1f}, least {min(own_ratios):.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
