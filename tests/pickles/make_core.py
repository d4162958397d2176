"""Writes the pickle of the present format. When that changes, add a file and keep the old ones: they must load."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import blockcd as bc

rng = np.random.default_rng(0)
X = rng.standard_normal((12, 4)) * (rng.random((12, 4)) < 0.7)
y, rows = X[:, 0] - X[:, 3] + 0.3 * rng.standard_normal(12), rng.random(12)
penalty = bc.Penalty(0.01, 0.02, 0.03, groups=list("abab"), weights=[1, 2, 0, 1], lower=[0, 0, -np.inf, -np.inf])
options = dict(fit_intercept=True, sample_weight=rows, offset=rows, standardize=True)
problems = [
    bc.Problem(X, y, bc.Huber(0.5), penalty, **options),
    bc.Problem(sp.csc_array(X), np.arange(12) % 3, "multinomial", penalty, **options),
]
stored = [(problem, bc.solve(problem, tol=1e-10, trace=True), bc.solve_path(problem, [4, 1])) for problem in problems]
Path(__file__).with_name(f"core-{bc.result.FORMAT}.pickle").write_bytes(pickle.dumps((penalty, stored), protocol=4))

columns = {"x": X[:, 0].tolist(), "kind": ["a", "b", None] * 4}
problem = bc.Problem(pd.DataFrame(columns), y, "squared", bc.Penalty(0.01, 0.01, weights={"x": 2}), fit_intercept=True)
model = bc.ElasticNet(0.02, penalty_weights={"x": 2}).fit(pd.DataFrame(columns), y)
stored = columns, problem, model, bc.cross_validate(problem, [1]), bc.stability_selection(problem, 2, n_resamples=2)
Path(__file__).with_name(f"frames-{bc.result.FORMAT}.pickle").write_bytes(pickle.dumps(stored, protocol=4))

columns["x"][0] = np.nan
problem = bc.Problem(pd.DataFrame(columns), y, fit_intercept=True, reference={"kind": "b"}, missing="mean")
result, times = bc.solve(problem), np.column_stack([rows, np.ones(12)])
hazards = bc.CoxRegressor().fit(X[:, :1], times).test_proportional_hazards(X[:, :1], times)
stored = columns, problem, result, bc.infer(problem), bc.certify(problem, result.coef), hazards
Path(__file__).with_name(f"inference-{bc.result.FORMAT}.pickle").write_bytes(pickle.dumps(stored, protocol=4))

columns = {"y": y.tolist(), "x": X[:, 1].tolist(), "z": rows.tolist(), "kind": ["a", "b", "c"] * 4}
formula = "y ~ fuse(kind) + kind:scale(x) + s(z, df=2) + monotone(x, bins=3) + offset(z)"
problem = bc.Problem.from_formula(formula, pd.DataFrame(columns), penalty=bc.Penalty(l1=0.02, l2=0.01))
penalty = bc.Fused(0.01, 0.1, fused=0.02, group=0.01, groups={"a": [0, 1], "b": [1, 2]}, l2_matrix=np.eye(4))
constrained = bc.Problem(X, y, penalty=penalty, constraints=LinearConstraint(np.ones(4), 1, 1))
stored = columns, [(one, bc.solve(one)) for one in (problem, constrained)]
Path(__file__).with_name(f"formulas-{bc.result.FORMAT}.pickle").write_bytes(pickle.dumps(stored, protocol=4))
