"""Solve many random problems, and check each answer against NumPy's own objective and optimality conditions.

    python bench stress 0 20000 --log stress.jsonl    # run again to resume, or to print the summary
    python bench stress 1234                          # one seed, in this process, with its traceback
    python bench stress 0 200 --medium                # larger ones, some in memory maps and Dask arrays
    python bench stress 0 3000 --frames               # frames with rare levels, free factors and outliers

Each answer is compared with a second one, solved to the last digits, which must meet the conditions for a minimum.
On frames, a linear programme says whether there is a minimiser.
The exit status is 1 after any wrong certificate, error, crash or hang.
"""

import argparse
import json
import multiprocessing
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

from factors import FrameDraw, draw_frame, fits_of, judge_frame
from generate import draw, draw_medium
from optimality import assert_honest, polish, violation
from oracle import LOG_LINKS, SURVIVAL

import blockcd as bc

OUTCOMES = {  # the worst first
    "crash": "the process died",
    "hang": "over the time limit",
    "error": "an exception, or a warning from NumPy",
    "wrong": "a wrong objective, gap or status",
    "unconverged": "did not converge at default settings",
    "unconfirmed": "not refuted, but the second answer missed the conditions for a minimum",
    "no minimiser": "said so, and has unpenalised coefficients under a loss that allows it",
    "refused": "the support did not fit the budget, and the error said what would",
    "cut short": "an honest gap, but not converged at the settings asked for",
    "optimal": "converged and confirmed",
}
FAULTS = "crash", "hang", "error", "wrong"


def attempt(seed, draw):
    """The worst outcome among the fits of one problem, what it was, and the seconds that solving took."""
    drawn = draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning if draw is draw_frame else bc.ConvergenceWarning)
        started = time.process_time()
        try:
            fits = solved(drawn, seed)
        except MemoryError as error:
            if not (getattr(drawn, "budget", None) and "would fit in memory=" in str(error)):
                raise
            return "refused", str(error), time.process_time() - started
        seconds = time.process_time() - started
        verdicts = [judge(drawn, alpha, result) for alpha, result in fits]
    return *min(verdicts, key=lambda verdict: list(OUTCOMES).index(verdict[0])), seconds


def solved(drawn, seed):
    """Each alpha that is to be checked, with its fit."""
    if isinstance(drawn, FrameDraw):
        return fits_of(drawn)
    options = drawn.budget | drawn.options
    if not drawn.points:
        return [(1, bc.solve(drawn.problem(), **options))]
    path = bc.solve_path(drawn.problem(), drawn.points, **options)
    checked = {0, seed % len(path), len(path) - 1, int(path.converged.argmin())}
    return [(path.alphas[i], path[i]) for i in sorted(checked)]


def judge(drawn, alpha, result):
    if isinstance(drawn, FrameDraw):
        return judge_frame(drawn, alpha, result)
    case, options = drawn.at(alpha), drawn.options
    best = polish(case, result)
    assert_honest(case, result, best, options.get("tol", 1e-6))
    if result.status == "no_minimiser":
        assert may_escape(case), "no_minimiser, but there is one"
        return "no minimiser", repr(result)
    if not result.converged:
        return "cut short" if options else "unconverged", repr(result)
    vanished = best.objective <= 1e-12 * bc.solve(case.problem(), tol=1e300, max_passes=0).objective
    if not vanished and (distance := violation(case, best)) > 1e-5:  # no loss here is ever below 0
        return "unconfirmed", f"{result!r}, violation {distance:.2g} at {best!r}"
    return "optimal", ""


def may_escape(case):
    elementwise = (case.penalty["l1"] + case.penalty["l2"]) * (case.column_values("weights", 1) > 0)
    free = any(not (weight and case.penalty["group"]) and not elementwise[m].all() for m, weight in case.groups())
    return free and case.loss in ("logistic", "multinomial", "proportions", "counts", *LOG_LINKS, *SURVIVAL)


def work(seeds, draw, pipe):
    for seed in seeds:
        try:
            pipe.send(attempt(seed, draw))
        except Exception as error:
            pipe.send(("wrong" if isinstance(error, AssertionError) else "error", repr(error), 0))


def outcomes(seeds, draw, limit):
    """Run the seeds in a child process, and replace it whenever it dies or hangs."""
    while seeds:
        ours, theirs = multiprocessing.Pipe(duplex=False)
        child = multiprocessing.Process(target=work, args=(seeds, draw, theirs), daemon=True)
        child.start()
        theirs.close()
        alive = True
        while seeds and alive:
            try:
                # Waiting in steps keeps a suspended run from counting as a hang.
                alive = any(ours.poll(1) for _ in range(limit))
                outcome = ours.recv() if alive else ("hang", "", limit)
            except EOFError:
                child.join()
                alive, outcome = False, ("crash", f"exit code {child.exitcode}", 0)
            yield dict(zip(("seed", "outcome", "detail", "seconds"), (seeds[0], *outcome), strict=True))
            seeds = seeds[1:]
        child.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("stop", type=int, nargs="?", help="one past the last seed")
    parser.add_argument("--medium", action="store_true", help="problems that reach the fast routes; use their own log")
    parser.add_argument("--frames", action="store_true", help="frames as they really come; use their own log")
    parser.add_argument("--log", type=Path, help="append each outcome here, and skip the seeds that it holds")
    parser.add_argument("--limit", type=int, help="seconds for one problem and its checks: 60, or 300 if medium")
    parser.add_argument("--seconds", type=float, default=float("inf"), help="start no problem after this long")
    args = parser.parse_args()
    chosen, limit = (draw_medium, 300) if args.medium else (draw_frame if args.frames else draw, 60)
    if args.stop is None:
        print(chosen(args.first))
        return print(*attempt(args.first, chosen))

    seeds, deadline = range(args.first, args.stop), time.monotonic() + args.seconds
    lines = args.log.read_text().splitlines() if args.log and args.log.exists() else []
    records = {record["seed"]: record for record in map(json.loads, lines) if record["seed"] in seeds}
    for record in outcomes([seed for seed in seeds if seed not in records], chosen, args.limit or limit):
        records[record["seed"]] = record
        if record["outcome"] in (*FAULTS, "unconverged", "unconfirmed"):
            print("{seed} {outcome}: {detail}\n   ".format(**record), chosen(record["seed"]), flush=True)
        if args.log:
            with args.log.open("a") as log:
                print(json.dumps(record), file=log)
        if time.monotonic() > deadline:
            break

    counts = Counter(record["outcome"] for record in records.values())
    print(f"\n{len(records)} of {len(seeds)} problems")
    for outcome, meaning in OUTCOMES.items():
        print(f"{counts[outcome]:7d}  {outcome:13s} {meaning}")
    slowest = sorted(records.values(), key=lambda record: -record["seconds"])[:5]
    print("slowest:", ", ".join("seed {seed} in {seconds:.1f} s".format(**record) for record in slowest))
    return int(any(counts[fault] for fault in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
