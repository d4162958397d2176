"""Time blockcd and its peers to the same accuracy, in one run.

Each solver gets the loosest tolerance, from a ladder, at which its objective is within 1e-6
(relative) of the optimum at every alpha. Its time is the best of up to five runs from raw arrays,
after a warm-up that pays for imports and compilation. The ratio is fastest peer / blockcd.
Run nothing else meanwhile, and trust ratios more than times.
"""

import argparse
import contextlib
import json
import os
import platform
import shlex
import sys
from importlib import metadata
from pathlib import Path
from statistics import geometric_mean
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # NumPy must not load before the thread count is set
    from objective import Case

Row = dict[str, Any]
RIVALS = Path(__file__).with_name("rivals.json")
PACKAGES = ["blockcd", "numpy", "scipy", "scikit-learn", "skglm", "celer", "adelie", "glum"]


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", help="names from any suite; default: the whole of --suite")
    add("--suite", choices=["core", "models", "carry", "inputs", "large"], default="core")
    add("--data", type=Path, metavar="FOLDER", help="add the cases whose .npz data sets are in this folder")
    field = parser.add_mutually_exclusive_group()
    field.add_argument("--quick", action="store_true", help="only each case's closest rivals, and glmnet")
    field.add_argument("--solvers", type=lambda text: text.split(","), help="comma-separated; default: all")
    add("--threads", type=int, default=1)
    add("--limit", type=float, help="seconds for one fit; default: 10, or 300 on the large cases")
    add("--json", type=Path, metavar="OUT", help="write the results here, for chart.py")
    add("--save-rivals", action="store_true", help="record the closest peers of this run, for --quick")
    return parser


def describe_run(threads: int) -> Row:
    cpu, versions = platform.processor() or platform.machine(), {}
    with contextlib.suppress(OSError, IndexError):
        cpu = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t: ")
    for package in PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    words = sys.argv[1:]
    # Local paths mean nothing to a reader of the table.
    for k, word in enumerate(words[:-1]):
        words[k + 1] = {"--data": "FOLDER", "--json": "OUT"}.get(word, words[k + 1])
    command = shlex.join(["python", "bench", "race", *words])
    return {"command": command, "cpu": cpu, "threads": threads, "versions": versions}


def peer_times(row: Row) -> dict[str, float]:
    """The peers that finished, fastest first."""
    times = {name: t for name, t in row["times"].items() if name != "blockcd" and not isinstance(t, str)}
    return dict(sorted(times.items(), key=lambda item: item[1]))


def closest_rivals(row: Row) -> list[str]:
    times = peer_times(row)
    return [name for name in times if times[name] <= 1.5 * min(times.values())][:3]


def race(case: "Case", solvers: list[str], rivals: list[str], limit: float) -> Row:
    from entrants import PEERS
    from floors import floor
    from measure import at_defaults, time_to_accuracy
    from optima import find_optima

    optima, confirmed = find_optima(case, list(dict.fromkeys(["blockcd", *rivals, *PEERS])), 3 * limit)
    times = {name: time_to_accuracy(name, case, optima, limit) for name in solvers}
    row: Row = {"shape": case.X.shape, "limit": limit, "confirmed": confirmed, "floor": floor(case)[0]}
    row["times"] = {name: t for name, t in times.items() if t != "unsupported"}
    if isinstance(ours := times.get("blockcd"), float):
        row |= at_defaults(case, limit)
        if peers := peer_times(row):
            row["ratio"] = min(peers.values()) / ours
        elif "timeout" in times.values():
            row["ratio"] = limit / ours  # a lower bound
    return row


def format_row(name: str, row: Row) -> str:
    words = {"timeout": f">{row['limit']:g}"}
    cells = [f"{n}={words.get(t, t) if isinstance(t, str) else f'{t:.3g}'}" for n, t in row["times"].items()]
    extras = ["default", "cost", *["memory"] * name.startswith("large-"), "ratio"]
    cells += [f"{key}={row[key]:.3g}" for key in extras if key in row]
    return " ".join([f"{name:24}", *cells, *["(optimum unconfirmed)"] * (not row["confirmed"])])


def summarise(rows: dict[str, Row]) -> str:
    ratios = {name: row["ratio"] for name, row in rows.items() if "ratio" in row}
    if not ratios:
        return "no ratios: they need a time from blockcd and a peer"
    worst = min(ratios, key=lambda name: ratios[name])
    mean = f"geometric mean {geometric_mean(ratios.values()):.2f} on {len(ratios)} of {len(rows)} cases"
    return f"{mean}, worst {ratios[worst]:.2f} ({worst})"


def main() -> None:
    parser = make_parser()
    args = parser.parse_args()
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = str(args.threads)
    from cases import select
    from entrants import ENTRANTS, PEERS

    if unknown := set(args.solvers or ()) - set(ENTRANTS):
        parser.error(f"unknown solver {unknown.pop()!r}; choose from {', '.join(ENTRANTS)}")
    if args.data and not args.data.is_dir():
        parser.error(f"--data: {args.data} is not a folder")
    try:
        recipes = select(args.cases, args.suite, args.data)
    except ValueError as error:
        parser.error(str(error))

    known_rivals = json.loads(RIVALS.read_text())
    rows: dict[str, Row] = {}
    for name, recipe in recipes.items():
        small = name.removeprefix("large-")
        rivals = (known_rivals.get(name) or known_rivals.get(small.partition("+")[0], "")).split() or list(PEERS)
        solvers = list(dict.fromkeys(["blockcd", *rivals, "glmnet"])) if args.quick else args.solvers or list(ENTRANTS)
        row = rows[name] = race(recipe(), solvers, rivals, args.limit or (10 if name == small else 300))
        plain = rows.get(name.partition("+")[0], {})
        if "+" in name and "default" in row and "default" in plain:
            row["cost"] = row["times"]["blockcd"] / plain["times"]["blockcd"]
        print(format_row(name, row), flush=True)
        # Written after every case, so that an interrupted run keeps its results.
        if args.json:
            args.json.write_text(json.dumps(describe_run(args.threads) | {"cases": rows}, indent=1) + "\n")
        if args.save_rivals and peer_times(row):
            known_rivals[name] = " ".join(closest_rivals(row))
            RIVALS.write_text(json.dumps(known_rivals, indent=1, sort_keys=True) + "\n")
    print(summarise(rows))


if __name__ == "__main__":
    main()
