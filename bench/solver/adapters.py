"""What an entrant is, and wrappers that let a peer take more cases or solve them sooner.

A wrapper's work is timed with the peer's, since its user would have to do it too.
"""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from objective import Case


class Fit(NamedTuple):
    # A (coef, intercept) per alpha. It is read after the clock stops, so a generator that only
    # unpacks the solver's own format costs nothing.
    points: Iterable[tuple[Any, Any]]
    seconds: float | None = None  # for an entrant that times itself


Entrant = Callable[[Case, float], Fit]


class Unsupported(Exception):
    """The entrant has no such model."""


def require(condition: object) -> None:
    if not condition:
        raise Unsupported


def threads() -> int:
    return int(os.environ.get("OMP_NUM_THREADS", 1))


def scaled(entrant: Entrant) -> Entrant:
    """Standardise the columns beforehand."""

    def run(case: Case, tol: float) -> Fit:
        if not case.standardize:
            return entrant(case, tol)
        scales = case.scales
        if case.sparse:
            X = sp.csc_matrix(case.X, copy=True)
            X.data /= np.repeat(scales, np.diff(X.indptr))
        else:
            X = case.X / scales
        fit = entrant(replace(case, X=X, standardize=False), tol)
        return Fit((w / scales, b) for w, b in fit.points)

    return run


def reduced(entrant: Entrant) -> Entrant:
    """Fold a least-squares intercept and weights into the data, unless that would fill a sparse matrix."""

    def run(case: Case, tol: float) -> Fit:
        plain = not case.intercept and case.weights is None
        if plain or case.loss != "squared" or (case.sparse and case.intercept):
            return entrant(case, tol)
        X, y = case.X, case.y
        if case.intercept:
            x_mean, y_mean = case.shares @ X, case.shares @ y
            X, y = X - x_mean, y - y_mean
        if case.weights is not None:
            root = np.sqrt(case.shares * len(y))
            if case.sparse:
                X = sp.csc_matrix(X, copy=True)
                X.data *= root[X.indices]
            else:
                X = X * root[:, None]
            y = y * root
        fit = entrant(replace(case, X=X, y=y, intercept=False, weights=None), tol)
        return Fit((w, y_mean - w @ x_mean) for w, _ in fit.points) if case.intercept else fit

    return scaled(run)


def widened(entrant: Entrant) -> Entrant:
    """Convert float32 input, in which a solver may stall short of the accuracy asked for."""

    def run(case: Case, tol: float) -> Fit:
        require(case.X.dtype == np.float32)
        return entrant(case.plain, tol)

    return run


def approached(entrant: Entrant, steps: int = 8) -> Entrant:
    """Reach a single alpha by a short path, as the authors of path solvers advise."""

    def run(case: Case, tol: float) -> Fit:
        require(len(case.alphas) == 1 and case.l1_ratio > 0)
        top = max(case.entry_points().max(), 2 * case.alphas[0])
        fit = entrant(replace(case, alphas=np.geomspace(top, case.alphas[0], steps + 1)[1:]), tol)
        return Fit(islice(fit.points, steps - 1, None), fit.seconds)

    return run
