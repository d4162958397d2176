import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import sample

import blockcd as bc

FOLDER = Path(__file__).parent / "pickles"


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 wrote the arrays")
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_stored_objects_load_and_mean_the_same(version):
    penalty, stored = pickle.loads((FOLDER / f"core-{version}.pickle").read_bytes())
    assert (penalty.l1, penalty.groups.tolist(), penalty.weights.flags.writeable) == (0.01, list("abab"), False)
    for problem, result, path in stored:
        fresh = bc.solve(problem.replace(penalty=penalty), tol=1e-10)
        assert result.converged and result.trace.objective[-1] == result.objective and path.alphas.tolist() == [4, 1]
        for old in (result, path[1]):
            assert old.info.get("solver") == ("primal" if version > 1 else None) and bool(old.info) == (version > 1)
            assert old.objective == pytest.approx(fresh.objective, rel=1e-6)
            scores = [problem.X @ fit.coef.T + fit.intercept for fit in (old, fresh)]
            np.testing.assert_allclose(*scores, atol=1e-2)


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 wrote the arrays")
def test_stored_fits_of_frames_keep_their_levels():
    columns, problem, model, validated, stable = pickle.loads((FOLDER / "frames-3.pickle").read_bytes())
    expected = bc.solve(problem, tol=1e-10).predict(frame := pd.DataFrame(columns))
    assert problem.feature_names == stable.feature_names == ("x", "kind[a]", "kind[b]", "kind[<missing>]")
    for stored in model, validated:
        np.testing.assert_allclose(stored.predict(frame), expected, atol=1e-4)
    assert 0 < validated.path.deviance_explained[0] < 1


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 wrote the arrays")
def test_stored_stacks_keep_their_parts_and_orders():
    stack, y, result = pickle.loads((FOLDER / "stack-2.pickle").read_bytes())
    for fit in result, bc.solve(bc.Problem(stack, y, penalty=bc.Penalty(l2=0.1))):
        table = fit.to_frame("pandas")
        assert table["feature"].tolist() == ["size[low]", "size[high]", "x1", "x2"]
        assert (table["part"].tolist(), table["place"].tolist()) == ([0, 0, 1, 1], [0, 0, 0, 1])


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 wrote the arrays")
def test_stored_likelihoods_errors_and_proofs_mean_the_same():
    columns, problem, result, found, proved, hazards = pickle.loads((FOLDER / "inference-4.pickle").read_bytes())
    fresh = bc.solve(problem)
    assert result.aic == pytest.approx(fresh.aic) and result.coef[2] == 0
    np.testing.assert_allclose(result.predict(pd.DataFrame(columns)), fresh.predict(pd.DataFrame(columns)))
    assert found.test("kind").p_value == pytest.approx(bc.infer(problem).test("kind").p_value)
    assert proved.nonzero.tolist() == [True, True, False, True] and hazards.names == ("x0", "(global)")


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 wrote the arrays")
def test_stored_formulas_and_structures_mean_the_same():
    columns, pairs = pickle.loads((FOLDER / "formulas-4.pickle").read_bytes())
    for problem, result in pairs:
        fresh = bc.solve(problem)
        np.testing.assert_allclose(result.objective, fresh.objective, rtol=1e-9)
        X = pd.DataFrame(columns) if problem.feature_names else problem.X
        np.testing.assert_allclose(result.predict(X), fresh.predict(X), atol=1e-7)


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 wrote the arrays")
def test_older_results_have_no_criteria():
    _, ((_, result, path), _) = pickle.loads((FOLDER / "core-3.pickle").read_bytes())
    assert np.isnan([result.log_likelihood, result.df, result.aic, result.bic, path[0].aic]).all()
    with pytest.raises(ValueError, match="earlier release"):
        path.select("bic")


def test_newer_formats_are_refused():
    problem = bc.Problem(*sample("squared"), penalty=bc.Penalty(1))
    for stored in (problem.penalty, problem, bc.solve(problem), bc.solve_path(problem, 2)):
        with pytest.raises(ValueError, match="needs a newer blockcd"):
            object.__new__(type(stored)).__setstate__(stored.__getstate__() | {"format": 99})
