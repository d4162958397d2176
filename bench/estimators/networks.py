"""The graphical lasso against scikit-learn's, and R's glassoFast, glasso and huge, on one thread.

    python bench networks [--data FOLDER] [--only TEXT] [--peers NAME ...] [--patience TIMES]

All get the same correlation matrix, and none penalises the diagonal. A path has each alpha start from the last, where the
peer can. NumPy judges every answer: its objective must be within ACCURACY of the best known. A peer's time is that at
the loosest of its tolerances which achieves this, and R times the fit itself. blockcd's time is that of proving the
same accuracy, with all checks of its input. A peer is stopped once it has taken `--patience` times as long as that.
RSCRIPT may list several R programs, as PATH does, since the packages may need different releases of R.
"""

import argparse
import multiprocessing
import os
import subprocess
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Timer

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from glmnet import receive, send
from sklearn.covariance import graphical_lasso
from sklearn.datasets import load_breast_cancer
from threadpoolctl import threadpool_limits

import blockcd as bc

ACCURACY = 1e-7  # in the objective, for each column
TOLERANCES = 10.0 ** -np.arange(2, 10)
PEERS = "glassoFast", "glasso", "huge", "scikit-learn"
QUICK = 0.1  # seconds: a shorter run is repeated, and its least time counts
REPEATS = 15


def correlations(X):
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    return X.T @ X / len(X)


def most_variable(path, count=1000):
    X = np.load(path)["X"].astype(float)
    return X[:, np.argsort(-X.var(axis=0), kind="stable")[:count]]


def sparse_graph(d=5000, n=1000, degree=3):
    """Gaussian rows whose precision is that of a random graph."""
    rng = np.random.default_rng(0)
    count = d * degree // 2
    values = rng.choice([-1, 1], count) * rng.uniform(0.5, 1, count)
    P = sp.coo_array((values, rng.integers(d, size=(2, count))), (d, d)).toarray()
    P += P.T
    np.fill_diagonal(P, 0)
    np.fill_diagonal(P, 1.05 * np.abs(P).sum(axis=1) + 0.1)
    return scipy.linalg.solve_triangular(scipy.linalg.cholesky(P), rng.standard_normal((d, n))).T


def data_sets(folder):
    """Yield a name, a function that gives the rows, the alphas of single fits, and those of a path."""
    yield "breast cancer", lambda: load_breast_cancer().data, [0.1, 0.01], np.geomspace(0.9, 0.01, 10)
    for name in ("leukemia", "riboflavin") if folder else ():
        yield name, lambda name=name: most_variable(folder / f"{name}.npz"), [0.7, 0.3], np.geomspace(0.9, 0.4, 6)
    yield "sparse graph", sparse_graph, [0.3, 0.15], np.geomspace(0.5, 0.2, 4)


def objective(S, P, alpha):
    P = (P + P.T) / 2
    try:
        log_determinant = 2 * np.log(scipy.linalg.cholesky(P).diagonal()).sum()
    except ValueError:
        return np.inf
    return np.vdot(S, P) - log_determinant + alpha * (np.abs(P).sum() - P.trace())


def ours(S, alphas, tol):
    """Yield the seconds and the precision of each point, as every entrant does."""
    model = bc.GraphicalLasso(covariance="precomputed", tol=tol, warm_start=True)
    for model.alpha in alphas:
        began = time.perf_counter()
        precision = model.fit(S).precision_ if len(alphas) > 1 else bc.graphical_lasso(S, model.alpha, tol=tol)[1]
        yield time.perf_counter() - began, precision


def scikit_learn_point(S, alpha, tol):
    warnings.simplefilter("ignore")
    began = time.perf_counter()
    precision = graphical_lasso(S, alpha, tol=tol, enet_tol=tol / 100, max_iter=1000)[1]
    return time.perf_counter() - began, precision


