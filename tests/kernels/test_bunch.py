"""Long columns are swept a few at a time, and in two halves. Neither may show in a result."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from optimality import assert_optimal
from oracle import Case, all_options, sample

import blockcd as bc
from blockcd._kernels.columns import Columns
from blockcd._kernels.lines import Lines, quantised_span
from blockcd._kernels.model import Model
from blockcd._kernels.passes import one_pass
from blockcd._kernels.sweep import Descent
from blockcd._regulariser import SparseGroup
from blockcd._solver.newton.model_solver import ModelSolver

ROWS, L1, L2 = 3109, 0.02, 0.1


def descent_on(count, quantised, weighted, centred, order=0):
    """Also its columns in NumPy, its weights and its residual."""
    rng = np.random.default_rng(count)
    lines = Lines(rng.standard_normal((count, ROWS)) + rng.standard_normal(ROWS) + 1, rng.random(count))
    every, scale = np.arange(count), rng.uniform(0.5, 2, count)
    if quantised:
        values, steps = np.empty((count, quantised_span(ROWS)), np.int16), np.empty(count)
        lines.quantise(every, values, steps)
        lines, scale = Lines(values, length=ROWS), scale * steps
    columns = Columns(lines, every, scale, 0 * every)
    model = Model(columns, np.full(count, 0.1), np.zeros(count), 1, centred)
    A, h = columns.dense(0, ROWS), (rng.uniform(0.1, 2, ROWS) if weighted else np.ones(ROWS)) / ROWS
    residual = (rng.standard_normal(count) @ A + rng.standard_normal(ROWS)) / ROWS
    residual -= h * residual.sum() / h.sum()
    model.reset(1.0, residual, *([h[None]] if weighted else [None, 1 / ROWS]))
    descent = Descent(model, SparseGroup(*np.repeat([[L1], [L2], [-0.7], [np.inf]], count, axis=1)), order, 5)
    assert descent.bunch is not None
    return descent, A, h, residual


@pytest.mark.parametrize(("count", "order"), [(4, 0), (9, 1), (7, 2)])  # random order repeats a column in a bunch
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("quantised", [False, True])
def test_a_sweep_is_that_of_single_coordinates(quantised, weighted, centred, count, order, instruction_set):
    for measured in (False, True):
        descent, A, h, residual = descent_on(count, quantised, weighted, centred, order)
        model, w = descent.model, descent.model.coef.copy()
        if measured:
            model.curvatures(np.arange(count))
        descent.run(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1)

        A = A - (A @ h / h.sum())[:, None] if centred else A
        for j in one_pass(order, 5, np.arange(count)):
            c, g = A[j] ** 2 @ h, A[j] @ (residual + h * ((w - 0.1) @ A))
            w[j] = max(bc.soft_threshold(c * w[j] - g, L1) / (c + L2), -0.7)
        tolerance = 2e-5 if quantised else 1e-12
        np.testing.assert_allclose(model.coef, w, rtol=0, atol=tolerance)
        moved = model.columns.scores(model.coef - 0.1, 1)[0] + model.shifts
        np.testing.assert_allclose(moved, (w - 0.1) @ A, rtol=0, atol=10 * tolerance)


@pytest.mark.parametrize("quantised", [False, True])
def test_a_second_thread_changes_no_bit(quantised):
    alone, shared = (descent_on(200, quantised, True, True)[0] for _ in range(2))
    halves, calls = shared.bunch.halves, 0
    with ThreadPoolExecutor(1) as pool:
        for _ in range(1000):  # until the other thread has come in time
            assert halves.invite(1e12)
            helper = pool.submit(halves.assist)
            shared.run(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 3)
            alone.run(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 3)
            assert alone.model.coef.tobytes() == shared.model.coef.tobytes()
            if (calls := calls + helper.result(60)) > 100:
                break
    assert calls > 100


@pytest.mark.parametrize("memory", [None, 0])
@pytest.mark.parametrize(
    ("loss", "shape", "penalty"), [("logistic", (6000, 700), dict(l1=1e-3)), ("huber", (3001, 90), dict(l2=0.1))]
)
def test_whole_fits(loss, shape, penalty, memory, monkeypatch):
    case = Case(*sample(loss, *shape), loss, penalty, all_options(shape[0]))
    sweep, bunched = ModelSolver.sweep, []
    monkeypatch.setattr(ModelSolver, "sweep", lambda *args: bunched.append(args[0].descent.bunch) or sweep(*args))
    one, two = (bc.solve(case.problem(), n_threads=count, memory=memory) for count in (1, 2))
    assert any(bunched)
    assert one.coef.tobytes() == two.coef.tobytes()
    assert_optimal(case, one)
