"""Times each solver, and each space of the quasi-Newton solver, against what would run in its absence.

    python bench routes [NAME ...]

The router chooses the named route on each of its problems. That route is then switched off, and the two fits are timed
in turns on one thread. Both run to the same certified tolerance, and a time is the best of its runs. The gain is the
time without the route over the time with it. A gain marked > is a lower bound: the other fit did not converge, or was
ended at the limit.
"""

import argparse
import signal
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from datasets import documents, encode, gaussian, respond
from measure import isolated
from threadpoolctl import threadpool_limits

import blockcd as bc
from blockcd._solver.options import forced

LEAST_SECONDS = 0.4  # of turns on one problem, so that the best times of tiny fits are steady
LEAST_TURNS = 3
SLOW = 0.5  # seconds: a pair of fits that takes longer has only one turn


class Task(NamedTuple):
    """A fit at a strength of 1, or a default path of so many points."""

    data: Callable[[str], tuple[Any, Any]]
    loss: str
    penalty: dict[str, float]
    points: int = 1


class Run(NamedTuple):
    seconds: float
    converged: bool
    solver: str  # the last to run, with its space if it has one


def dense(n: int, d: int, loss: str, outputs: int = 1, setting: str = "IV") -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    X = np.ascontiguousarray(gaussian(setting, n, d, rng))
    z = X[:, :20] @ rng.normal(size=(min(d, 20), outputs))
    if loss == "multinomial":
        return X, respond(loss, z, rng)
    if loss in ("hinge", "squared_hinge"):
        return X, respond("hinge", z[:, 0], rng)
    return X, respond(loss, z[:, 0] / 8 if loss == "poisson" else z[:, 0], rng)


def survival(n: int, d: int, loss: str) -> tuple[Any, Any]:
    X, z = dense(n, d, "squared")
    events = np.random.default_rng(1).random(n) < 0.7
    return X, np.column_stack([np.exp(-z / 4), events])


def text(n: int, d: int, loss: str) -> tuple[Any, Any]:
    X, topic = documents(n, d, np.random.default_rng(0), topics=10)
    if loss == "multinomial":
        return X.tocsr(), topic
    return X.tocsr(), encode("hinge" if "hinge" in loss else loss, topic < 5)


ROUTES = {
    "direct": {
        "ridge 442 x 10": Task(partial(dense, 442, 10), "squared", dict(l2=2e-3)),
        "ridge 20,000 x 200": Task(partial(dense, 20_000, 200), "squared", dict(l2=5e-5)),
        "ridge path 300 x 3,000": Task(partial(dense, 300, 3000), "squared", dict(l2=1), 30),
    },
    "row-space": {
        "Cox ridge 100 x 1,000": Task(partial(survival, 100, 1000), "cox", dict(l2=0.1)),
        "Poisson, weak ridge 100 x 1,000": Task(partial(dense, 100, 1000), "poisson", dict(l2=1e-6)),
        "logistic, no penalty 500 x 10": Task(partial(dense, 500, 10), "logistic", {}),
    },
    "dual": {
        "logistic 300 x 5,000": Task(partial(dense, 300, 5000), "logistic", dict(l2=3e-3)),
        "squared hinge, text": Task(partial(text, 4000, 40_000), "squared_hinge", dict(l2=2.5e-4)),
        "hinge, text": Task(partial(text, 2000, 20_000), "hinge", dict(l2=5e-4)),
    },
    "interior-point": {
        "hinge 5,000 x 50": Task(partial(dense, 5000, 50), "hinge", dict(l2=2e-4)),
        "hinge, weak ridge 1,000 x 100": Task(partial(dense, 1000, 100, setting="III"), "hinge", dict(l2=1e-5)),
    },
    "quasi-newton": {
        "logistic 100,000 x 50": Task(partial(dense, 100_000, 50), "logistic", dict(l2=1e-5)),
        "10 classes 1,800 x 64": Task(partial(dense, 1800, 64, outputs=10), "multinomial", dict(l2=5e-4)),
    },
    "active-set": {
        "lasso 442 x 10": Task(partial(dense, 442, 10), "squared", dict(l1=0.1)),
        "lasso path 442 x 10": Task(partial(dense, 442, 10), "squared", dict(l1=1), 100),
        "lasso path 2,000 x 60": Task(partial(dense, 2000, 60), "squared", dict(l1=1), 100),
        "logistic path 200 x 5,000": Task(partial(dense, 200, 5000), "logistic", dict(l1=1), 100),
        "elastic net path 500 x 5,000": Task(partial(dense, 500, 5000), "squared", dict(l1=1, l2=1), 100),
        "logistic ridge 569 x 30": Task(partial(dense, 569, 30), "logistic", dict(l2=2e-3)),
    },
    "simplex": {
        "hinge path 1,000 x 50": Task(partial(dense, 1000, 50), "hinge", dict(l1=1), 30),
    },
    "gram": {
        "group lasso 50,000 x 100": Task(partial(dense, 50_000, 100), "squared", dict(group=0.05)),
        "group lasso path 10,000 x 300": Task(partial(dense, 10_000, 300), "squared", dict(group=1), 100),
    },
    "hessian": {
        "logistic 569 x 30": Task(partial(dense, 569, 30), "logistic", dict(l2=2e-3)),
        "3 classes 150 x 4": Task(partial(dense, 150, 4, outputs=3), "multinomial", dict(l2=7e-3)),
        "Poisson path 1,000 x 15": Task(partial(dense, 1000, 15), "poisson", dict(l2=1), 30),
    },
    "copied": {
        "squared hinge 4,600 x 57": Task(partial(dense, 4600, 57), "squared_hinge", dict(l2=2e-4)),
        "10 classes 1,800 x 64": Task(partial(dense, 1800, 64, outputs=10), "multinomial", dict(l2=5e-4)),
        "logistic path 4,600 x 57": Task(partial(dense, 4600, 57), "logistic", dict(l2=1), 10),
    },
    "sampled": {
        "logistic 100,000 x 50": Task(partial(dense, 100_000, 50), "logistic", dict(l2=1e-5)),
        "Poisson 100,000 x 50": Task(partial(dense, 100_000, 50), "poisson", dict(l2=1e-3)),
        "10 classes 10,000 x 200": Task(partial(dense, 10_000, 200, outputs=10), "multinomial", dict(l2=1e-4)),
    },
    "diagonal": {
        "10 classes, text 4,000 x 4,000": Task(partial(text, 4000, 4000), "multinomial", dict(l2=2.5e-4)),
        "10 classes, text 5,000 x 500": Task(partial(text, 5000, 500), "multinomial", dict(l2=2e-4)),
    },
    "kernel": {
        "5 classes 200 x 5,000": Task(partial(dense, 200, 5000, outputs=5), "multinomial", dict(l2=5e-3)),
        "Poisson 200 x 2,000": Task(partial(dense, 200, 2000), "poisson", dict(l2=0.1)),
    },
    "span": {
        "10 classes, text 3,000 x 100,000": Task(partial(text, 3000, 100_000), "multinomial", dict(l2=3e-4)),
        "10 classes, text 1,000 x 10,000": Task(partial(text, 1000, 10_000), "multinomial", dict(l2=1e-3)),
    },
}
SPACES = "hessian", "copied", "sampled", "diagonal", "kernel", "span"


