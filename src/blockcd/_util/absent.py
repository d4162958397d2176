"""The public names of `sklearn.linear_model` that blockcd lacks, and what to use in their place."""

import dis
from types import FrameType

INSTEAD = {
    "ARDRegression": "`LassoCV` to choose columns, and its `infer` for their intervals",
    "BayesianRidge": "`RidgeCV`, which chooses alpha by leave-one-out",
    "OrthogonalMatchingPursuit": "`Lars(n_nonzero_coefs=k)`, or `Regressor` with an `MCP` penalty",
    "OrthogonalMatchingPursuitCV": "`LarsCV`, or `RegressorCV(relax=1)` for an unpenalised fit on the chosen columns",
    "PassiveAggressiveClassifier": '`LinearSVC(loss="hinge")`',
    "PassiveAggressiveRegressor": "`LinearSVR`",
    "Perceptron": '`LinearSVC(loss="hinge")` with a large C',
    "RANSACRegressor": "`HuberRegressor` for outliers in y, or scikit-learn's own around `LinearRegression`",
    "SGDClassifier": '`LogisticRegression` for `loss="log_loss"`, and `LinearSVC` for "hinge" and "squared_hinge"',
    "SGDOneClassSVM": "scikit-learn's own, since blockcd has no one-class model",
    "SGDRegressor": '`ElasticNet`; `HuberElasticNet` for `loss="huber"`; and `LinearSVR` for "epsilon_insensitive"',
    "TheilSenRegressor": "`QuantileRegressor(alpha=0)` or `HuberRegressor`, which resist outliers in y but not in X",
    "lars_path_gram": "`lars_path` on X and y, or `solve_path` on a `QuadraticProblem`",
    "orthogonal_mp": '`lars_path(max_iter=k)`, or `sparse_encode(algorithm="omp")`',
    "orthogonal_mp_gram": "`solve_path` on a `QuadraticProblem` with an `MCP` penalty",
}


def absence(name: str, caller: FrameType | None) -> Exception:
    """Return the error for a name that the package does not have.

    `hasattr` needs an AttributeError, but `from blockcd import name` would put words of its own in place of that one's.
    """
    if name not in INSTEAD:
        return AttributeError(f"module 'blockcd' has no attribute {name!r}")
    is_import = caller is not None and caller.f_code.co_code[caller.f_lasti] == dis.opmap["IMPORT_FROM"]
    return (ImportError if is_import else AttributeError)(f"blockcd has no {name}. Use {INSTEAD[name]}.")
