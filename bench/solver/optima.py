"""Reference optima that rest on no single solver's word."""

import hashlib
import sys
from functools import partial
from pathlib import Path

import numpy as np
from entrants import ENTRANTS, library
from measure import clock, run_warm, unpack
from objective import Array, Case

CACHE = Path(__file__).with_name(".cache")
CERTAINTY = 1e-8  # a hundredth of the accuracy that is raced to
TOLERANCES = (1e-6, 1e-9, 1e-12)


def fingerprint(case: Case) -> str:
    """Changes with the problem, but not with how X is stored."""
    X = case.X
    matrix = [X.data, X.indices, X.indptr] if case.sparse else [X.T]
    digest = hashlib.sha1(repr((case.model, float(case.l1_ratio), case.intercept, case.standardize)).encode())
    for array in (*matrix, case.y, case.alphas, case.groups, case.weights):
        if array is not None:
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]


def bracket(name: str, case: Case, tol: float, limit: float) -> tuple[Array, Array]:
    solution = unpack(clock(ENTRANTS[name], case, tol, limit)[0], case)
    return case.lower_bounds(*solution), case.objectives(*solution)


def find_optima(case: Case, solvers: list[str], limit: float) -> tuple[Array, bool]:
    """The lowest objectives of tight runs, and whether they are confirmed; only then are they cached.

    Solvers take turns until the harness's own duality gap closes, or two libraries agree.
    """
    case = case.plain
    file = CACHE / f"{fingerprint(case)}.npy"
    if file.exists():
        return np.load(file), True
    lower, upper = np.zeros(len(case.alphas)), np.full(len(case.alphas), np.inf)
    reached: dict[str, Array] = {}
    for name in solvers:
        for tol in TOLERANCES:
            bounds = run_warm(name, case, partial(bracket, name, case, tol, limit))
            if isinstance(bounds, str):
                break
            lower, upper = np.fmax(lower, bounds[0]), np.fmin(upper, bounds[1])
            reached[library(name)] = bounds[1]
            agreeing = sum(values <= upper * (1 + CERTAINTY) for values in reached.values())
            if np.all((upper <= lower * (1 + CERTAINTY)) | (agreeing >= 2)):
                CACHE.mkdir(exist_ok=True)
                (CACHE / ".gitignore").write_text("*\n")
                np.save(file, upper)
                return upper, True
    if not np.isfinite(upper).all():
        sys.exit("no solver finished a tight run: install more of them, or raise --limit")
    return upper, False
