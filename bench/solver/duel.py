"""A race of whole fits, each from raw arrays, for models that the main race does not have."""

import argparse
import signal
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from measure import ACCURACY, LADDER, PATIENCE, REPEATS, isolated
from threadpoolctl import threadpool_limits

SHORTEST = 0.3  # seconds: quick fits are repeated for so long, since the first few run on cold pages
Entrant = Callable[[float], Any]  # from a tolerance to a fitted model or the coefficients of a path


class Race(NamedTuple):
    shape: tuple[int, int]
    objective: Callable[[Any], Any]
    entrants: dict[str, Entrant]
    stationary: Callable[[Any], bool] | None = None  # what a fit must be, where there is no optimum to reach


def clock(entrant: Entrant, tol: float, limit: float) -> tuple[Any, float]:
    signal.setitimer(signal.ITIMER_REAL, limit)  # unhandled, so it ends the child even inside C code
    start = time.perf_counter()
    fit = entrant(tol)
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    return fit, getattr(fit, "seconds", seconds)


def best_time(run: Callable[[], tuple[Any, float]], first: float) -> float:
    times = [first]
    while sum(times) < (PATIENCE if len(times) < REPEATS else SHORTEST):
        times.append(run()[1])
    return min(times)


def time_to_accuracy(race: Race, entrant: Entrant, optimum: Any, limit: float) -> tuple[float, float] | str:
    """And the mean ratio of its objective to blockcd's. The first fit also pays for imports and compilation."""
    with suppress(ArithmeticError):  # a peer may overflow at so loose a tolerance
        clock(entrant, 0.3, 2 * limit)
    for tol in LADDER:
        with suppress(ArithmeticError):
            fit, seconds = (run := partial(clock, entrant, tol, limit))()
            ratios = race.objective(fit) / optimum
            if race.stationary(fit) if race.stationary else np.all(ratios <= 1 + ACCURACY):
                return best_time(run, seconds), float(np.mean(ratios))
    return "inaccurate"


def compare(name: str, race: Race, limit: float) -> None:
    optimum = race.objective(race.entrants["blockcd"](1e-10))
    default = best_time(run := partial(clock, race.entrants["blockcd"], 1e-6, 0), run()[1])
    found = {key: isolated(partial(time_to_accuracy, race, one, optimum, limit)) for key, one in race.entrants.items()}
    times = {key: limit if one == "timeout" else one if isinstance(one, str) else one[0] for key, one in found.items()}

    def shown(seconds: float | str) -> str:
        return seconds if isinstance(seconds, str) else f"{'> ' * (seconds == limit)}{float(f'{1e3 * seconds:.3g}'):,g}"

    ours, fastest = times.pop("blockcd"), min((one for one in times.values() if not isinstance(one, str)), default=0)
    peers = "; ".join(f"{key} {shown(one)}" for key, one in times.items())
    if race.stationary and not any(isinstance(one, str) for one in found.values()):
        own, *others = (one[1] for one in found.values())
        peers += f" (objective x {min(others) / own:.4f})"
    ratio = "" if isinstance(ours, str) or not fastest else f"**{'> ' * (fastest == limit)}{fastest / ours:.1f}**"
    print(f"| {name} | {race.shape[0]:,} x {race.shape[1]:,} | {peers} | {shown(ours)} | {ratio} | {shown(default)} |")


def main(doc: str, cases: dict[str, Callable[[Path], Race]]) -> None:
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(cases))
    parser.add_argument("--data", type=Path, default=Path(), help="a folder of data; without it its cases are left out")
    parser.add_argument("--limit", type=float, default=30, help="seconds for one fit")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| case | shape | peers | blockcd | ratio | at default tol |\n|---|--:|---|--:|--:|--:|")
    with threadpool_limits(1):
        for name in args.cases or cases:
            with suppress(FileNotFoundError):
                compare(name, cases[name](args.data), args.limit)
    print("\nTimes in milliseconds.")
