"""Redraw Figure 1 of Li, Zhao, Arora, Liu and Hong: five methods on two models in four settings.

Every finished run is saved, so the same command resumes after an interruption. X is stored in float32, which halves
what a pass reads; all arithmetic is in float64.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import blockcd as bc
from blockcd import datasets

SIZES = {"quick": (500, 1_000), "full": (10_000, 20_000)}
MODELS = {"Elastic net": datasets.elastic_net, "Ridge logistic": datasets.ridge_logistic}
SETTINGS = {"I": "0", "II": "0.5", "III": "0.75", "IV": "$0.5^{|j-k|}$"}
METHODS = {  # method, order, colour, line
    "cyclic BCGD": ("bcgd", "cyclic", "#D55E00", "-"),
    "permuted BCGD": ("bcgd", "permuted", "#0072B2", "--"),
    "random BCGD": ("bcgd", "random", "#009E73", "-."),
    "GD, step 1/L": ("gd", "auto", "#000000", ":"),
    "GD, backtracking": ("gd-backtracking", "auto", "#888888", "-"),
}
PASSES = 50
FLOOR = 1e-13  # of the optimum: below this, F - F* is rounding error

Record = dict[str, list[float]]  # a panel's optimum and its gap, and the objectives of each run


def jobs(runs: int) -> list[tuple[str, int]]:
    """The method and the seed of each run of a panel."""
    random = [name for name, (_, order, *_) in METHODS.items() if order in ("permuted", "random")]
    return [(name, seed) for seed in range(runs) for name in (random if seed else METHODS)]


def measure(problem: bc.Problem, name: str, seed: int, optimum: float) -> list[float]:
    method, order, *_ = METHODS[name]
    result = bc.solve(
        problem, method=method, order=order, tol=0, max_passes=PASSES, random_state=seed, trace=True,
        callback=lambda state: state.objective - optimum < 0.1 * FLOOR * optimum,
    )  # fmt: skip
    return result.trace.objective.tolist()


def complete(model: str, setting: str, size: str, runs: int, folder: Path, bar: tqdm) -> Record:
    """A panel's record, after the runs that it still lacks."""
    file = folder / f"{MODELS[model].__name__}-{setting}.json"
    record: Record = json.loads(file.read_text()) if file.exists() else {}
    problem = None
    bar.set_description(f"{model} {setting}")
    for name, seed in jobs(runs):
        if (key := f"{name} {seed}") not in record:
            problem = problem or MODELS[model](setting, *SIZES[size], dtype=np.float32)[0]
            if "optimum" not in record:
                best = bc.solve(problem, tol=0.1 * FLOOR)
                record["optimum"] = [best.objective, best.gap]
            record[key] = measure(problem, name, seed, record["optimum"][0])
            file.with_suffix(".part").write_text(json.dumps(record))
            file.with_suffix(".part").replace(file)
        bar.update()
    return record


def errors(record: Record, name: str, runs: int) -> np.ndarray:
    """F - F* after each pass, averaged over runs. One that stopped at rounding level stays there."""
    traces = [record[f"{name} {seed}"] for method, seed in jobs(runs) if method == name]
    padded = [np.pad(trace, (0, PASSES + 1 - len(trace)), "edge") for trace in traces]
    return np.mean(np.array(padded) - record["optimum"][0], axis=0)


def draw(records: dict[tuple[str, str], Record], size: str, runs: int) -> Figure:
    figure = Figure((13, 6.6), layout="constrained")
    axes = figure.subplots(len(MODELS), len(SETTINGS), sharex=True, sharey="row")
    for panel, ((model, setting), record) in zip(axes.flat, records.items(), strict=True):
        for name, (*_, colour, line) in METHODS.items():
            error = errors(record, name, runs)
            panel.semilogy(error[error > FLOOR * record["optimum"][0]], line, color=colour, label=name)
        panel.set_title(f"{model}, {setting}: covariance {SETTINGS[setting]}", fontsize=10)
        panel.set(xlabel="passes", ylabel="$F - F^*$", xlim=(0, PASSES))
        panel.label_outer()
        panel.grid(alpha=0.25)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle("n = {:,}, d = {:,}; random orders are the mean of {} runs".format(*SIZES[size], runs))
    return figure


def table(records: dict[tuple[str, str], Record], runs: int) -> str:
    """For each method, the passes to a millionth of the first error, or else the share of it that is left."""
    rows = [["problem", *METHODS], ["---", *["--:"] * len(METHODS)]]
    for (model, setting), record in records.items():
        shares = [error / error[0] for error in (errors(record, name, runs) for name in METHODS)]
        cells = [str(np.argmax(share <= 1e-6)) if share[-1] <= 1e-6 else f"({share[-1]:.1e})" for share in shares]
        rows.append([f"{model} {setting}", *cells])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="quick")
    parser.add_argument("--runs", type=int, default=20, help="of each random order")
    parser.add_argument("--folder", type=Path, default=Path("build/figure1"), help="for the runs and the picture")
    args = parser.parse_args()
    if args.runs < 1:
        parser.error("--runs must be at least 1")
    folder = args.folder / args.size
    folder.mkdir(parents=True, exist_ok=True)
    panels = [(model, setting) for model in MODELS for setting in SETTINGS]
    with tqdm(total=len(panels) * len(jobs(args.runs)), unit="run") as bar:
        records = {panel: complete(*panel, args.size, args.runs, folder, bar) for panel in panels}
    draw(records, args.size, args.runs).savefig(folder / "figure1.png", dpi=110)
    print(table(records, args.runs), f"\nThe picture is {folder / 'figure1.png'}", sep="\n")


if __name__ == "__main__":
    main()
