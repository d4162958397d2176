"""How often the 95% intervals of the debiased lasso and of double selection cover, by simulation.

    python bench intervals [DESIGN ...] [--draws N] [--penalty {cv,theory}]

X is 200 x 500. Its first column is the treatment, which depends on the controls that also act on y. The penalty is
the one that five-fold cross-validation chooses on each draw, or the universal threshold for the true noise. The naive
interval is that of an unpenalised fit on the treatment and the lasso's columns. With 1,000 draws, a coverage has a
standard error of 0.7%.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
from objective import Array
from scipy.signal import lfilter
from scipy.special import expit

import blockcd as bc

N, D = 200, 500
CORRELATION = 0.5  # of neighbouring controls
EFFECT = 0.5
SCALES = {"squared": 1.0, "logistic": 0.7, "poisson": 0.3}  # of all coefficients, for a like signal in each family
PLACES = np.arange(1, D)
DESIGNS = {  # the coefficients of the controls, in the treatment and in y
    "five": 0.5 * (PLACES <= 5),
    "decaying": 0.8 / PLACES**2,
    "many-weak": 0.08 * (PLACES <= 60),
}


def draw(controls: Array, loss: str, rng: np.random.Generator) -> tuple[Array, Array]:
    X = lfilter([np.sqrt(1 - CORRELATION**2)], [1, -CORRELATION], rng.standard_normal((N, D + 20)))[:, 20:]
    X[:, 0] = X[:, 1:] @ controls + rng.standard_normal(N)
    z = SCALES[loss] * (EFFECT * X[:, 0] + X[:, 1:] @ controls)
    if loss == "squared":
        return X, rng.normal(z)
    return X, rng.binomial(1, expit(z)) if loss == "logistic" else rng.poisson(np.exp(0.5 + z))


def strength(problem: bc.Problem, rule: str) -> float:
    if rule == "cv":
        return bc.cross_validate(problem, 20, eps=0.1, cv=5, tol=1e-3, progress=False).best_alpha
    noise = {"squared": 1.0, "logistic": 0.4, "poisson": np.sqrt(problem.y.mean())}[str(problem.loss)]
    return noise * np.sqrt(2 * np.log(D) / N)


def naive(problem: bc.Problem) -> bc.Inference:
    selected = np.union1d(0, bc.solve(problem).coef.nonzero()[0])
    return bc.infer(problem.replace(X=problem.X[:, selected], penalty=bc.Penalty()), columns=0)


METHODS: dict[str, Callable[[bc.Problem], bc.Inference]] = {
    "debiased": lambda problem: bc.infer(problem, columns=0),
    "double selection": lambda problem: bc.infer(problem, method="double-selection", columns=0),
    "naive": naive,
}


def coverages(design: str, loss: str, draws: int, rule: str) -> Array:
    """A draw that gives no interval counts as a miss."""
    covered = np.zeros(len(METHODS))
    for seed in range(draws):
        X, y = draw(DESIGNS[design], loss, np.random.default_rng([1, seed]))
        problem = bc.Problem(X, y, loss, bc.Penalty(l1=1), fit_intercept=True, standardize=True)
        problem = problem.replace(penalty=bc.Penalty(l1=strength(problem, rule)))
        for k, method in enumerate(METHODS.values()):
            ((lower, upper),) = method(problem).conf_int()
            covered[k] += lower <= SCALES[loss] * EFFECT <= upper
    return covered / draws


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=", ".join(DESIGNS))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--penalty", choices=["cv", "theory"], default="cv")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print(f"| controls | loss | {' | '.join(METHODS)} |\n|---|---|{'--:|' * len(METHODS)}")
    for design in args.designs or DESIGNS:
        for loss in SCALES:
            found = " | ".join(f"{share:.1%}" for share in coverages(design, loss, args.draws, args.penalty))
            print(f"| {design} | {loss} | {found} |", flush=True)
