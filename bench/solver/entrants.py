"""blockcd and its peers, each as a function from a case and a tolerance to a fit.

Libraries are imported on first use, so that a missing one costs only its own column.
"""

from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
from adapters import Entrant, Fit, approached, reduced, require, scaled, threads, widened
from glmnet import glmnet
from objective import Array, Case

MANY = 1_000_000  # iterations: the tolerance or the time limit stops a solver first


def blockcd(case: Case, tol: float | None) -> Fit:
    import blockcd as bc

    is_path = len(case.alphas) > 1
    strength = 1.0 if is_path else case.alphas[0]
    norm = "group" if case.joint or case.groups is not None else "l1"
    penalty = bc.Penalty(**{norm: strength * case.l1_ratio}, l2=strength * (1 - case.l1_ratio), groups=case.groups)
    model = dict(fit_intercept=case.intercept, sample_weight=case.weights, standardize=case.standardize)
    problem = bc.Problem(case.X, case.y, case.loss, penalty, **model)
    options = {} if tol is None else {"tol": tol}
    results = bc.solve_path(problem, case.alphas, **options) if is_path else [bc.solve(problem, **options)]
    return Fit((result.coef, result.intercept) for result in results)


def refit(model: Any, case: Case, parameter: str = "alpha", **fit_options: Any) -> Fit:
    """Follow the path with an estimator whose strength is `alpha` or `C`."""
    points = []
    for alpha in case.alphas:
        total = len(case.y) if case.weights is None else case.weights.sum()
        setattr(model, parameter, alpha if parameter == "alpha" else 1 / (alpha * total))
        model.fit(case.X, case.y, **fit_options)
        points.append((model.coef_.copy(), np.copy(model.intercept_)))
    return Fit(points)


def unstack(coefs: Array) -> Fit:
    """A path without intercepts whose last axis is alpha."""
    return Fit(zip(np.moveaxis(coefs, -1, 0), repeat(0.0)))


def sklearn_cd(case: Case, tol: float, selection: str = "cyclic", gram: bool = True) -> Fit:
    from sklearn.linear_model import ElasticNet, enet_path

    require(case.model in ("squared", "squared-joint"))
    require(gram or (case.model == "squared" and not case.sparse and len(case.y) > case.X.shape[1]))
    options = dict(l1_ratio=case.l1_ratio, tol=tol, max_iter=MANY, selection=selection, random_state=0)
    if case.intercept:
        return refit(ElasticNet(warm_start=True, copy_X=False, **options), case, sample_weight=case.weights)
    precompute = "auto" if gram and not case.joint else False
    path = enet_path(case.X, case.y, alphas=case.alphas, precompute=precompute, copy_X=False, **options)
    return unstack(path[1])


def lars(case: Case, tol: float) -> Fit:
    from sklearn.linear_model import lars_path

    require(case.model == "squared" and case.l1_ratio == 1 and not case.sparse)
    options = dict(method="lasso", Gram="auto", alpha_min=case.alphas[-1], max_iter=10 * min(case.X.shape))
    knots, _, coefs = lars_path(case.X, case.y, **options)
    # The lasso path is linear between its knots.
    position = np.interp(-case.alphas, -knots, np.arange(len(knots)))
    left = np.minimum(position.astype(int), len(knots) - 2)
    return unstack(coefs[:, left] * (left + 1 - position) + coefs[:, left + 1] * (position - left))


def sklearn_logistic(case: Case, tol: float, solver: str, dual: bool = False) -> Fit:
    from sklearn.linear_model import LogisticRegression

    require(case.model == "logistic" or (case.model == "multinomial" and solver != "liblinear"))
    require(case.l1_ratio == 0 or solver == "saga" or (case.l1_ratio == 1 and solver == "liblinear" and not dual))
    require(not (solver == "liblinear" and case.intercept))  # it would penalise the intercept
    options = dict(solver=solver, dual=dual, tol=tol, max_iter=MANY, warm_start=True, random_state=0)
    model = LogisticRegression(l1_ratio=case.l1_ratio, fit_intercept=case.intercept, **options)
    return refit(model, case, "C", sample_weight=case.weights)


