"""What users bring: each kind of data, for every loss, storage format and entry point."""

import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
from optimality import assert_optimal
from oracle import LOSSES, SMOOTH_LOSSES, STORAGES, Case, sample

import blockcd as bc

INF = np.inf
every_loss = pytest.mark.parametrize("loss", LOSSES)
smooth_losses = pytest.mark.parametrize("loss", SMOOTH_LOSSES)


def usual(loss, n=60, d=12, **penalty):
    penalty = penalty or (dict(l2=0.05) if loss == "hinge" else dict(l1=0.02, l2=0.01))
    return Case(*sample(loss, n, d), loss, penalty, dict(fit_intercept=True))


def both_ways(problem, **options):
    return bc.solve(problem, **options), bc.solve_path(problem, [3, 1], **options)[1]


def fits(case, **options):
    """From each storage format and entry point."""
    for storage in ("columns", "rows", "csc"):
        yield from both_ways(case.problem(STORAGES[storage]), **options)


def exact(case):
    return bc.solve(case.problem(), tol=1e-11)


def assert_same(result, expected, coef_unit=1):
    assert result.converged
    np.testing.assert_allclose(result.coef / coef_unit, expected.coef, atol=1e-4)


@every_loss
@pytest.mark.parametrize("x_unit", [0.01, 1e-100, 1e100])
def test_scale(loss, x_unit):
    case = usual(loss)
    y_unit = x_unit if loss in ("squared", "tasks", "huber") else 1
    penalty = dict(l1=case.penalty.get("l1", 0) * x_unit * y_unit, l2=case.penalty["l2"] * x_unit**2)
    scaled = replace(
        case, X=case.X * x_unit, y=case.y * y_unit, penalty=penalty, delta=y_unit if loss == "huber" else 1
    )
    expected = exact(case)
    for result in fits(scaled, tol=1e-10):
        assert_same(result, expected, y_unit / x_unit)
        assert result.objective / y_unit**2 == pytest.approx(expected.objective, rel=2e-10)


@pytest.mark.parametrize("storage", STORAGES.values())
@pytest.mark.parametrize("unit", [1e-300, 1e-170, 1e-130, 1e130, 1e300])
def test_scale_beyond_float64_is_named(unit, storage):
    X, y = sample("squared")
    for arguments in ((storage(X * unit), y), (storage(X), y * unit)):
        with pytest.raises(ValueError, match="scale of"):
            bc.Problem(*arguments)


@pytest.mark.parametrize("l2", [0, 0.1])
def test_no_l1_term(l2):
    X, y = sample("squared", 10, 9, density=1)
    for result in fits(Case(X, y, "squared", dict(l2=l2)), tol=1e-6 if l2 == 0 else 1e-12):
        assert result.converged
        np.testing.assert_allclose(result.coef, np.linalg.solve(X.T @ X + 10 * l2 * np.eye(9), X.T @ y), atol=1e-5)


@every_loss
@pytest.mark.parametrize("storage", ["columns", "csc"])
def test_out_of_passes(loss, storage):
    with pytest.warns(bc.ConvergenceWarning, match="of 10 fits.*max_passes") as caught:
        path = bc.solve_path(usual(loss).problem(STORAGES[storage]), 10, max_passes=1)
    assert (len(caught), len(path), path.n_passes.max()) == (1, 10, 1)
    assert {point.status for point in path} - {"converged"} == {"max_passes"}
    assert caught[0].filename == __file__


@pytest.mark.parametrize("storage", STORAGES.values())
@pytest.mark.parametrize("partly", [False, True])
@pytest.mark.parametrize("loss", ["logistic", "multinomial", "poisson"])
def test_no_minimiser(loss, partly, storage):
    X, y = sample(loss, 100, 4)
    X[:, 0] = (y == 0) * (np.arange(100) < 40 if partly else 1)
    penalty = dict(l1=0.01, weights=[0, 1, 1, 1]) if partly else {}
    with pytest.warns(bc.ConvergenceWarning, match="separation"):
        results = both_ways(Case(X, y, loss, penalty, dict(fit_intercept=True)).problem(storage))
    for result in results:
        assert result.status == "no_minimiser" and result.n_passes < 2000 and np.isfinite(result.coef).all()