def switch(route: str) -> str:
    """Return the argument of `forced` that takes a route away."""
    if route == "diagonal":  # no other space can take its place
        return "quasi_newton"
    return f"{route}_space" if route in SPACES else route.replace("-", "_")


def run(task: Task, X: Any, y: Any, limit: float) -> Run:
    signal.setitimer(signal.ITIMER_REAL, limit)  # unhandled, so it ends the child even inside C code
    start = time.perf_counter()
    problem = bc.Problem(X, y, task.loss, bc.Penalty(**task.penalty), fit_intercept=task.loss != "cox")
    fits = bc.solve_path(problem, task.points) if task.points > 1 else [bc.solve(problem)]
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    info = fits[-1].info
    solver = " > ".join([*info["fallback"], info["solver"]])
    if info["solver"] == "quasi-newton":
        solver += f" ({info['shortcuts'][0]})"
    return Run(seconds, all(fit.converged for fit in fits), solver)


def in_turns(with_route: Callable[[], Run], without: Callable[[], Run]) -> tuple[Run, Run]:
    """Return the quickest run of each."""
    ours: list[Run] = []
    others: list[Run] = []
    spent = 0.0
    while spent < LEAST_SECONDS or (len(ours) < LEAST_TURNS and spent < SLOW * len(ours)):
        ours.append(with_route())
        others.append(without())
        spent += ours[-1].seconds + others[-1].seconds
    return min(ours), min(others)


def compare(route: str, name: str, task: Task, limit: float) -> None:
    X, y = task.data(task.loss)

    # The compiled driver takes the smallest of these problems, but not the same under a loss that is not compiled.
    switches = {"active_set": False} if route in SPACES else {}

    def with_route() -> Run:
        with forced(**switches):
            return run(task, X, y, limit)

    def without() -> Run:
        with forced(**switches, **{switch(route): False}):
            return run(task, X, y, limit)

    def after_warm_up() -> tuple[Run, Run]:
        with_route()
        return in_turns(with_route, without)

    found = isolated(after_warm_up)
    if found == "timeout":
        found = isolated(lambda: (min(with_route(), with_route()), Run(limit, False, "ended at the limit")))
    if isinstance(found, str):
        print(f"{route:15}{name:34}{found}", flush=True)
        return
    ours, other = found
    gain = f"{'' if other.converged else '>'}{other.seconds / ours.seconds:.2f}"
    line = f"{route:15}{name:34}{1e3 * ours.seconds:9.2f}{1e3 * other.seconds:10.2f}{gain:>9}  {other.solver}"
    if route not in ours.solver or not ours.converged:
        line += f"  NOT VALID: the first fit ran {ours.solver}, and converged is {ours.converged}"
    print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("routes", nargs="*", metavar="NAME", help=f"of {', '.join(ROUTES)}; by default, all")
    parser.add_argument("--limit", type=float, default=3, help="seconds for one fit")
    arguments = parser.parse_args()
    if unknown := set(arguments.routes) - set(ROUTES):
        parser.error(f"no route is named {', '.join(sorted(unknown))}")
    print(f"{'route':15}{'problem':34}{'with, ms':>9}{'without':>10}{'gain':>9}  in its absence")
    with threadpool_limits(1):
        for route in arguments.routes or ROUTES:
            for name, task in ROUTES[route].items():
                compare(route, name, task, arguments.limit)


if __name__ == "__main__":
    main()
