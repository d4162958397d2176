"""Relaxed fits, against refits by cvxpy and NumPy."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from generate import OUTSIDE
from numpy.testing import assert_allclose, assert_array_equal
from oracle import STORAGES, Case, all_options, sample
from sklearn.model_selection import KFold

import blockcd as bc
from blockcd._selection import relax as _relax

pytestmark = pytest.mark.filterwarnings("ignore:The best score")


@pytest.mark.parametrize("penalty", [dict(l1=1, l2=0.5, lower=-0.2), dict(group=1, groups=np.arange(12) // 2)])
@pytest.mark.parametrize("loss", ["squared", "tasks", "logistic", "multinomial", "poisson", "efron", "quantile"])
def test_a_point_mixes_the_penalised_fit_with_the_refit(loss, penalty):
    case = Case(*sample(loss, 150), loss, penalty, all_options(150))
    plain, part, whole = (bc.solve_path(case.problem(), 4, eps=0.2, relax=share) for share in (0, 0.3, 1))
    assert_allclose(part.coefs.toarray(), 0.7 * plain.coefs.toarray() + 0.3 * whole.coefs.toarray(), atol=1e-12)
    assert_allclose(part.intercepts, 0.7 * plain.intercepts + 0.3 * whole.intercepts, atol=1e-12)
    used = np.atleast_2d(plain[2].coef).any(axis=0)
    free = replace(case, penalty=dict(weights=np.where(used, 1, np.inf), lower=penalty.get("lower", -np.inf)))
    assert free.objective(whole[2].coef, whole[2].intercept) == pytest.approx(free.optimum(), rel=1e-6)
    at = replace(case, penalty={k: v * part.alphas[2] if k in ("l1", "l2", "group") else v for k, v in penalty.items()})
    assert part[2].objective == pytest.approx(at.objective(part[2].coef, part[2].intercept), rel=1e-10)
    assert part.converged.all() and part[2].objective - at.optimum() <= part[2].gap + 1e-12


@pytest.mark.parametrize("penalty", [bc.Penalty(1), bc.MCP(1), bc.SLOPE.bh(40)])
@pytest.mark.parametrize("storage", STORAGES | OUTSIDE)
def test_each_support_is_refitted_once_in_every_storage(storage, penalty, monkeypatch):
    (X, y), parts, pose = sample("squared", 150, 40), [], _relax.on_columns
    monkeypatch.setattr(_relax, "on_columns", lambda *given: parts.append(given) or pose(*given))
    path = bc.solve_path(bc.Problem((STORAGES | OUTSIDE)[storage](X), y, penalty=penalty), 30, eps=0.3, relax=1)
    assert len(parts) == len({tuple(point.coef != 0) for point in path}) < 20  # the union, in place of the empty one
    for point in path:
        assert_allclose(point.coef[used := point.coef != 0], np.linalg.lstsq(X[:, used], y)[0], atol=1e-8)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_point_with_no_refit_stays_penalised(loss):
    problem = Case(*sample(loss, 30, 200), loss, dict(l1=1, l2=1.0 * (loss == "squared"))).problem()
    with pytest.warns(bc.ConvergenceWarning, match="of 20 fits were not relaxed") as caught:
        path = bc.solve_path(problem, 20, relax=1)
    assert len(caught) == 1 and "relax" in path[-1].info["fallback"] and "relax" not in path[1].info["fallback"]
    assert_array_equal(path[-1].coef, bc.solve_path(problem, 20)[-1].coef)


def test_cross_validation_chooses_both():
    rng, shares = np.random.default_rng(0), [1, 0, 0.5]
    X = rng.normal(size=(90, 40))
    y = X[:, :3].sum(axis=1) + rng.normal(size=90)
    problem = bc.Problem(X, y, penalty=bc.Penalty(1), fit_intercept=True)
    result = pickle.loads(pickle.dumps(bc.cross_validate(problem, 12, cv=3, eps=0.05, relax=shares)))
    for k, (train, test) in enumerate(KFold(3).split(X)):
        for share, scores in zip(shares, result.relax_scores, strict=True):
            path = bc.solve_path(problem.replace(X=X[train], y=y[train]), result.alphas, relax=share)
            errors = path.coefs @ X[test].T + path.intercepts[:, None] - y[test]
            assert_allclose(scores[k], -np.mean(errors**2, axis=1), rtol=1e-6)
    assert result.best_relax > 0 and result.mean_scores.max() == result.relax_scores.mean(axis=1).max()
    assert_array_equal(
        result.path.coefs.toarray(), bc.solve_path(problem, result.alphas, relax=result.best_relax).coefs.toarray()
    )
    assert len([line for line in bc.plot.cv(result).get_legend().get_texts() if "relax" in line.get_text()]) == 3
    model = bc.RegressorCV(alphas=12, cv=3, eps=0.05, relax=shares).fit(X, y)
    assert (model.alpha_, model.relax_) == (result.best_alpha, result.best_relax)


@pytest.mark.parametrize("relax", [-0.1, 1.1, np.nan, []])
def test_errors(relax):
    with pytest.raises(ValueError, match="relax"):
        bc.cross_validate(bc.Problem(*sample("squared"), penalty=bc.Penalty(1)), relax=relax)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
def test_repeated_columns_share_their_refit_equally(loss, standardize):
    X, y = sample(loss, 200, 4)
    twice = np.c_[X, 3 - (2 if standardize else 1) * X[:, 0]]
    options = dict(loss=loss, penalty=bc.Penalty(1), fit_intercept=True, standardize=standardize)
    once, repeated = (bc.solve_path(bc.Problem(one, y, **options), 10, relax=1)[-1] for one in (X, twice))
    np.testing.assert_allclose(repeated.predict(twice), once.predict(X), atol=1e-8)
    assert repeated.coef[..., 0] == pytest.approx(once.coef[..., 0] / 2, abs=1e-8)
    assert repeated.coef[..., 4] == pytest.approx(-once.coef[..., 0] / (4 if standardize else 2), abs=1e-8)