@contextmanager
def scikit_learn(S, patience):
    def fit(alphas, tol):
        left = patience
        for alpha in alphas:
            try:
                seconds, precision = pool.apply_async(scikit_learn_point, (S, alpha, tol)).get(left + 1)
            except FloatingPointError:
                seconds, precision = 0.0, np.zeros_like(S)
            except multiprocessing.TimeoutError:
                raise TimeoutError from None
            left -= seconds
            yield seconds, precision

    with multiprocessing.Pool(1, threadpool_limits, (1,)) as pool:
        yield fit


def start_r(package):
    for rscript in os.environ.get("RSCRIPT", "Rscript").split(os.pathsep):
        command = [rscript, str(Path(__file__).with_suffix(".R")), package]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        with suppress(FileNotFoundError):
            r = subprocess.Popen(command, stdin=-1, stdout=-1, stderr=subprocess.DEVNULL, env=environment)
            if r.stdout.read(1):  # it answers once the package has loaded
                return r
    raise ModuleNotFoundError(package)


@contextmanager
def in_r(package, S, patience):
    def fit(alphas, tol):
        send(r.stdin, tol, alphas)
        left = patience
        for _ in alphas:
            alarm = Timer(left + 1, r.kill)
            alarm.start()
            try:
                (seconds,) = receive(r.stdout)
            except ValueError:
                raise TimeoutError from None
            finally:
                alarm.cancel()
            left -= seconds
            yield seconds, receive(r.stdout).reshape(S.shape)

    r = start_r(package)
    try:
        send(r.stdin, S)
        yield fit
    finally:
        r.kill()


def judged(S, alphas, run) -> tuple[float, np.ndarray]:
    """Return the seconds and the objectives of a run."""
    points = [(seconds, objective(S, P, alpha)) for alpha, (seconds, P) in zip(alphas, run(), strict=True)]
    times, objectives = np.array(points).T
    repeats = [sum(seconds for seconds, _ in run()) for _ in range(REPEATS if times.sum() < QUICK else 0)]
    return min([times.sum(), *repeats]), objectives


def race(peer, S, alphas, best, patience) -> tuple[float, str]:
    """Return a peer's time, or a lower bound on it, and words for the table."""
    with scikit_learn(S, patience) if peer == "scikit-learn" else in_r(peer, S, patience) as fit:
        for tol in TOLERANCES[: 1 if peer == "huge" else None]:
            try:
                seconds, objectives = judged(S, alphas, lambda tol=tol: fit(alphas, tol))
            except TimeoutError:
                return patience, f"over {patience:.3g}"
            if (objectives - best).max() <= ACCURACY * len(S):
                return seconds, f"{seconds:.3g}"
    error = (objectives - best).max()
    return np.inf, f"off by {error:.0e} in {seconds:.3g}" if error < np.inf else "fails"


def cases(options) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for name, rows, singles, path in data_sets(options.data):
        named = {f"{name}, alpha {alpha}": np.array([alpha]) for alpha in singles} | {f"{name}, path": path}
        wanted = {title: alphas for title, alphas in named.items() if options.only in title}
        S = correlations(rows()) if wanted else None
        yield from ((title, S, alphas) for title, alphas in wanted.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", default="")
    parser.add_argument("--peers", nargs="+", default=PEERS, choices=PEERS)
    parser.add_argument("--patience", type=float, default=20)
    options = parser.parse_args()
    ratios = []
    print(f"| case | blockcd | {' | '.join(options.peers)} | ratio |")
    for title, S, alphas in cases(options):
        seconds, best = judged(S, alphas, lambda S=S, alphas=alphas: ours(S, alphas, ACCURACY * len(S)))
        fastest, cells = options.patience * seconds, []
        for peer in options.peers:
            try:
                theirs, words = race(peer, S, alphas, best, fastest)  # only a faster peer can change the ratio
            except ModuleNotFoundError:
                theirs, words = np.inf, "not installed"
            fastest = min(fastest, theirs)
            cells.append(words)
        ratios.append(fastest / seconds)
        print(f"| {title} | {seconds:.3g} | {' | '.join(cells)} | {ratios[-1]:.1f} |", flush=True)
    print(f"geometric mean {np.exp(np.log(ratios).mean()):.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
