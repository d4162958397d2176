"""What `certify` proves is true of every minimiser, and it proves much."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracle import Case, all_options, sample
from r_values import COHORT, X, problem_of
from sklearn.linear_model import LogisticRegression, lars_path

import blockcd as bc
from blockcd._inference.proof import Proof
from blockcd._solver.options import Options
from blockcd._solver.reduction import Reduction

LOSSES = [
    "squared", "tasks", "logistic", "proportions", "multinomial", "poisson", "gamma", "tweedie", "negative_binomial",
    "huber", "squared_hinge", "efron",
]  # fmt: skip


def random_case(loss, seed):
    rng = np.random.default_rng(seed)
    n, d = [(60, 8), (30, 45), (120, 15)][seed % 3]
    X, y = sample(loss, n, d, seed=seed)
    X = X * 10.0 ** rng.uniform(-1, 1, d)
    if rng.random() < 0.3:
        X[:, 1] = X[:, 0] + rng.choice([0, 1e-6, 1e-2]) * rng.standard_normal(n)
    terms = [("l1",), ("l1", "l2"), ("group",), ("l1", "group"), ("l2",), ("l1", "l2", "group")][seed // 3 % 6]
    penalty = {term: 10 ** rng.uniform(-2, -0.5) for term in terms}
    if "group" in penalty:
        penalty["groups"] = rng.integers(d // 2, size=d)
    if rng.random() < 0.3:
        penalty["weights"] = np.r_[rng.choice([0.5, 1, np.inf], d - 1), 0]
    if rng.random() < 0.2:
        penalty["lower"] = rng.choice([0, -np.inf], d)
    options = all_options(n) if rng.random() < 0.5 else dict(fit_intercept=bool(seed % 2))
    return Case(X, y, loss, penalty, options)


@pytest.mark.filterwarnings("ignore::blockcd.ConvergenceWarning")
@pytest.mark.parametrize("loss", LOSSES)
def test_proofs_from_rough_fits_are_never_wrong(loss):
    """`certify` builds its proof on a close fit. Here the same proof is built on 216 fits of every roughness."""
    n_decided = n_coefficients = 0
    for seed in range(36):
        problem = random_case(loss, seed).problem(sp.csc_array if seed % 4 == 0 else np.asarray)
        canonical = problem._canonical
        best = bc.solve(problem, tol=1e-14, max_passes=3000, order="cyclic")
        if best.status == "no_minimiser":
            continue
        optimum = canonical.layout.coordinates(best.coef)
        reduction = Reduction.of(canonical, Options())
        for passes in 1, 2, 4, 8, 16, 32:
            fit = bc.solve(problem, tol=1e-10, max_passes=passes, order="random", random_state=passes)
            proof = Proof(reduction, fit.coef, fit.intercept, fit.objective, fit.gap)
            assert (proof.lower - 1e-9 <= optimum).all() and (optimum <= proof.upper + 1e-9).all(), (seed, passes)
            assert not optimum[(proof.lower == 0) & (proof.upper == 0)].any(), (seed, passes)
        proved = bc.certify(problem, fit.coef, fit.intercept)
        assert (proved.lower - 1e-9 <= best.coef).all() and (best.coef <= proved.upper + 1e-9).all(), seed
        n_decided += (proved.zero | proved.nonzero).sum()
        n_coefficients += best.coef.size
    assert n_decided > 0.9 * n_coefficients


def test_it_holds_the_exact_lasso_of_lars_from_any_coefficients():
    for seed in range(300):
        rng = np.random.default_rng(seed)
        n, d = rng.integers(10, 60, 2)
        A = rng.standard_normal((n, d)) + rng.standard_normal((n, 1))
        y = A[:, :3].sum(axis=1) + rng.standard_normal(n)
        alphas, _, coefs = lars_path(A, y, method="lasso")
        coefs[np.abs(coefs) < 1e-15] = 0  # where LARS drops a column, it may leave a rounding error
        k = rng.integers(min(len(alphas) - 1, 8))
        share = rng.choice([0.5, 1e-3, 1e-12])  # of the way from a kink, where a coefficient is about to change
        alpha, optimum = (np.asarray(v)[..., k : k + 2] @ [1 - share, share] for v in (alphas, coefs))
        rough = optimum + 10 ** rng.uniform(-8, 1) * rng.standard_normal(d)
        proved = bc.certify(bc.Problem(A, y, penalty=bc.Penalty(alpha)), rough)
        assert (proved.lower - 1e-12 <= optimum).all() and (optimum <= proved.upper + 1e-12).all()
        assert not optimum[proved.zero].any() and optimum[proved.nonzero].all()
        assert share < 0.5 or (proved.zero | proved.nonzero).all()
        given, least = (np.mean((y - A @ w) ** 2) / 2 + alpha * np.abs(w).sum() for w in (rough, optimum))
        assert proved.objective == pytest.approx(given, rel=1e-12)
        assert given - least <= proved.gap <= given - least + 1e-9 * given


@pytest.mark.parametrize("loss", LOSSES)
def test_the_objective_and_the_gap_are_those_of_cvxpy(loss):
    case = Case(*sample(loss, 50, 8), loss, dict(l1=0.02, group=0.02, groups=np.arange(8) // 2), all_options(50))
    fit = bc.solve(case.problem(), tol=1e-2)
    coef, intercept = 1.1 * fit.coef, fit.intercept + 0.1
    proved = bc.certify(case.problem(), coef, intercept)
    assert proved.objective == pytest.approx(case.objective(coef, intercept), rel=1e-10)
    assert proved.gap == pytest.approx(proved.objective - case.optimum(), abs=1e-6)
    assert bc.certify(case.problem(), coef).objective <= proved.objective * (1 + 1e-12)


@pytest.mark.parametrize("model", ["squared", "logistic", "poisson", "efron"])
def test_repeated_columns_are_undecided_and_the_others_are_not(model):
    frame = X.assign(again=X.dose, rare=np.where(np.arange(len(X)) < 2, "yes", "no"))
    problem = problem_of(model, frame, penalty=bc.Penalty(0.01), standardize=True, reference="first")
    proved = bc.certify(problem, np.zeros(9))
    table = proved.to_frame("pandas").set_index("feature")
    assert table.index[table.optimum == "undecided"].tolist() == ["dose", "again"]
    total = bc.solve(problem).coef[[1, 6]].sum()
    assert (table.lower[["dose", "again"]] == 0).all() and (table.upper[["dose", "again"]] >= total).all()
    assert np.delete(proved.upper - proved.lower, [1, 6]).max() < 1e-2


@pytest.mark.parametrize("model", ["squared", "poisson", "multinomial"])
def test_a_free_factor_has_no_bounds_but_a_grouped_one_has(model):
    free = problem_of(model, penalty=bc.Penalty(0.01, weights={"site": 0}))
    proved = bc.certify(free, np.zeros(free.coef_shape))
    assert np.isinf(proved.upper[..., 2:]).all() and (proved.upper - proved.lower)[..., :2].max() < 1e-3
    grouped = bc.certify(free.replace(penalty=bc.Penalty(group=0.005)), np.zeros(free.coef_shape))
    assert grouped.nonzero.all() and (grouped.upper - grouped.lower).max() < 1e-3


def test_it_takes_the_coefficients_of_scikit_learn_with_no_penalty():
    A = pd.get_dummies(X, drop_first=True).to_numpy(float)
    problem = bc.Problem(A, COHORT.flag, "logistic", fit_intercept=True)
    rough, close = (
        LogisticRegression(C=1e300, solver="newton-cholesky", tol=tol).fit(A, problem.y) for tol in (1e-2, 1e-14)
    )
    proved = bc.certify(problem, rough.coef_, rough.intercept_)
    assert 0 < proved.gap < 1e-2 and proved.nonzero.all()
    assert_allclose([proved.lower, proved.upper], close.coef_.repeat(2, axis=0), atol=1e-5)
    assert (proved.lower <= close.coef_).all() and (close.coef_ <= proved.upper).all()


def test_with_no_minimiser_nothing_is_proved():
    proved = bc.certify(bc.Problem(X, X.age > 60, "logistic", fit_intercept=True), np.zeros(6))
    assert not (proved.zero | proved.nonzero).any()


def test_coefficients_that_break_a_bound_are_infinitely_far():
    proved = bc.certify(bc.Problem(np.eye(2), [4, -4], penalty=bc.Penalty(1, lower=0)), [2, -2])
    assert (proved.objective, proved.gap) == (np.inf, np.inf)
    assert proved.zero.tolist() == [False, True] and proved.lower[0] == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        (dict(loss="quantile"), (np.zeros(5),), "smooth loss"),
        (dict(loss="own"), (np.zeros(5),), "known bounds"),
        ({}, (np.zeros(4),), r"shape \(5,\)"),
        ({}, (np.full(5, np.nan),), "finite"),
        ({}, (np.zeros(5), 1.0), "fit_intercept=True"),
        ({}, (np.zeros(5), [0, 0]), "one value per output"),
    ],
)
def test_what_cannot_be_certified_is_refused(changes, arguments, message):
    case = replace(Case(*sample("squared", 20, 5), "squared", dict(l1=0.1)), **changes)
    with pytest.raises(ValueError, match=message):
        bc.certify(case.problem(), *arguments)


@pytest.mark.parametrize("penalty", [bc.MCP(0.1), bc.SLOPE(np.ones(6))], ids=["MCP", "SLOPE"])
def test_other_penalties_are_refused(penalty):
    with pytest.raises(ValueError, match="L1, L2 and group terms"):
        bc.certify(problem_of("squared", penalty=penalty), np.zeros(6))
