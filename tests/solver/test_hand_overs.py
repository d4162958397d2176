"""Each solver of each route takes over a path from the one before it, which has spent many passes, and ends it."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from oracle import Case, assert_certified, sample

import blockcd as bc
from blockcd._solver import hand_over, route
from blockcd._solver.options import Options, forced

SPENT, ALPHAS = 5000, np.array([4.0, 2.0, 1.0])
ROUTES = {  # the loss, the shape, the penalty, and any storage
    "direct primal": ("squared", (60, 10), dict(l2=0.1)),
    "direct out-of-core": ("squared", (60, 10), dict(l2=0.1), da.from_array),
    "active-set gram primal": ("squared", (200, 10), dict(l1=0.02)),
    "gram out-of-core": ("squared", (200, 10), dict(group=0.02), da.from_array),
    "dual primal": ("logistic", (60, 400), dict(l2=0.5)),
    "dual row-space primal": ("logistic", (60, 400), dict(l2=1e-6)),
    "row-space primal": ("efron", (30, 60), dict(l2=0.1)),
    "active-set primal": ("multinomial", (100, 10), dict(l2=0.05)),
    "quasi-newton primal": ("counts", (100, 10), dict(l2=0.05)),
    "quasi-newton interior-point primal": ("squared_hinge", (60, 40), dict(l2=1e-7)),
    "simplex multipliers": ("quantile", (60, 10), dict(l1=0.02)),
    "dual interior-point dual": ("hinge", (60, 40), dict(l2=0.05)),
    "interior-point dual": ("quantile", (3000, 5), dict(l2=1e-6)),
}


def giving_up(kind, failures):
    """The solver, which stalls at its second point, or its first if that is the last, while `failures` are left."""

    class GivesUp(kind):
        def __iter__(self):
            points = super().__iter__()
            if not failures:
                yield from points
                return
            failures.pop()
            if len(self.alphas) == len(ALPHAS):
                yield next(points)
            solution, monitor = next(points)
            monitor.passes += SPENT
            yield solution._replace(status="stalled", values=solution.values / 2), monitor

    return GivesUp


@pytest.mark.parametrize(
    ("names", "count"), [(names, count) for names in ROUTES for count in range(1, len(names.split()))]
)
def test_hand_over(names, count, monkeypatch):
    (loss, shape, penalty, *storage), names, failures = ROUTES[names], names.split(), [None] * count
    case = Case(*sample(loss, *shape), loss, penalty, dict(fit_intercept=True))
    problem = case.problem(*storage)
    monkeypatch.setattr(hand_over, "OTHERS", {k: giving_up(v, failures) for k, v in hand_over.OTHERS.items()})
    monkeypatch.setattr(hand_over, "PathSolver", giving_up(hand_over.PathSolver, failures))

    switches = {"simplex": True} if "simplex" in names else {}  # it pays only over a longer path
    with forced(**switches):
        assert route.solvers(problem._canonical, ALPHAS, Options()) == names
        path = bc.solve_path(problem, ALPHAS)
    assert [point.info["solver"] for point in path] == [names[0], names[count], names[count]]
    assert path[1].info["fallback"] == tuple(names[:count]) and path.n_passes[1] > count * SPENT
    for alpha, point in zip(ALPHAS[1:], path[1:], strict=True):
        scaled = replace(case, penalty={term: alpha * value for term, value in penalty.items()})
        assert_certified(scaled, point, scaled.optimum(), 1e-6)


@pytest.mark.parametrize("loss", ["hinge", "epsilon", "quantile"])
def test_the_interior_point_method_ends_what_the_dual_solver_cannot(loss):
    X, y = sample(loss, 285, 150, density=1)
    case = Case(X * np.logspace(0, 5, 150), y, loss, dict(l2=1e-5), dict(fit_intercept=True))
    result = bc.solve(case.problem())
    assert result.converged and result.objective == pytest.approx(case.objective(result.coef, result.intercept))