@every_loss
@pytest.mark.parametrize("tol", [0, 1e-20])
def test_stall(loss, tol):
    case = usual(loss)
    with pytest.warns(bc.ConvergenceWarning, match="gap .* change nothing"):
        results = list(fits(case, tol=tol))
    for result in results:
        assert result.status == "stalled" and result.n_passes < 5000
        assert result.gap < 1e-11 or loss == "own_bare"


@every_loss
@pytest.mark.parametrize("change", ["data", "weights", "penalty"])
def test_warm_start(loss, change):
    case = usual(loss)
    changed = replace(case, **{
        "data": dict(X=sample(loss, seed=1)[0]),
        "weights": dict(options=case.options | dict(sample_weight=np.arange(60) % 3)),
        "penalty": dict(penalty=case.penalty | dict(l2=0.5, weights=[INF, 1, 2] * 4)),
    }[change])  # fmt: skip
    expected = exact(changed)
    for result in fits(changed, x0=exact(case).coef, tol=1e-10):
        assert_same(result, expected)


@smooth_losses
def test_penalty_weights(loss):
    case = usual(loss, 150, 6)

    def weighted(weights, **more):
        return replace(case, penalty=dict(l1=1e3, l2=1e3, weights=weights) | more)

    free = exact(replace(case, X=case.X[:, :2], penalty={}))
    for weights in ([0, 0, 1, 1, 1, 1], [0, 0, INF, INF, 1, INF]):
        for result in fits(weighted(weights), tol=1e-10):
            difference = result.coef[..., :2] - free.coef  # the softmax ignores a shift of all classes alike
            np.testing.assert_allclose(
                difference, difference[[0, 0, 0]] if loss in ("multinomial", "counts") else 0, atol=1e-4
            )
            assert not result.coef[..., 2:].any()
    for result in fits(weighted(np.zeros(6))):
        assert result.converged and result.objective == pytest.approx(exact(replace(case, penalty={})).objective)
    inside = weighted([0, 1, 1, 1, 1, 1], group=0.01, groups=[0, 0, 0, 1, 1, 1])
    alone = exact(replace(case, X=case.X[:, :1], penalty=dict(group=0.01 * 3**0.5)))
    for result in fits(inside, tol=1e-10):
        np.testing.assert_allclose(result.coef[..., :1], alone.coef, atol=1e-4)
        assert alone.coef.any() and not result.coef[..., 1:].any()


@every_loss
@pytest.mark.parametrize("standardize", [False, True])
def test_empty_and_constant_columns(loss, standardize):
    case = usual(loss)
    case.options |= dict(standardize=standardize, sample_weight=np.arange(60) < 50)
    case.X[:, :4] = 0, 0.1, 1e9, 0
    case.X[50:, 3] = 7  # only on rows of no weight
    for result in fits(case):
        assert result.converged and not result.coef[..., :4].any()
    case.X[:] = 0.3
    for storage in STORAGES.values():
        path = bc.solve_path(case.problem(storage), 4)
        assert path.converged.all() and path.coefs.nnz == 0 and (path.alphas > 0).all() and (path.alphas < INF).all()


@pytest.mark.parametrize("storage", STORAGES.values())
@pytest.mark.parametrize(("loss", "value"), [("squared", 0), ("squared", 0.1), ("huber", 0.1), ("poisson", 3)])
def test_constant_labels(loss, value, storage):
    path = bc.solve_path(replace(usual(loss), y=np.full(60, value)).problem(storage), 4)
    assert path.converged.all() and path.coefs.nnz == 0 and np.isfinite(np.log(path.alphas)).all()
    np.testing.assert_allclose(path.intercepts, np.log(value) if loss == "poisson" else value)


@every_loss
def test_repeated_columns(loss):
    case = usual(loss, **(dict(l2=0.05) if loss == "hinge" else dict(l1=0.02)))
    optimum = case.optimum()
    tripled = replace(case, X=np.tile(case.X, 3), penalty=dict(l2=0.15) if loss == "hinge" else case.penalty)
    for result in fits(tripled):
        assert result.converged and result.objective == pytest.approx(optimum, rel=1.1e-6)


@every_loss
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("mean", [1e6, 1.7e9])
def test_large_means(loss, mean, standardize):
    case, means = usual(loss), mean * (np.arange(12) % 3 > 0)
    case.options["standardize"] = standardize
    far = replace(case, X=case.X + means)
    expected = exact(replace(case, X=far.X - means))
    for result in fits(far, tol=1e-10):
        assert_same(result, expected)
        assert far.objective(result.coef, result.intercept) == pytest.approx(expected.objective, rel=1e-7)


