"""The time of one dense least-squares BCGD pass, beside that of one X.T @ r, on one thread.

The product reads X once, which any pass must do. A pass also updates the residual for each coefficient that moves.
"""

import timeit

import numpy as np
from threadpoolctl import threadpool_limits

import blockcd as bc
from blockcd import datasets

SHAPES = (500, 1_000), (2_000, 4_000), (10_000, 20_000)
PASSES = 10


def pass_seconds(problem: bc.Problem, order: str) -> float:
    """The median pass. A trace's clock stops while it measures the objective."""
    result = bc.solve(problem, method="bcgd", order=order, tol=0, max_passes=PASSES, n_threads=1, trace=True)
    return float(np.median(np.diff(result.trace.seconds)))


def cells(n: int, d: int) -> list[str]:
    net, _ = datasets.elastic_net("I", n, d)
    ridge = net.replace(penalty=bc.Penalty(l2=net.penalty.l2))  # every coefficient moves
    product = float(np.median(timeit.repeat(lambda: net.X.T @ net.y, number=1, repeat=PASSES)))
    ratios = [pass_seconds(problem, order) / product for problem in (net, ridge) for order in ("cyclic", "permuted")]
    return [f"{n:,} x {d:,}", f"{1e3 * product:.3g} ms", *(f"{ratio:.2f}" for ratio in ratios)]


def main() -> None:
    print("| X | `X.T @ r` | elastic net, cyclic | permuted | ridge, cyclic | permuted |\n|---" + "|--:" * 5 + "|")
    with threadpool_limits(1):
        for shape in SHAPES:
            print(f"| {' | '.join(cells(*shape))} |", flush=True)


if __name__ == "__main__":
    main()
