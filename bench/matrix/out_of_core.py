"""A 100-point lasso path on genotypes that are four times the memory allowed: in memory, mapped, and on Dask.

    python bench out_of_core path [--rows 10000 --columns 80000]
    python bench out_of_core peer [--rows 1000 --columns 4000]

`path` also gives the terms of the cost model in docs/large-data.md. `peer` races dask-glm, whose solvers dask-ml calls,
to one point of such a path. Both use two cores: two threads, or two worker processes. Memory is read from Linux's
/proc. The matrix is written three times under TMPDIR, and deleted at the end.
"""

import argparse
import importlib
import multiprocessing
import signal
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

import blockcd as bc
from blockcd._data.matrix.tiled import Tiled

POINTS, EPS, ACCURACY = 100, 0.1, 1e-6
CORES, CAUSAL = 2, 200
CHUNK_BYTES = 2e7
STORAGES = "in memory", "map, column-major", "map, row-major", "Dask on Zarr"


# The data


def genotypes(n, width, rng):
    """Allele counts, with frequencies from 5% to 50%. Columns are linked in runs of ten."""

    def draw(*shape):
        size = int(np.prod(shape))
        return rng.bit_generator.random_raw(size // 8 + 1).view(np.uint8)[:size].reshape(shape)

    shared, linked = draw(2, width // 10, 1, n), draw(2, width // 10, 10, n)
    # Four fifths of the draws copy their run's. The rest take their own low bits, spread over the same range.
    own = linked * np.uint8(16) + (shared & np.uint8(15))
    levels = own + (linked < 208).view(np.uint8) * (shared - own)
    alleles = (levels.reshape(2, width, n) < rng.integers(13, 128, (width, 1), np.uint8)).view(np.int8)
    return (alleles[0] + alleles[1]).T


def trait(X, rng):
    """Half of its variance comes from some evenly spaced columns."""
    signal = X[:, np.linspace(0, X.shape[1] - 1, CAUSAL).astype(int)] @ rng.standard_normal(CAUSAL)
    return signal + signal.std() * rng.standard_normal(len(X))


def write(folder, n, d):
    import zarr

    rng, width = np.random.default_rng(0), max(int(CHUNK_BYTES / n), 1)
    X = np.lib.format.open_memmap(folder / "F.npy", "w+", np.int8, (n, d), fortran_order=True)
    for left in range(0, d, 10):
        X[:, left : left + 10] = genotypes(n, 10, rng)
    np.save(folder / "y.npy", trait(X, rng))
    by_rows = np.lib.format.open_memmap(folder / "C.npy", "w+", np.int8, (n, d))
    for left in range(0, d, 256):
        by_rows[:, left : left + 256] = X[:, left : left + 256]
    # Each column is contiguous, and nothing is compressed, so that all three files hold the same bytes.
    zarr.create_array(folder / "X.zarr", shape=(d, n), chunks=(width, n), dtype=np.int8, compressors=None)[:] = X.T


def lasso(X, y):
    return bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True, standardize=True)


def load(*modules):
    for module in modules:
        importlib.import_module(module)


def cluster(stack, module):
    """A client of one-thread workers on loopback, which have imported all that they will need."""
    from distributed import Client, LocalCluster

    options = dict(threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    client = stack.enter_context(Client(stack.enter_context(LocalCluster(n_workers=CORES, **options))))
    client.run(load, "blockcd._data.matrix.chunked", module)
    return client


# The path


class Meter:
    """Counts the reads of a matrix outside memory. Except in a column-major map, to gather reads whole tiles."""

    def __init__(self):
        self.scans = self.vectors = self.entries = self.columns = self.seconds = 0

    def watch(self, kind):
        by_strip = kind.by_strip

        def counted(matrix, task, for_bands, for_strips):
            start, results = time.perf_counter(), by_strip(matrix, task, for_bands, for_strips)
            self.seconds += time.perf_counter() - start
            width = sum(matrix.strips[j].stop - matrix.strips[j].start for j in for_strips)
            if task.__name__ == "gather":
                count = sum(map(len, for_strips.values()))
                self.columns += count
                width = count if getattr(matrix, "column_major", False) else width
            else:
                self.scans += 1
                self.vectors += len(for_bands[0]) if task.__name__ == "rmatvec" else 1
            self.entries += matrix.shape[0] * width
            return results

        def unexpected(*_):
            raise RuntimeError("the working set is being streamed, which this meter does not count")

        kind.by_strip, kind.by_band, kind.over_bands = counted, unexpected, unexpected


class Run(NamedTuple):
    seconds: float
    objectives: np.ndarray
    support: int
    peaks: list[int]  # of this process, and of each worker
    before: list[int]
    sent: int
    meter: Meter


def peak():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def loopback():
    """Bytes so far, between any processes of this machine."""
    return int(Path("/proc/net/dev").read_text().split("lo:")[1].split()[0])


def run(storage, folder, memory):
    """From the file to the certified path, with the file in the system's cache. Give it a fresh process."""
    with ExitStack() as stack:
        meter, client = Meter(), None
        if storage == "Dask on Zarr":
            import dask.array as da

            from blockcd._data.matrix.chunked import Chunked  # noqa: F401 (it joins the subclasses of Tiled)

            client, X = cluster(stack, "zarr"), da.from_zarr(str(folder / "X.zarr")).T
        elif storage == "in memory":
            X, memory = np.load(folder / "F.npy"), None
        else:
            X = np.load(folder / ("C.npy" if "row" in storage else "F.npy"), mmap_mode="r")
        for kind in Tiled.__subclasses__():
            meter.watch(kind)

        def peaks():
            return [peak(), *(client.run(peak).values() if client else ())]

        y, before, sent, start = np.load(folder / "y.npy"), peaks(), loopback(), time.perf_counter()
        path = bc.solve_path(lasso(X, y), POINTS, eps=EPS, tol=ACCURACY, memory=memory, n_threads=CORES, progress=False)
        seconds, sent = time.perf_counter() - start, loopback() - sent if client else 0
        if not path.converged.all():
            raise RuntimeError(f"{storage}: the path did not converge")
        return Run(seconds, path.objectives, np.count_nonzero(path[-1].coef), peaks(), before, sent, meter)


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def megabytes(sizes):
    return " + ".join(f"{size / 1e6:.0f}" for size in sizes)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def path(n, d):
    memory, runs = n * d / 4, {}
    print(f"{n:,} x {d:,} int8 is {n * d / 1e6:.0f} MB, and memory={memory:.3g}")
    with tempfile.TemporaryDirectory() as name:
        write(Path(name), n, d)
        header("X", "seconds", "peak MB", "MB before the fit", "scans", "reads of X", "columns gathered", "MB sent")
        for storage in STORAGES:
            one = runs[storage] = in_fresh_process(run, storage, Path(name), memory)
            meter = one.meter
            counts = [meter.scans, f"{meter.entries / (n * d):.1f}", meter.columns] if meter.scans else [""] * 3
            sent = megabytes([one.sent]) if one.sent else ""
            row(storage, f"{one.seconds:.1f}", megabytes(one.peaks), megabytes(one.before), *counts, sent)
    reference = runs.pop("in memory")
    error = max(np.abs(one.objectives / reference.objectives - 1).max() for one in runs.values())
    print(f"\nThe last point has {reference.support} non-zeros. Objectives differ by at most {error:.1e}, relatively.")

    header("X", "vectors", "ns for an entry on one core", "share spent in reads", "MB sent by the model")
    for storage, one in runs.items():
        meter = one.meter
        # Vectors go out and products come back. Each passes through the scheduler, as columns do.
        traffic = (1 + CORES) * 8 * meter.vectors * n + 2 * (8 * meter.vectors * d + meter.columns * n)
        rate, share = 1e9 * one.seconds * CORES / (n * d), meter.seconds / one.seconds
        row(storage, meter.vectors, f"{rate:.0f}", f"{share:.0%}", megabytes([traffic]) if one.sent else "")


# The peer


class Finished(Exception):
    pass


def dask_glm_time(solver, X, y, alpha, error, accuracy, limit, **options):
    """Seconds and proximal steps until one is accurate, and the least error. Its own stopping rule is off."""
    from dask_glm import algorithms
    from dask_glm.families import Normal
    from dask_glm.regularizers import L1

    errors, start = [], time.perf_counter()

    class Watched(L1):
        def proximal_operator(self, beta, t):
            nonlocal start
            coef = np.asarray(super().proximal_operator(beta, t))
            paused = time.perf_counter()
            errors.append(error(coef))
            start += time.perf_counter() - paused
            if errors[-1] <= accuracy or time.perf_counter() - start > limit:
                raise Finished
            return coef

    with suppress(Finished):  # its loss is the sum of squares
        getattr(algorithms, solver)(
            X, y, Watched(), 2 * len(y) * alpha, family=Normal, max_iter=10**6, normalize=False, **options
        )
    return time.perf_counter() - start, len(errors), min(errors)


def peer(n, d, accuracy, limit):
    """dask-glm gets its best case: standardised float64 columns, held in the workers' memory, one chunk each."""
    import dask
    import dask.array as da
    from distributed import wait

    rng = np.random.default_rng(0)
    X = genotypes(n, d, rng)
    X, y = (X - X.mean(axis=0)) / X.std(axis=0), trait(X, rng)
    y -= y.mean()
    exact = bc.solve_path(bc.Problem(X, y, "squared", bc.Penalty(l1=1)), POINTS, eps=EPS, tol=1e-10)
    alpha, optimum = exact.alphas[POINTS // 2], exact.objectives[POINTS // 2]

    def error(coef):
        return (0.5 * np.mean((y - X @ coef) ** 2) + alpha * np.abs(coef).sum()) / optimum - 1

    print(f"{n:,} x {d:,} float64. The middle point has {np.count_nonzero(exact[POINTS // 2].coef)} non-zeros.")
    header("solver", "points", "seconds", "proximal steps", "relative error")
    with ExitStack() as stack, tempfile.TemporaryDirectory() as name:
        cluster(stack, "dask_glm.algorithms")
        files = [Path(name, f"{i}.npy") for i in range(CORES)]
        bands = []
        for file, band in zip(files, np.array_split(X, CORES), strict=True):
            np.save(file, band)
            bands.append(da.from_delayed(dask.delayed(np.load)(file), band.shape, band.dtype))
        held = da.concatenate(bands).persist()
        target = da.from_array(y, held.chunks[:1]).persist()
        wait([held, target])
        for label, alphas, point in (1, [alpha], 0), (POINTS, exact.alphas, POINTS // 2):
            start = time.perf_counter()
            fits = bc.solve_path(bc.Problem(held, y, "squared", bc.Penalty(l1=1)), alphas, tol=accuracy, progress=False)
            row("blockcd", label, f"{time.perf_counter() - start:.1f}", "", f"{error(fits[point].coef):.0e}")
        # At its default of 1, rho is far too small for a sum over the rows.
        for solver, options in ("proximal_grad", dict(tol=0)), ("admm", dict(rho=n, abstol=0, reltol=0)):
            seconds, count, reached = dask_glm_time(solver, held, target, alpha, error, accuracy, limit, **options)
            row(f"dask-glm `{solver}`", 1, f"{seconds:.1f}", count, f"{reached:.0e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["path", "peer"])
    parser.add_argument("--rows", type=int)
    parser.add_argument("--columns", type=int, help="a multiple of 10")
    parser.add_argument("--accuracy", type=float, default=1e-4, help="for `peer`; proximal_grad stalls before 1e-6")
    parser.add_argument("--limit", type=float, default=25, help="seconds for each solver of dask-glm")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the files go even then
    if args.part == "path":
        path(args.rows or 10_000, args.columns or 80_000)
    else:
        peer(args.rows or 1000, args.columns or 4000, args.accuracy, args.limit)
