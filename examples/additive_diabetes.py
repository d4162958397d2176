"""
A sparse additive model
=======================

Find which measurements predict the progress of diabetes, and the shape of each effect.
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_diabetes
from sklearn.model_selection import GridSearchCV, train_test_split

import blockcd as bc
from blockcd import plot

data = load_diabetes(scaled=False)
X, X_test, y, y_test = train_test_split(data.data, data.target, random_state=0)

search = GridSearchCV(bc.SparseAdditiveRegressor(df=3), {"alpha": np.geomspace(10, 0.3, 10)}).fit(X, y)
model = search.best_estimator_
print(f"alpha {model.alpha:.2f}, held-out R^2 {model.score(X_test, y_test):.2f}")
print("feature   effect at its 10th, 50th and 90th percentile")
for j in model.selected_features_:
    effects = model.component(j, np.percentile(X[:, j], [10, 50, 90]))
    print(f"{data.feature_names[j]:7}", *(f"{effect:+7.1f}" for effect in effects))

count = len(model.selected_features_)
figure, axes = pyplot.subplots(1, count, sharey=True, figsize=(2 * count, 3), layout="constrained", squeeze=False)
for j, ax in zip(model.selected_features_, axes.flat, strict=True):
    plot.component(model, j, X=X, ax=ax).set_xlabel(data.feature_names[j])
    ax.label_outer()
pyplot.show()
