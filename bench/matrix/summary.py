"""lassosum's path from summary statistics: its time and memory as the variants grow, and a race against bigsnpr.

    python bench summary FOLDER [--variants 50000 100000 200000] [--race 50000] [--threads 1]

The reference has 2,000 people, simulated as in genotypes.py with no missing calls. The statistics are drawn from their
distribution in a study of 100,000 people with that linkage, where 1% of the variants explain half of the variance. A
path has 20 alphas, down to a hundredth of the largest. blockcd's time includes reading the files and matching the
variants. bigsnpr gets variants that are already matched and converted, the same blocks, and the loosest tolerance at
which every objective is within 1e-6 (relative) of blockcd's. Set RSCRIPT to an Rscript that has bigsnpr.
"""

import argparse
import os
import subprocess
import tempfile
import time
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from genotypes import BLOCK, simulate
from measure import ACCURACY, added_memory, isolated

import blockcd as bc
from blockcd._util import threads as _threads

PANEL, STUDY, CAUSAL_SHARE, HERITABILITY = 2000, 100_000, 0.01, 0.5
SHRINK, POINTS, DEPTH = 0.2, 20, 0.01
TOLERANCES = [1e-5, 1e-6, 1e-7, 1e-8]  # bigsnpr's, from its default down


def write_statistics(prefix):
    """Within a stretch of linked variants, the t statistics are normal with the mean sqrt(n) R w and the variance R."""
    rng = np.random.default_rng(2)
    X = bc.read_plink(prefix)
    d = X.shape[1]
    effects = rng.standard_normal(d) * (rng.random(d) < CAUSAL_SHARE) * np.sqrt(HERITABILITY / (CAUSAL_SHARE * d))
    t = np.empty(d)
    for start in range(0, d, 100 * BLOCK):
        calls = X[:, start : start + 100 * BLOCK].toarray()
        calls = (calls - calls.mean(axis=0)) / calls.std(axis=0) / np.sqrt(PANEL)
        for first in range(0, calls.shape[1], BLOCK):
            Z, own = calls[:, first : first + BLOCK], slice(start + first, start + first + BLOCK)
            t[own] = Z.T @ (np.sqrt(STUDY) * Z @ effects[own] + rng.standard_normal(PANEL))
    columns = dict(ID=X.variants, REF="G", ALT="A", A1="A", OBS_CT=STUDY, T_STAT=t)
    pd.DataFrame(columns).to_csv(f"{prefix}.glm.linear", sep="\t", index=False)


def posed(prefix):
    reference = bc.read_plink(prefix)
    return bc.QuadraticProblem.from_summary(f"{prefix}.glm.linear", reference, bc.Penalty(l1=1), shrink=SHRINK)


def grid(problem):
    return np.abs(problem.c).max() * np.geomspace(1, DEPTH, POINTS + 1)[1:]


def ours(prefix, threads):
    """Return the seconds to pose the problem and to solve it, the bytes, and the path."""
    times, paths = [time.perf_counter()], []

    def fit():
        with _threads.limit(threads):
            problem = posed(prefix)
            times.append(time.perf_counter())
            paths.append(bc.solve_path(problem, grid(problem)))
            times.append(time.perf_counter())

    memory = added_memory(fit)
    return *np.diff(times), memory, paths[0]


def bigsnpr(prefix, objectives):
    """Return its seconds for the correlations and for the path, and how far it is above our objectives."""
    problem = posed(prefix)
    hessian, alphas = problem._canonical.hessian, grid(problem)
    with tempfile.TemporaryDirectory(dir=prefix.parent) as folder:
        pd.read_csv(f"{prefix}.glm.linear", sep="\t").T_STAT.to_numpy().tofile(f"{folder}/t")
        hessian.starts.astype(float).tofile(f"{folder}/ends")
        np.array([STUDY], float).tofile(f"{folder}/n")
        settings = map(str, [SHRINK, POINTS, DEPTH, *TOLERANCES])
        command = [os.environ.get("RSCRIPT", "Rscript"), Path(__file__).with_name("bigsnpr.R"), f"{prefix}.bed", folder]
        subprocess.run([*command, *settings], check=True)
        for k in range(len(TOLERANCES)):
            (building, solving), coefs = np.split(np.fromfile(f"{folder}/fit{k}"), [2])
            coefs = coefs.reshape(POINTS, -1)
            parts = (coefs[:, first:last] for first, last in pairwise(hessian.starts))
            curvatures = sum((w @ H * w).sum(axis=1) for w, H in zip(parts, hessian.blocks, strict=True))
            theirs = curvatures / 2 - coefs @ problem.c + alphas * np.abs(coefs).sum(axis=1)
            excess = ((theirs - objectives) / np.abs(objectives)).max()
            if excess <= ACCURACY:
                break
    return building, solving, excess


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--variants", type=int, nargs="*", default=[50_000, 100_000, 200_000])
    parser.add_argument("--race", type=int, nargs="*", default=[50_000], help="the sizes at which bigsnpr runs")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    print("| variants | last support | correlations, s | path, s | MB | bigsnpr's correlations | its path | ratio |")
    print("|--:|--:|--:|--:|--:|--:|--:|--:|")
    for d in args.variants:
        prefix = args.folder / f"panel-{d}"
        if not Path(f"{prefix}.glm.linear").exists():
            simulate(prefix, PANEL, d, missing=0)
            write_statistics(prefix)
        posing, solving, memory, path = isolated(partial(ours, prefix, args.threads))
        peer = isolated(partial(bigsnpr, prefix, path.objectives)) if d in args.race else ""
        theirs = f"{peer} | |"
        if not isinstance(peer, str):
            short = f", {peer[2]:.0e} above" if peer[2] > ACCURACY else ""
            theirs = f"{peer[0]:.1f} | {peer[1]:.1f}{short} | **{sum(peer[:2]) / (posing + solving):.1f}**"
        support = np.count_nonzero(path[-1].coef)
        print(f"| {d:,} | {support:,} | {posing:.1f} | {solving:.1f} | {memory / 1e6:,.0f} | {theirs} |", flush=True)


if __name__ == "__main__":
    main()
