"""Lasso paths on simulated linked genotypes in a PLINK file, against adelie and bigstatsr on their own formats.

    python bench genotypes FOLDER [--rows 50000] [--variants 200000] [--threads 1] [--peers NAME ...] [--only NAME ...]

The files are written to FOLDER once, and are in the system's cache when they are read. A variant copies its neighbour
on a haplotype with a chance of 0.9, allele frequencies run from 0.02 to 0.5, and 0.5% of the calls are missing. 200
variants explain half of the variance of a trait; the logistic path fits whether it is in its top 30%. Each path has 50
alphas, down to a twentieth of the largest. blockcd has its default tolerance, and memory=1e9.

A peer gets the loosest tolerance at which its objectives are within 1e-6 (relative) of blockcd's. bigstatsr returns
only its last point, and fits a path on one thread. It never checks the variants outside its strong set, so no tolerance
may bring it that close. It needs an Rscript that has it, in RSCRIPT. A peer's time leaves out writing its format, and
ours includes reading the files.

The scans are those that prove the points of the lasso path: the last point alone, and a batch of the last 20. Each
includes the variants that it reads again in float64. The bandwidth is that of a maximum over the same mapped bytes.
"""

import argparse
import os
import subprocess
import tempfile
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from measure import ACCURACY, added_memory, isolated

import blockcd as bc
from blockcd._solver.certificate import WorkingSet
from blockcd._solver.options import Options
from blockcd._solver.working_set.screening import Screen
from blockcd._util import threads as _threads

BLOCK, LINKAGE, MISSING, CAUSAL, DEPTH, POINTS = 50, 0.9, 0.005, 200, 0.05, 50
MEMORY = 1e9
TOLERANCES = {"adelie": [1e-7, 1e-8, 1e-9, 1e-10], "bigstatsr": [1e-5, 1e-6, 1e-7, 1e-8, 1e-9]}  # from their defaults
LOSSES = {"lasso": "squared", "logistic": "logistic"}


