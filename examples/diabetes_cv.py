"""
Cross-validation and stability
==============================

Choose a lasso for the diabetes data, and see which of its columns survive resampling.
"""

from matplotlib import pyplot
from sklearn.datasets import load_diabetes

import blockcd as bc

X, y = load_diabetes(return_X_y=True, as_frame=True)
problem = bc.Problem(X, y, "squared", bc.Penalty(l1=1), fit_intercept=True)

validated, stable = bc.cross_validate(problem, cv="loo"), bc.stability_selection(problem)
print(validated.summary(), validated.one_se.summary(), stable.summary(false_positives=2), sep="\n\n")

figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
bc.plot.path(validated, x="deviance", ax=axes[0])
bc.plot.stability(stable, false_positives=2, ax=axes[1])
pyplot.show()
