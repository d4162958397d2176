"""A fit with its standard errors, against statsmodels, pyfixest, hidimstat and econml.

    python bench errors [CASE ...] [--data FOLDER] [--threads N] [--limit SECONDS]

A time is the best of a few whole calls from raw arrays or a frame, after a warm-up on a small problem. `apart` is the
largest relative difference between the two libraries' coefficients and standard errors. The debiased lassos choose
their penalties differently, so they are not compared, and each includes the cross-validation of its first lasso.
"""

import argparse
import os
import signal
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from objective import Array
from scipy.special import expit
from threadpoolctl import threadpool_limits

import blockcd as bc

TURNS = 3
LONG = 20  # seconds, after which a call is not repeated


class Duel(NamedTuple):
    """Each call returns coefficients and their standard errors."""

    peer: str
    theirs: Callable[[], Array | None]
    ours: Callable[[], Array]


def estimates(found: bc.Inference) -> Array:
    return np.array([found.coef, found.std_errors])


def response(z: Array, loss: str, rng: np.random.Generator) -> Array:
    if loss == "squared":
        return rng.normal(z)
    return 1.0 * (rng.binomial(1, expit(z)) if loss == "logistic" else rng.poisson(np.exp(z / 2)))


def clustered(loss: str, share: float, data: Path | None) -> Duel:
    """1,000,000 x 50, in 1,000 clusters."""
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    n = int(share * 1e6)
    labels = rng.integers(1000, size=n)
    X = rng.standard_normal((n, 50)) + rng.standard_normal((1000, 50))[labels] / 2
    y = response(X[:, :10].sum(axis=1) / 5 + rng.standard_normal(1000)[labels] / 2, loss, rng)
    with_ones = sm.add_constant(X)

    def theirs() -> Array:
        model = {"squared": sm.OLS, "logistic": sm.Logit, "poisson": sm.Poisson}[loss](y, with_ones)
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": labels}, **({} if loss == "squared" else {"disp": 0}))
        return np.array([fit.params, fit.bse])

    def ours() -> Array:
        return estimates(bc.infer(bc.Problem(X, y, loss, fit_intercept=True), cov="HC1", clusters=labels))

    return Duel("statsmodels", theirs, ours)


def absorbed(loss: str, moving: float, share: float, data: Path | None) -> Duel:
    """1,000,000 rows, five columns, and 10,000 workers and firms. A worker is away from home in some `moving` rows."""
    import pyfixest as pf

    rng = np.random.default_rng(0)
    n, size = int(share * 1e6), int(share * 1e4)
    worker = rng.integers(size, size=n)
    firm = np.where(rng.random(n) < moving, rng.integers(size, size=n), worker)
    effects = (rng.standard_normal(size)[worker] + rng.standard_normal(size)[firm]) / 2
    X = pd.DataFrame(rng.standard_normal((n, 5)) + effects[:, None]).add_prefix("x").assign(worker=worker, firm=firm)
    frame = X.assign(y=response(X.x0.to_numpy() / 2 + effects, loss, rng))
    columns = list(X.columns[:5])

    def theirs() -> Array:
        formula = f"y ~ {' + '.join(columns)} | worker + firm"
        fit = (pf.feols if loss == "squared" else pf.fepois)(formula, frame, {"CRV1": "firm"}, ssc=pf.ssc(k_adj=False))
        return np.array([fit.coef(), fit.se()])

    def ours() -> Array:
        problem = bc.Problem(X, frame.y, loss, fit_intercept=True, categorical=["worker", "firm"])
        return estimates(bc.infer(problem, columns=columns, cov="HC0", clusters=X.firm))

    return Duel("pyfixest", theirs, ours)


def debiased(peer: str, d: int, share: float, data: Path | None) -> Duel:
    """The first d columns of riboflavin. hidimstat keeps d Gram matrices, which for all 4,088 would take 500 GB."""
    if data is None:
        raise ImportError("it needs --data")
    stored = np.load(data / "riboflavin.npz")
    X, y = stored["X"][:, : int(share * d)].astype(float), stored["y"].astype(float)
    X = (X - X.mean(axis=0)) / X.std(axis=0)

    def by_hidimstat() -> None:
        from hidimstat import DesparsifiedLasso

        DesparsifiedLasso(random_state=0).fit_importance(X, y)

    def by_econml() -> None:
        from econml.sklearn_extensions.linear_model import DebiasedLasso

        DebiasedLasso(random_state=0).fit(X, y)

    theirs = by_hidimstat if peer == "hidimstat" else by_econml
    return Duel(peer, theirs, lambda: estimates(bc.LassoCV().fit(X, y).infer(X, y)))


CASES = {
    "clustered-squared": partial(clustered, "squared"),
    "clustered-logistic": partial(clustered, "logistic"),
    "clustered-poisson": partial(clustered, "poisson"),
    "absorbed-squared": partial(absorbed, "squared", 1.0),
    "absorbed-few-movers": partial(absorbed, "squared", 0.03),
    "absorbed-poisson": partial(absorbed, "poisson", 1.0),
    "debiased-1000": partial(debiased, "hidimstat", 1000),
    "debiased-all": partial(debiased, "econml", 4088),
}


def timed(call: Callable[[], Array | None]) -> tuple[float, Array | None]:
    times: list[float] = []
    while len(times) < TURNS and sum(times) < LONG:
        start = time.perf_counter()
        found = call()
        times.append(time.perf_counter() - start)
    return min(times), found


def give_up(*_: object) -> None:
    raise KeyboardInterrupt  # no library catches it


def compare(name: str, data: Path | None, limit: int) -> str:
    small = CASES[name](0.02, data)
    small.theirs()
    small.ours()
    duel = CASES[name](1.0, data)
    our_time, ours = timed(duel.ours)
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(limit)
    try:
        their_time, theirs = timed(duel.theirs)
    except KeyboardInterrupt:
        if signal.alarm(0):  # it was the user's
            raise
        return f"| {name} | {duel.peer} | > {limit} | {our_time:.3g} | **> {limit / our_time:.1f}** | |"
    signal.alarm(0)
    apart = "" if theirs is None else f"{np.max(np.abs(ours - theirs) / np.abs(theirs).max(axis=1, keepdims=True)):.0e}"
    return f"| {name} | {duel.peer} | {their_time:.3g} | {our_time:.3g} | **{their_time / our_time:.1f}** | {apart} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, help="a folder that has riboflavin.npz")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--limit", type=int, default=240, help="seconds for a peer")
    args = parser.parse_args()
    os.environ |= dict.fromkeys(["OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"], str(args.threads))
    warnings.simplefilter("ignore")
    print("| case | peer | its time, s | blockcd, s | ratio | apart |\n|---|---|--:|--:|--:|--:|")
    with threadpool_limits(args.threads):
        for case in args.cases or CASES:
            try:
                print(compare(case, args.data, args.limit), flush=True)
            except ImportError as error:
                print(f"| {case} | left out: {error} |")