def liblinear(case: Case, tol: float) -> Fit:
    from sklearn.svm import LinearSVC

    if case.loss != "hinge":
        return sklearn_logistic(case, tol, "liblinear")
    model = LinearSVC(loss="hinge", dual=True, tol=tol, max_iter=MANY, fit_intercept=False, random_state=0)
    return refit(model, case, "C")


def celer(case: Case, tol: float) -> Fit:
    from celer import ElasticNet, celer_path
    from celer.homotopy import mtl_path

    require(case.weights is None and case.l1_ratio > 0)
    options = dict(tol=tol, max_iter=1000, max_epochs=MANY)
    if case.intercept:
        require(case.model == "squared")
        return refit(ElasticNet(l1_ratio=case.l1_ratio, warm_start=True, **options), case)
    X, y, alphas = case.X, case.y, case.alphas.astype(case.X.dtype)
    if case.model == "squared":
        path = celer_path(X, y, "lasso", alphas=alphas, l1_ratio=case.l1_ratio, prune=True, **options)
    elif case.model == "squared-joint":
        path = mtl_path(X, y, alphas=alphas, **options)
    elif case.loss == "squared" and case.groups is not None:
        sizes = np.bincount(case.groups)
        blocks = dict(groups=sizes.tolist(), weights=np.sqrt(sizes))
        path = celer_path(X, y, "grouplasso", alphas=alphas, prune=True, **blocks, **options)
    else:
        require(case.model == "logistic" and case.l1_ratio == 1)
        path = celer_path(X, 2 * y - 1, "logreg", alphas=alphas * len(y), use_PN=True, **options)
    return unstack(path[1])


def skglm(case: Case, tol: float) -> Fit:
    from skglm import LinearSVC, MultiTaskLasso, datafits, penalties, solvers

    require(case.weights is None and case.loss != "multinomial")
    options = dict(tol=tol, max_iter=1000, fit_intercept=case.intercept, warm_start=True)
    if case.loss == "hinge":
        return refit(LinearSVC(**options), case, "C")
    if case.joint:
        return refit(MultiTaskLasso(copy_X=False, **options), case)
    if case.groups is None:
        datafit = dict(squared=datafits.Quadratic, logistic=datafits.Logistic, poisson=datafits.Poisson)
        datafit = datafit[case.loss]()
        solver = solvers.AndersonCD if case.loss == "squared" else solvers.ProxNewton
        penalty = partial(penalties.L1_plus_L2, l1_ratio=case.l1_ratio)
    else:
        sizes = np.bincount(case.groups)
        blocks = dict(grp_ptr=np.r_[0, sizes.cumsum()].astype("i4"), grp_indices=np.arange(sum(sizes), dtype="i4"))
        datafit = (datafits.QuadraticGroup if case.loss == "squared" else datafits.LogisticGroup)(**blocks)
        solver = solvers.GroupBCD if case.loss == "squared" else solvers.GroupProxNewton
        penalty = partial(penalties.WeightedGroupL2, weights=np.sqrt(sizes), **blocks)
    # The solvers, called directly, carry the predictions along a path and skip the estimators' checks.
    X = case.X.tocsc() if case.sparse else np.asfortranarray(case.X)
    y = 2 * case.y - 1 if case.loss == "logistic" else case.y
    n, d = X.shape
    w, z, points = np.zeros(d + case.intercept, X.dtype), np.zeros(n, X.dtype), []
    for alpha in case.alphas:
        w = solver(**options).solve(X, y, datafit, penalty(alpha), w, z)[0]
        points.append((w[:d].copy(), w[d:].sum()))
    return Fit(points)