@every_loss
@pytest.mark.parametrize("standardize", [False, True])
def test_mixed_scales(loss, standardize):
    case = usual(loss, 200, 20)
    case.X *= np.geomspace(1e-2, 1e4, 20)
    case.options["standardize"] = standardize
    for result in fits(case):
        assert_optimal(case, result)


@pytest.mark.parametrize("storage", [np.asfortranarray, np.ascontiguousarray])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_float32_is_not_copied_to_float64(loss, storage):
    case = usual(loss, 10_000, 50, l1=1e-4)
    case.X[:, 25:] = np.random.default_rng(0).random((10_000, 25)) < 0.002
    X = storage(case.X, np.float32)
    tracemalloc.start()
    result = bc.solve(case.problem(lambda _: X), tol=1e-9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < case.X.nbytes
    assert_same(result, exact(case))


@pytest.mark.parametrize("loss", [loss for loss in LOSSES if loss != "efron"])  # to it, a repeated row is a tie
def test_integer_weights_equal_repeated_rows(loss):
    case, counts = usual(loss), np.random.default_rng(0).integers(0, 10, 60)
    case.options["standardize"] = True
    rows = np.arange(60).repeat(counts)
    expected = bc.solve_path(replace(case, X=case.X[rows], y=case.y[rows]).problem(), 4, tol=1e-10)
    case.options["sample_weight"] = counts
    case.X[counts == 0] *= 1e6  # rows of no weight count for nothing, however wild
    for storage in STORAGES.values():
        path = bc.solve_path(case.problem(storage), 4, tol=1e-10)
        np.testing.assert_allclose(path.alphas, expected.alphas, rtol=1e-7)
        np.testing.assert_allclose(path.coefs.toarray(), expected.coefs.toarray(), atol=1e-4)


@pytest.mark.parametrize("storage", STORAGES.values())
def test_tiny_penalty(storage):
    rng = np.random.default_rng(0)
    X, truth = rng.standard_normal((256, 512)), np.append(rng.standard_normal(25), np.zeros(487))
    case = Case(X, X @ truth, "squared", dict(l1=4e-5))
    result = bc.solve(case.problem(storage), max_passes=2000)
    assert_optimal(case, result)
    np.testing.assert_allclose(result.coef, truth, atol=1e-3)


def test_heavy_penalty():
    X, y = sample("logistic", 10, 3)[0], np.repeat([1, 0], [7, 3])
    for result in fits(Case(X, y, "logistic", dict(l2=1e7), dict(fit_intercept=True))):
        assert abs(result.coef).max() < 1e-6 and result.intercept == pytest.approx(np.log(7 / 3), abs=1e-6)


@smooth_losses
@pytest.mark.parametrize("labels", [[1, 2, 3, 4, 5], list("abcde")], ids=["numbers", "strings"])
def test_scattered_groups(loss, labels):
    case, order = usual(loss, 60, 10, group=0.05, groups=labels * 2), np.argsort(labels * 2, kind="stable")
    expected = exact(replace(case, X=case.X[:, order], penalty=dict(group=0.05, groups=np.arange(10) // 2)))
    case.penalty["group_weights"] = dict.fromkeys(labels, 2**0.5)
    for result in fits(case, tol=1e-10):
        np.testing.assert_allclose(result.coef[..., order], expected.coef, atol=1e-4)


@every_loss
def test_length_one_axes(loss):
    case = usual(loss, 60, 1)
    outputs = (case.n_outputs,) if case.n_outputs > 1 else ()
    for result in fits(case):
        assert (result.coef.shape, np.shape(result.intercept)) == ((*outputs, 1), outputs)
        assert_optimal(case, result)
    for alphas in (1, [0.5]):
        path = bc.solve_path(case.problem(), alphas)
        assert (path.alphas.shape, path.intercepts.shape) == ((1,), (1, *outputs))


def test_one_task_and_one_row():
    X, y = sample("squared")
    path = bc.solve_path(bc.Problem(X, y[:, None], penalty=bc.Penalty(1), fit_intercept=True), 3)
    assert (path[2].coef.shape, path[2].intercept.shape, path.intercepts.shape) == ((1, 12), (1,), (3, 1))
    with warnings.catch_warnings(action="error"):
        for result in fits(Case(np.array([[2.0]]), np.array([3.0]), "squared", dict(l1=2))):
            assert result.coef == pytest.approx([1])
