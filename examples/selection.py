"""
Selecting without the lasso's bias
==================================

Ten true effects among 2,000 columns: what the lasso lets in, and what the others do better.
"""

import numpy as np
from matplotlib import pyplot

import blockcd as bc

n, d, repeats = 200, 2000, 5
truth = np.append(np.resize([1.0, -1.0], 10), np.zeros(d - 10))
found = {}
for seed in range(repeats):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    y = X @ truth + rng.standard_normal(n)
    tuning = {"alphas": 30, "eps": 0.05}
    models = {
        "lasso": bc.RegressorCV(**tuning),
        "relaxed lasso": bc.RegressorCV(relax=[0, 0.5, 1], **tuning),
        "adaptive lasso": bc.RegressorCV(adaptive=True, alphas=30),
        "MCP": bc.RegressorCV(penalty=bc.MCP(1), **tuning),
        # SLOPE's strengths come from the level of the noise, here 1, and the wanted false discovery rate.
        "SLOPE": bc.Regressor(penalty=bc.SLOPE.bh(d, q=0.1), alpha=1 / np.sqrt(n)),
    }
    for name, model in models.items():
        coef = model.fit(X, y).coef_
        row = np.count_nonzero(coef[:10]), np.count_nonzero(coef[10:]), np.linalg.norm(coef - truth)
        found.setdefault(name, []).append(row)

print(f"mean of {repeats} data sets    true    false    error")
for name, rows in found.items():
    print(f"{name:20}", *(f"{value:8.2f}" for value in np.mean(rows, axis=0)))

figure, ax = pyplot.subplots(figsize=(6, 3), layout="constrained")
ax.barh(list(found), [np.mean(rows, axis=0)[1] for rows in found.values()])
ax.set_xlabel("false columns chosen")
pyplot.show()
