"""The time that reading X alone would cost on this machine, for each case.

A certified solver reads X once to start and once per alpha to check every column. For dense least
squares it may form the Gram matrix instead. The floor is the cheaper of the two, in float64; it
leaves out the iterations, and a path solver that screens columns safely can get below it.
"""

import argparse
import timeit
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from cases import SUITES, select
from objective import Case
from threadpoolctl import threadpool_limits


def fastest(task: Callable[[], object]) -> float:
    return min(timeit.repeat(task, number=1, repeat=7))


@cache
def bandwidth(nbytes: int) -> float:
    """Bytes per second through a matrix of this size, from whichever cache it fits in."""
    matrix, vector = np.ones((max(nbytes // 8000, 1), 1000)), np.ones(1000)
    return matrix.nbytes / fastest(lambda: matrix @ vector)


@cache
def arithmetic_rate() -> float:
    """Floating-point operations per second in a matrix product."""
    matrix, n = np.ones((1000, 1000)), 1000
    other = matrix.copy()
    return 2 * n**3 / fastest(lambda: matrix @ other)


def floor(case: Case) -> tuple[float, str]:
    """Seconds, and the work that they stand for."""
    n, d = case.X.shape
    products = 2 * case.X.size * case.targets.shape[1]
    one_pass = max(case.nbytes / bandwidth(case.nbytes), products / arithmetic_rate())
    passes = 1 + len(case.alphas)
    ways = [(passes * one_pass, f"{passes} passes")]
    if case.loss == "squared" and not case.sparse:
        ways.append((one_pass + n * d * d / arithmetic_rate(), "Gram product"))
    return min(ways)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="default: the whole suite")
    parser.add_argument("--suite", choices=SUITES, default="core")
    parser.add_argument("--data", type=Path, help="a folder of .npz data sets")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    try:
        recipes = select(args.cases, args.suite, args.data)
    except ValueError as error:
        parser.error(str(error))
    with threadpool_limits(args.threads):
        print(f"{arithmetic_rate() / 1e9:.1f} GFLOP/s, {bandwidth(2**30) / 1e9:.1f} GB/s through 1 GiB")
        for name, recipe in recipes.items():
            case = recipe()
            seconds, work = floor(case)
            speed = f"{case.nbytes / 1e6:7.1f} MB at {bandwidth(case.nbytes) / 1e9:5.1f} GB/s"
            print(f"{name:24}{speed}  {1e3 * seconds:8.2f} ms  {work}", flush=True)


if __name__ == "__main__":
    main()
