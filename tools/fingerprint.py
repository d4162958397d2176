"""Record the bits of many fits, to show that a change to the code has changed no result.

    python tools/fingerprint.py before.json    # on the old code: records them, and lists the routes that they reached
    python tools/fingerprint.py before.json    # on the new code: lists the fits that differ

A fingerprint holds the coefficients, the gap, the passes and the `info` of each fit. It is valid on one machine only.
"""

import contextlib
import hashlib
import json
import sys
import warnings
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))

import dask.array as da
import numpy as np
import scipy.sparse as sp
from factors import draw_frame
from generate import SHAPES, draw, mapped
from oracle import Case, sample

import blockcd as bc
from blockcd._solver.options import forced

ROUTES = [  # the loss, the shape and the penalty
    ("squared", (60, 10), dict(l2=0.1)),
    ("squared", (200, 10), dict(l1=0.02)),
    ("tasks", (500, 400), dict(l1=0.1)),
    ("squared", (600, 900), dict(l1=0.02, l2=0.05)),
    ("logistic", (600, 900), dict(l1=0.01, l2=0.02)),
    ("logistic", (60, 400), dict(l2=0.5)),
    ("logistic", (60, 400), dict(l2=1e-6)),
    ("logistic", (300, 20), dict(group=0.02, groups=np.arange(20) // 4)),
    ("logistic", (8000, 80), dict(l2=0.01)),
    ("poisson", (1000, 30), dict(l2=0.01)),
    ("huber", (400, 10), dict(l1=0.02)),
    ("efron", (30, 60), dict(l2=0.1)),
    ("efron", (200, 30), dict(l1=0.02)),
    ("multinomial", (100, 10), dict(l2=0.05)),
    ("multinomial", (60, 300), dict(l2=0.05)),
    ("multinomial", (300, 10), dict(l1=0.01)),
    ("squared_hinge", (60, 40), dict(l2=1e-7)),
    ("hinge", (60, 40), dict(l2=0.05)),
    ("quantile", (3000, 5), dict(l2=1e-6)),
    ("quantile", (100, 10), dict(l1=0.02)),
    ("quantile", (100, 10), dict(l1=0.02, l2=0.01)),
    ("counts", (100, 10), dict(l2=0.05)),
    ("squared", (200, 10), dict(group=0.02)),
]


def on_route(loss, shape, penalty):
    """In several storages; then to a tolerance that makes every solver stall and hand over."""
    case = Case(*sample(loss, *shape), loss, penalty, dict(fit_intercept=True))
    problem = case.problem()
    yield from bc.solve_path(problem, [4, 2, 1])
    yield bc.solve(case.problem(sp.csr_array))
    with contextlib.suppress(MemoryError):  # such a budget is too small for some
        yield bc.solve(problem.replace(X=mapped(case.X, "C")), memory=max(case.X.nbytes / 2, 2e5))
    if case.X.size < 3e4:
        yield bc.solve(problem, tol=1e-18, max_passes=3000)
        yield bc.solve(problem.replace(X=da.from_array(case.X, (200, -1)), y=da.from_array(case.y, 200)))
        with forced(gradient_steps=True, gram=False, direct=False, quasi_newton=False, refinement=True):
            yield bc.solve(problem)


def drawn(seed):
    one = draw(seed, SHAPES[:4])
    if one.points:
        return bc.solve_path(one.problem(), one.points, **one.options)
    return [bc.solve(one.problem(), **one.options)]


def on_frame(seed):
    one = draw_frame(seed)
    return [bc.solve(one.problem())] if one.task == "fit" else bc.solve_path(one.problem(), 5, eps=0.05)


def quadratic(rows):
    X, y = sample("squared", rows, 40)
    return bc.solve_path(bc.QuadraticProblem(X.T @ X, X.T @ y + 5, bc.Penalty(l1=1)), 20)


def selected(loss, cv, relax):
    problem = Case(*sample(loss, 80, 20), loss, dict(l1=1), dict(fit_intercept=True)).problem()
    return bc.cross_validate(problem, 10, cv=cv, eps=0.05, relax=relax)


def tasks():
    found = {f"route {k}": partial(on_route, *route) for k, route in enumerate(ROUTES)}
    found |= {f"draw {seed}": partial(drawn, seed) for seed in range(200)}
    found |= {f"frame {seed}": partial(on_frame, seed) for seed in range(60)}
    found |= {f"quadratic {rows}": partial(quadratic, rows) for rows in (20, 100)}
    for loss in "squared", "logistic", "multinomial", "efron":
        for cv, relax in [(3, 0), (3, 1)] + [("loo", 0)] * (loss != "efron"):
            found[f"{loss} cv={cv} relax={relax}"] = partial(selected, loss, cv, relax)
    return found


def fingerprint(task, reached):
    digest, passes, objective, fits = hashlib.sha256(), 0, 0.0, task()
    if isinstance(fits, bc.CVResult):
        digest.update(fits.scores.tobytes())
        fits = fits.path
    for fit in fits:
        digest.update(fit.coef.tobytes() + repr((fit.gap, fit.status, fit.n_passes, dict(fit.info))).encode())
        passes, objective = passes + fit.n_passes, objective + fit.objective
        reached.update([" > ".join([*fit.info["fallback"], fit.info["solver"]]), *fit.info["shortcuts"]])
    return f"{digest.hexdigest()[:12]}, {passes} passes, objectives {objective:.9g}"


def main(path):
    warnings.simplefilter("ignore")
    reached = set()
    found = {name: fingerprint(task, reached) for name, task in tasks().items()}
    if not path.exists():
        path.write_text(json.dumps(found, indent=0))
        return print(*sorted(reached), sep="\n")
    before = json.loads(path.read_text())
    changed = [name for name in found if found[name] != before.get(name)]
    for name in changed:
        print(f"{name}: {before.get(name)}  ->  {found[name]}")
    print(f"{len(changed)} of {len(found)} differ")
    return int(bool(changed))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
