"""Checks an installed blockcd, with nothing but its own dependencies.

Fits on every instruction set and storage reach each compiled module, and the BLAS and LAPACK routines that they
take from SciPy. NumPy then checks the conditions for an optimum. Fits in eight threads at once must give the serial
bits, and a free-threaded Python must stay so. An argument lowers the number of those fits, for a slow emulator.
"""

import sys
import sysconfig
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from pkgutil import walk_packages

import numpy as np
import scipy.sparse as sp

import blockcd as bc
from blockcd._kernels import lines

assert Path(bc.__file__).resolve().is_relative_to(Path(sys.prefix).resolve()), f"{bc.__file__} is not installed"

rng = np.random.default_rng(0)
X = (rng.standard_normal((80, 120)) + 2 * rng.standard_normal((80, 1))) * (rng.random((80, 120)) < 0.8)
z = X[:, :6] @ rng.standard_normal(6) + rng.standard_normal(80)
ALPHA = 0.01
EXTRAS = "dask", "formulaic", "pgenlib"  # which some private modules import
FITS_AT_ONCE = int(sys.argv[1]) if sys.argv[1:] else 144


def check_fit(storage, loss, size):
    y, mean = (z, lambda scores: scores) if loss == "squared" else (1.0 * (z > 0), bc.sigmoid)
    groups = bc.Penalty(group=ALPHA, groups=np.arange(120) // size, group_weights=1)
    result = bc.solve(bc.Problem(storage(X), y, loss, groups if size > 1 else bc.Penalty(l1=ALPHA)), tol=1e-10)
    pull = (X.T @ (y - mean(X @ result.coef)) / len(X) / ALPHA).reshape(-1, size)
    blocks = result.coef.reshape(-1, size)
    norms = np.linalg.norm(blocks, axis=1)
    assert result.converged and norms.any() and np.linalg.norm(pull, axis=1).max() < 1 + 1e-4
    np.testing.assert_allclose(pull[norms > 0], blocks[norms > 0] / norms[norms > 0, None], atol=1e-4)


for name in lines.instruction_sets():
    lines.use_instruction_set(name)
    for storage in (np.asfortranarray, np.ascontiguousarray, sp.csc_array):
        for loss in ("squared", "logistic"):
            for size in (1, 4):
                check_fit(storage, loss, size)


def fit(k):
    """Fits that share a problem, and fits that start threads of their own."""
    if k % 4 == 3:
        return bc.cross_validate(problems[k % 3], 10, eps=0.1, cv=3).scores.tobytes()
    return bc.solve(problems[k % len(problems)], n_threads=1 + k % 2).coef.tobytes()


tall = rng.standard_normal((4000, 300))
problems = [
    bc.Problem(storage(A), y, loss, penalty, fit_intercept=True)
    for A, scores in ((X, z), (tall, tall[:, :30].sum(axis=1)))
    for storage in (np.asfortranarray, np.ascontiguousarray, sp.csc_array)
    for y, loss, penalty in (
        (scores, "squared", bc.Penalty(l1=0.1)),
        (scores > 0, "logistic", bc.Penalty(l1=0.01)),
        (scores > 0, "logistic", bc.Penalty(l2=0.1)),
    )
]
with warnings.catch_warnings(action="ignore", category=UserWarning), ThreadPoolExecutor(8) as pool:
    at_once = list(pool.map(fit, range(FITS_AT_ONCE)))
    assert at_once == list(map(fit, range(FITS_AT_ONCE))), "eight threads changed an answer"

for module in walk_packages(bc.__path__, "blockcd."):
    try:
        import_module(module.name)
    except ModuleNotFoundError as error:
        if error.name not in EXTRAS:
            raise
if free := sysconfig.get_config_var("Py_GIL_DISABLED"):
    assert not sys._is_gil_enabled(), "an import turned the GIL on"

versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
python = sys.version.split()[0] + (" with no GIL" if free else "")
print(f"ok: Python {python}, {versions}, {' and '.join(lines.instruction_sets())}")
