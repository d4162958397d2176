"""Turn the results of `race.py --json` into a Markdown table, printed, and a chart."""

import argparse
import json
from pathlib import Path

from entrants import library
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from race import Row, peer_times, summarise

MARKERS = "osD^v"


def by_library(row: Row) -> dict[str, float | str]:
    best: dict[str, float | str] = {}
    # Times come first, fastest first, and then the reasons for having none.
    for name, result in [*peer_times(row).items(), *row["times"].items()]:
        best.setdefault(library(name), result)
    return best


def peer_libraries(rows: dict[str, Row]) -> list[str]:
    return sorted({name for row in rows.values() for name in by_library(row)} - {"blockcd"})


def figures(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def table_row(name: str, row: Row, peers: list[str]) -> dict[str, str]:
    def milliseconds(result: float | str | None) -> str:
        if result == "timeout":
            return f"> {figures(1e3 * row['limit'])}"
        return figures(1e3 * result) if isinstance(result, float) else result or ""

    results, ours = by_library(row), row["times"].get("blockcd")
    bound = "" if peer_times(row) else "> "
    return {
        "case": name + " (optimum unconfirmed)" * (not row["confirmed"]),
        "shape": "{:,} x {:,}".format(*row["shape"]),
        **{peer: milliseconds(results.get(peer)) for peer in peers},
        "fastest peer": next(iter(peer_times(row)), ""),
        "blockcd": milliseconds(ours),
        "ratio": f"**{bound}{row['ratio']:.1f}**" if "ratio" in row else "",
        "at default tol": milliseconds(row.get("default")),
        "floor": milliseconds(row["floor"]),
        "blockcd / floor": f"{ours / row['floor']:.1f}" if isinstance(ours, float) else "",
        "cost / plain": f"{row['cost']:.2f}" if "cost" in row else "",
        "extra memory / X": f"{row['memory']:.2f}" if "memory" in row and name.startswith("large-") else "",
    }


def table(run: Row) -> str:
    peers = peer_libraries(run["cases"])
    rows = [table_row(name, row, peers) for name, row in run["cases"].items()]
    columns = [column for column in rows[0] if any(row[column] for row in rows)]
    lines = [columns, ["---", *["--:"] * (len(columns) - 1)], *([row[c] for c in columns] for row in rows)]
    versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
    return "\n".join(
        [
            *(f"| {' | '.join(line)} |" for line in lines),
            "",
            f"Times are in milliseconds. Fastest peer / blockcd: {summarise(run['cases'])}.",
            f"The command is `{run['command']}`, with {run['threads']} thread(s) on {run['cpu']}.",
            f"The versions are {versions}.",
        ]
    )


def chart(run: Row) -> Figure:
    """Every time as a multiple of blockcd's: peers to the right of the line are slower."""
    rows = {name: row for name, row in run["cases"].items() if "ratio" in row}
    figure = Figure(figsize=(9, 1.6 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    styles: dict[str, Row] = {
        name: dict(marker=MARKERS[k % len(MARKERS)], color=colormaps["tab10"](k), linestyle="")
        for k, name in enumerate(peer_libraries(rows))
    }
    styles["floor"] = dict(marker="|", color="black", markersize=10, linestyle="")
    for y, row in enumerate(rows.values()):
        ours = row["times"]["blockcd"]
        axes.plot([row["floor"] / ours, 1], [y, y], color="0.8", linewidth=3)
        for name, result in (by_library(row) | {"floor": row["floor"]}).items():
            if result == "timeout":
                axes.plot(row["limit"] / ours, y, fillstyle="none", **styles[name])
            elif name in styles and isinstance(result, float):
                axes.plot(result / ours, y, **styles[name])
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", ylim=(len(rows) - 0.5, -0.5), xlabel="time / blockcd's time (hollow: stopped early)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_yticks(range(len(rows)), list(rows))
    axes.grid(color="0.93")
    ratios = axes.secondary_yaxis("right")
    ratios.set_yticks(range(len(rows)), [f"{row['ratio']:.1f}" for row in rows.values()])
    ratios.set_ylabel("fastest peer / blockcd")
    handles = [Line2D([], [], label=name, **style) for name, style in styles.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, help="a file written by race.py --json")
    parser.add_argument("--png", type=Path, help="default: beside the results")
    args = parser.parse_args()
    run = json.loads(args.results.read_text())
    print(table(run))
    if not any("ratio" in row for row in run["cases"].values()):
        parser.exit(1, "no chart: it needs a time from blockcd and a peer\n")
    chart(run).savefig(args.png or args.results.with_suffix(".png"), dpi=150)


if __name__ == "__main__":
    main()