def adelie(case: Case, tol: float, gram: bool = False) -> Fit:
    import adelie as ad

    require(case.loss != "hinge" and case.model != "multinomial")
    (n, d), outputs = case.X.shape, case.targets.shape[1]
    options = dict(
        groups=None if case.groups is None else np.unique(case.groups, return_index=True)[1],
        penalty=np.ones(d) if case.joint else None,
        alpha=case.l1_ratio,
        lmda_path=case.alphas / outputs,  # its loss is a mean over the outputs
        tol=tol**2,  # it tests squared steps
        max_iters=100 * MANY,
        early_exit=False,
        progress_bar=False,
        n_threads=threads(),
    )
    if gram:
        require(case.loss == "squared" and outputs == 1 and not case.sparse and n > d)
        state = ad.gaussian_cov((case.X.T @ case.X / n).T, case.y @ case.X / n, **options)
        return Fit((w.toarray(), 0.0) for w in state.betas)
    family = dict(squared="multigaussian" if case.joint else "gaussian", logistic="binomial")
    weights = None if case.weights is None else case.shares
    glm = getattr(ad.glm, family.get(case.loss, case.loss))(case.targets if case.joint else case.y, weights=weights)
    X = ad.matrix.sparse(case.X.tocsc(), n_threads=threads()) if case.sparse else np.asfortranarray(case.X)
    state = ad.grpnet(X, glm, intercept=case.intercept, irls_tol=tol**2, **options)
    points = zip(state.betas, state.intercepts, strict=True)
    return Fit((w.toarray().reshape(d, outputs).T, b) for w, b in points)


def glum(case: Case, tol: float) -> Fit:
    from glum import GeneralizedLinearRegressor

    families = dict(squared="normal", logistic="binomial", poisson="poisson")
    require(case.model in families and case.X.shape[1] <= 5000)  # it forms the full Hessian
    is_path = len(case.alphas) > 1
    model = GeneralizedLinearRegressor(
        family=families[case.model],
        alpha=case.alphas.tolist() if is_path else case.alphas[0],
        alpha_search=is_path,
        l1_ratio=case.l1_ratio,
        fit_intercept=case.intercept,
        gradient_tol=tol,
        max_iter=1000,
    ).fit(case.X, case.y, sample_weight=case.weights)
    if not is_path:
        return Fit([(model.coef_, model.intercept_)])
    return Fit(zip(model.coef_path_, np.broadcast_to(model.intercept_path_, len(case.alphas)), strict=True))


PEERS: dict[str, Entrant] = {
    "sklearn": reduced(sklearn_cd),
    "sklearn-random": reduced(partial(sklearn_cd, selection="random")),
    "sklearn-nogram": reduced(partial(sklearn_cd, gram=False)),
    "lars": reduced(lars),
    "lbfgs": scaled(partial(sklearn_logistic, solver="lbfgs")),
    "newton-cg": scaled(partial(sklearn_logistic, solver="newton-cg")),
    "saga": scaled(partial(sklearn_logistic, solver="saga")),
    "liblinear": scaled(liblinear),
    "liblinear-dual": scaled(partial(sklearn_logistic, solver="liblinear", dual=True)),
    "celer": reduced(celer),
    "skglm": reduced(skglm),
    "adelie": scaled(adelie),
    "adelie-path": scaled(approached(adelie)),
    "adelie-gram": reduced(partial(adelie, gram=True)),
    "glmnet": glmnet,
    "glmnet-path": approached(glmnet),
    "glum": scaled(glum),
}
PEERS |= {f"{name}-float64": widened(PEERS[name]) for name in ("sklearn", "celer", "skglm", "adelie", "glum")}
ENTRANTS: dict[str, Entrant] = {"blockcd": blockcd, **PEERS}


def library(entrant: str) -> str:
    """The library of which this entrant is one set-up."""
    name = entrant.partition("-")[0]
    return "scikit-learn" if name in ("sklearn", "lars", "lbfgs", "newton", "saga", "liblinear") else name
