"""Measured passes beside the bounds of Li, Zhao, Arora, Liu and Hong as p grows, and the ratio of their Appendix A.

The number of rows is fixed, and with it mu. Nothing is timed.
"""

from collections.abc import Callable, Iterable

import blockcd as bc
from blockcd import datasets, theory

ROWS = 200
BLOCKS = 50, 200, 800, 3_200
SHARE = 1e-6  # of the first error, to be reached
MOST_PASSES = 20_000
RUNS = {"cyclic": ("bcgd", "cyclic"), "permuted": ("bcgd", "permuted"), "GD": ("gd", "auto")}
MODELS = {
    datasets.elastic_net: ("Theorem 3", "Theorem 8", "gradient descent"),
    datasets.ridge_logistic: ("Theorem 7", "Theorem 8", "Beck and Tetruashvili", "gradient descent"),
}


def show(cells: Iterable[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def passes(problem: bc.Problem, method: str, order: str, goal: float) -> str:
    result = bc.solve(
        problem, method=method, order=order, tol=0, max_passes=MOST_PASSES, callback=lambda at: at.objective <= goal
    )
    return f"{result.n_passes:,}" if result.objective <= goal else f"> {MOST_PASSES:,}"


def table(model: Callable[..., tuple[bc.Problem, object]], sources: tuple[str, ...]) -> None:
    print(f"\n{model.__name__}\n")
    show(["setting", "p", *RUNS, *sources])
    show(["---", *["--:"] * (1 + len(RUNS) + len(sources))])
    for setting in ("I", "III"):
        for p in BLOCKS:
            problem, _ = model(setting, ROWS, p)
            optimum = bc.solve(problem, tol=1e-12).objective
            eps = SHARE * (bc.solve(problem, method="bcgd", tol=0, max_passes=0).objective - optimum)
            bounds = {one.source: one.passes for one in theory.report(problem, eps).bounds if one.method != "bcm"}
            measured = [passes(problem, *run, optimum + eps) for run in RUNS.values()]
            show([setting, f"{p:,}", *measured, *(f"{bounds[source]:.1e}" for source in sources)])


def appendix() -> None:
    print("\nAppendix A: |B x1|^2 / |x0|^2\n")
    for p in (10, 100, 1_000):
        problem, x0 = datasets.tridiagonal(p)
        print(f"p = {p}: {bc.solve(problem, method='bcm', x0=x0, tol=0, max_passes=1).objective / (x0 @ x0):.4f}")


if __name__ == "__main__":
    for model, sources in MODELS.items():
        table(model, sources)
    appendix()
