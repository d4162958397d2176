"""The router's tables, and the switches that overrule them."""

import pytest
from oracle import Case, sample

from blockcd._solver import hand_over, route
from blockcd._solver.options import CHOICES, Options, forced
from blockcd._solver.ridge.quasi_newton.solver import SPACES

TABLES = [route.SPARSE_ROUTES, route.RIDGE_ROUTES, route.UNPENALISED_ROUTES, route.KINKED_ROUTES]


@pytest.mark.parametrize("table", [*TABLES, route.ROUTES_WITHOUT_X])
def test_each_route_names_a_solver_and_falls_back_on_later_rows(table):
    for place, row in enumerate(table):
        assert row.name in {*hand_over.OTHERS, *hand_over.PRIMAL}
        assert row.switch is None or row.switch in CHOICES
        assert set(row.fallbacks) <= {later.name for later in table[place + 1 :]}


@pytest.mark.parametrize(
    ("shape", "spaces"),
    [((80, 6), ["hessian", "copied", "sampled", "diagonal"]), ((30, 90), ["kernel", "span"])],
)
def test_a_space_that_is_switched_off_gives_way_to_the_next(shape, spaces):
    problem = Case(*sample("logistic", *shape), "logistic", dict(l2=0.05), {}).problem()._canonical
    for count, expected in enumerate(spaces):
        with forced(**{f"{space}_space": False for space in spaces[:count]}):
            assert route.quasi_newton_space(problem, Options()) == expected
        assert expected in SPACES
