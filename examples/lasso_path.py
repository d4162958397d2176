"""
A wide lasso path
=================

Recover 10 true columns out of 20,000 from 500 rows.
"""

import time

import numpy as np

import blockcd as bc

rng = np.random.default_rng(0)
X = rng.standard_normal((500, 20_000))
truth = np.sort(rng.choice(X.shape[1], 10, replace=False))
y = X[:, truth] @ rng.uniform(1, 2, 10) + rng.standard_normal(500)

start = time.perf_counter()
path = bc.solve_path(bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True))
seconds = time.perf_counter() - start

# With unit noise, theory puts alpha near sqrt(2 log(d) / n).
best = np.abs(path.alphas - np.sqrt(2 * np.log(X.shape[1]) / len(X))).argmin()
print(path)
print(f"time:         {seconds:.2f} s")
print(f"true support: {truth}")
print(f"support:      {np.flatnonzero(path[best].coef)} at alpha = {path.alphas[best]:.3f}")
print(f"gap:          {path[best].gap:.1e}, on an objective of {path[best].objective:.4f}")
