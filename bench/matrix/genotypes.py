"""Lasso paths on simulated linked genotypes in a PLINK file, against adelie on its own SNP format.

    python bench genotypes FOLDER [--rows 50000] [--variants 200000] [--threads 2] [--only NAME ...]

The files are written to FOLDER once, and are in the system's cache when they are read. A variant copies its neighbour
on a haplotype with a chance of 0.9, allele frequencies run from 0.02 to 0.5, and 0.5% of the calls are missing. 200
variants explain half of the variance of a trait; the logistic path fits whether it is in its top 30%. Each path has 50
alphas, down to a twentieth of the largest. blockcd has memory=1e9 and its default tolerance. adelie gets the loosest
tolerance at which every objective is within 1e-6 (relative) of blockcd's. Its time leaves out writing its format, and
ours includes reading the files. A scan is one product of a vector with every variant; the bandwidth is that of a
maximum over the same mapped bytes.
"""

import argparse
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from measure import ACCURACY, added_memory, isolated

import blockcd as bc
from blockcd._util import threads as _threads

BLOCK, LINKAGE, MISSING, CAUSAL, DEPTH, POINTS = 50, 0.9, 0.005, 200, 0.05, 50
LOSSES = {"lasso": "squared", "logistic": "logistic"}


def simulate(prefix, n, d):
    """Each haplotype has a latent byte, which it keeps from one variant to the next, or draws anew."""
    rng = np.random.default_rng(0)
    pool, (keep, called) = (
        rng.integers(0, 256, 2**24, np.uint8),
        (rng.random(2**24) > share for share in (1 - LINKAGE, MISSING)),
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
            found.append(bc.solve_path(problem, POINTS, eps=DEPTH, memory=1e9))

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


def theirs(files, X, y, loss, alphas, tol, threads):
    """Its time and memory, and the objective at each alpha."""
    import adelie

    def fit():
        parts = [
            adelie.matrix.snp_unphased(adelie.io.snp_unphased(str(file), "mmap"), n_threads=threads) for file in files
        ]
        model = adelie.glm.gaussian(y) if loss == "squared" else adelie.glm.binomial(y)
        options = {"tol": tol, "irls_tol": tol, "early_exit": False, "progress_bar": False, "n_threads": threads}
        found.append(
            adelie.grpnet(
                adelie.matrix.concatenate(parts, axis=1, n_threads=threads), model, lmda_path=alphas, **options
            )
        )

    found, start = [], time.perf_counter()
    memory, seconds = added_memory(fit), time.perf_counter() - start
    coefs = found[0].betas.toarray()
    z = (X @ coefs.T + found[0].intercepts).T
    losses = (z - y) ** 2 / 2 if loss == "squared" else np.logaddexp(0, z) - y * z
    return seconds, memory, losses.mean(axis=1) + alphas * np.abs(coefs).sum(axis=1)


def scan(X, threads):
    X, vector = X.loaded(), np.random.default_rng(0).standard_normal((1, X.shape[0]))
    with _threads.limit(threads), ThreadPoolExecutor(threads) as pool:
        calls = partial(X.rmatvec, vector), lambda: list(pool.map(np.max, np.array_split(X.file.mapped.ravel(), threads)))
        rates = [X.file.size / min(timeit.repeat(call, number=1, repeat=4)) / 1e9 for call in calls]
    print(
        f"A scan reads {rates[0]:.1f} GB/s, which is {rates[0] / rates[1]:.0%} of the bandwidth, {rates[1]:.1f} GB/s.\n"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--variants", type=int, default=200_000)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--tolerances", type=float, nargs="*", default=[1e-7, 1e-8, 1e-9, 1e-10], help="adelie's")
    parser.add_argument("--only", nargs="*", default=["scan", *LOSSES], choices=["scan", *LOSSES])
    args = parser.parse_args()
    if not Path(f"{(prefix := args.folder / f'linked-{args.rows}-{args.variants}')}.bim").exists():
        simulate(prefix, args.rows, args.variants)
    z = trait(X := bc.read_plink(prefix))
    if "scan" in args.only:
        isolated(lambda: scan(X, args.threads) or print(end="", flush=True))
    files = isolated(partial(adelie_files, prefix, X)) if args.tolerances else []
    print("| path | last support | adelie, seconds | blockcd | ratio | adelie's MB | blockcd's |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in filter(args.only.__contains__, LOSSES):
        y = z if name == "lasso" else 1.0 * (z > np.quantile(z, 0.7))
        seconds, memory, path = isolated(partial(ours, prefix, y, LOSSES[name], args.threads))
        peer = np.nan, np.nan
        for tol in args.tolerances if isinstance(files, list) else ():
            *peer, objectives = isolated(partial(theirs, files, X, y, LOSSES[name], path.alphas, tol, args.threads))
            if (excess := (objectives / path.objectives).max() - 1) <= ACCURACY:
                break
            print(f"At a tolerance of {tol:g}, adelie takes {peer[0]:.0f} s, and is {excess:.0e} above.", flush=True)
        times = f"{peer[0]:.0f} | {seconds:.1f} | **{peer[0] / seconds:.1f}**"
        print(
            f"| {name} | {np.count_nonzero(path[-1].coef):,} | {times} | {peer[1] / 1e6:,.0f} | {memory / 1e6:,.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