def simulate(prefix, n, d, missing=MISSING):
    """Each haplotype has a latent byte, which it keeps from one variant to the next, or draws anew."""
    rng = np.random.default_rng(0)
    pool, (keep, called) = (
        rng.integers(0, 256, 2**24, np.uint8),
        (rng.random(2**24) > share for share in (1 - LINKAGE, missing)),
    )
    codes, latent = np.zeros(-(-n // 4) * 4, np.uint8), pool[: 2 * n]
    with open(f"{prefix}.bed", "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for j, (a, b, c) in enumerate(rng.integers(0, 2**24 - 2 * n, (d, 3))):
            if j % BLOCK == 0:
                latent, frequency = pool[a : a + 2 * n], rng.integers(8, 125)
            latent = latent ^ ((latent ^ pool[a : a + 2 * n]) & (keep[b : b + 2 * n].view(np.uint8) - 1))
            carried = (latent < int(frequency + rng.integers(-3, 4))).view(np.uint8)
            count, present = carried[:n] + carried[n:], called[c : c + n].view(np.uint8)
            codes[:n] = (3 - count - (count >> 1)) * present + 1 - present
            words = codes.view(np.uint32)
            file.write((words | words >> 6 | words >> 12 | words >> 18).astype(np.uint8).tobytes())
    Path(f"{prefix}.fam").write_text("".join(f"f{i} s{i} 0 0 0 -9\n" for i in range(n)))
    Path(f"{prefix}.bim").write_text("".join(f"1 v{j} 0 {j + 1} A G\n" for j in range(d)))


def trait(X):
    rng = np.random.default_rng(1)
    score = X[:, np.sort(rng.choice(X.shape[1], CAUSAL, replace=False))] @ rng.standard_normal(CAUSAL)
    return (score - score.mean()) / score.std() + rng.standard_normal(X.shape[0])


def ours(prefix, y, loss, threads):
    def fit():
        with _threads.limit(threads):
            problem = bc.Problem(bc.read_plink(prefix), y, loss, bc.Penalty(l1=1), fit_intercept=True)
            found.append(bc.solve_path(problem, POINTS, eps=DEPTH, memory=MEMORY))

    found, start = [], time.perf_counter()
    memory = added_memory(fit)
    return time.perf_counter() - start, memory, found[0]


def adelie_files(prefix, X, width=10_000):
    import adelie

    files = [Path(f"{prefix}-{first}.snpdat") for first in range(0, X.shape[1], width)]
    values = np.array([[(2, -9, 1, 0)[byte >> 2 * k & 3] for k in range(4)] for byte in range(256)], np.int8).view(
        np.int32
    )
    for k, file in enumerate(files):
        if not file.exists():
            calls = values[X.file.mapped[k * width : (k + 1) * width], 0].view(np.int8)[:, : X.shape[0]]
            adelie.io.snp_unphased(str(file)).write(np.asfortranarray(calls.T), n_threads=2)
    return files


def objectives(X, y, loss, alphas, coefs, intercepts):
    z = (X @ coefs.T + intercepts).T
    losses = (z - y) ** 2 / 2 if loss == "squared" else np.logaddexp(0, z) - y * z
    return losses.mean(axis=1) + alphas * np.abs(coefs).sum(axis=1)


def adelie(prefix, X, y, loss, alphas, tol, threads):
    """Return its time, and the objective at each alpha."""
    import adelie

    files = adelie_files(prefix, X)
    start = time.perf_counter()
    parts = [adelie.matrix.snp_unphased(adelie.io.snp_unphased(str(file), "mmap"), n_threads=threads) for file in files]
    matrix = adelie.matrix.concatenate(parts, axis=1, n_threads=threads)
    model = adelie.glm.gaussian(y) if loss == "squared" else adelie.glm.binomial(y)
    options = {"tol": tol, "irls_tol": tol, "early_exit": False, "progress_bar": False, "n_threads": threads}
    found = adelie.grpnet(matrix, model, lmda_path=alphas, **options)
    return time.perf_counter() - start, objectives(X, y, loss, alphas, found.betas.toarray(), found.intercepts)


def bigstatsr(prefix, X, y, loss, alphas, tol, threads):
    """Return its time, and the objective at the last alpha. It takes a byte for each call, here in hundredths."""
    if not Path(f"{prefix}.bk").exists():
        with open(f"{prefix}.bk", "wb") as file:
            for first in range(0, X.shape[1], 500):
                file.write((100 * X[:, first : first + 500].toarray().T).round().astype(np.uint8).tobytes())
    mean, variance, slopes = X.statistics(None, (y - y.mean()) / len(y), False)
    with tempfile.TemporaryDirectory() as folder:
        for name, values in dict(y=y, mean=mean, deviation=np.sqrt(variance), slopes=slopes, alphas=alphas).items():
            values.tofile(f"{folder}/{name}")
        command = [os.environ.get("RSCRIPT", "Rscript"), Path(__file__).with_name("bigstatsr.R")]
        subprocess.run([*command, prefix, folder, loss, str(tol)], check=True)
        (seconds, intercept), coef = np.split(np.fromfile(f"{folder}/fit"), [2])
    return seconds, objectives(X, y, loss, alphas[-1:], coef[None], intercept)


PEERS = {"adelie": adelie, "bigstatsr": bigstatsr}


def at_equal_accuracy(peer, fit, path, tolerances):
    """Return the seconds of a peer, or NaN if it does not run. One that gets no closer keeps its looser time."""
    seconds, excess = np.nan, np.inf
    for tol in tolerances:
        found = isolated(partial(fit, tol=tol))
        if isinstance(found, str):
            break
        now = (found[1] / path.objectives[-len(found[1]) :]).max() - 1
        print(f"At a tolerance of {tol:g}, {peer} takes {found[0]:.1f} s, and is {now:.0e} above.", flush=True)
        if now > excess / 2:
            break
        seconds, excess = found[0], now
        if excess <= ACCURACY:
            break
    return seconds


def scan(X, y, path, threads):
    problem = bc.Problem(X.loaded(), y, penalty=bc.Penalty(l1=1), fit_intercept=True)._canonical
    ws = WorkingSet(problem.regulariser, problem.layout, np.flatnonzero(path[-1].coef))
    duals = (path.predict(X) - y)[:, None]
    screen = Screen(problem, Options())

    def rate(call):
        return X.file.size / min(timeit.repeat(call, number=1, repeat=4)) / 1e9

    with _threads.limit(threads), ThreadPoolExecutor(threads) as pool:
        bandwidth = rate(lambda: list(pool.map(np.max, np.array_split(X.file.mapped.ravel(), threads))))
        rates = {"one point in float64": rate(partial(problem.matrix.rmatvec, duals[-1]))}
        rates["one 8-bit vector"] = rate(partial(problem.matrix.bounded_rmatvec, duals[-1], np.ones(1)))
        for name, count in ("one point", 1), ("each of 20 points", 20):
            vectors = duals[-count:, 0] * problem.datafit.shares
            rates[name] = count * rate(partial(screen.rounded_scan, ws, duals[-count:], vectors, path.alphas[-count:]))
    for name, value in rates.items():
        print(f"A scan for {name}: {value:.1f} GB/s, or {value / bandwidth:.0%} of {bandwidth:.1f}.", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--variants", type=int, default=200_000)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--peers", nargs="*", default=list(TOLERANCES), choices=TOLERANCES)
    parser.add_argument("--loosest", type=float, default=1, help="the loosest tolerance that a peer is to try")
    parser.add_argument("--only", nargs="*", default=list(LOSSES), choices=LOSSES)
    args = parser.parse_args()
    if not Path(f"{(prefix := args.folder / f'linked-{args.rows}-{args.variants}')}.bim").exists():
        simulate(prefix, args.rows, args.variants)
    z = trait(X := bc.read_plink(prefix))
    rows = [f"| path | last support | {''.join(f'{peer}, s | ' for peer in args.peers)}blockcd, s | ratio | its MB |"]
    for name in args.only:
        loss, y = LOSSES[name], z if name == "lasso" else 1.0 * (z > np.quantile(z, 0.7))
        seconds, memory, path = isolated(partial(ours, prefix, y, loss, args.threads))
        if name == "lasso":
            isolated(partial(scan, X, y, path, args.threads))
        times = []
        for peer in args.peers:
            fit = partial(PEERS[peer], prefix, X, y, loss, path.alphas, threads=args.threads)
            times.append(at_equal_accuracy(peer, fit, path, [tol for tol in TOLERANCES[peer] if tol <= args.loosest]))
        ratio = np.fmin.reduce([np.nan, *times]) / seconds
        cells = [f"{np.count_nonzero(path[-1].coef):,}", *(f"{one:.1f}" for one in [*times, seconds])]
        rows.append(f"| {name} | {' | '.join(cells)} | **{ratio:.1f}** | {memory / 1e6:,.0f} |")
    print(*rows, sep="\n")


if __name__ == "__main__":
    main()
