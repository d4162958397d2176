"""
Choosing whole groups
=====================

Each measurement in the breast cancer data has three columns: its mean, its error and its worst value.
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_breast_cancer

import blockcd as bc

X, y = load_breast_cancer(return_X_y=True, as_frame=True)
groups = np.tile([name.removeprefix("mean ") for name in X.columns[:10]], 3)
problem = bc.Problem(X, y, "logistic", bc.Penalty(group=1, groups=groups), fit_intercept=True, standardize=True)

validated = bc.cross_validate(problem, 30)
print(validated.summary())
for fit in validated.path[1:20:6]:
    print(*np.unique(groups[fit.coef != 0]), sep=", ")

bc.plot.cv(validated)
pyplot.show()
