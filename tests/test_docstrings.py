"""Every public name has a whole numpydoc docstring, which is true."""

import doctest
import inspect
import pydoc
import re
import subprocess
import sys
import typing

import numpy as np
import pandas as pd
import pytest
from build_docs import public_methods, reference, resolve
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import blockcd as bc

NAMES = [name for names in reference().values() for name in names]
CLASSES = [name for name in NAMES if inspect.isclass(resolve(name))]
METHODS = [f"{name}.{method}" for name in CLASSES for method in public_methods(resolve(name))]
# An extended summary and "See Also" are optional, and a summary starts on the first line, with any word.
STYLE = {"ES01", "SA01", "GL01", "SS02", "SS05"}
MADE_BY_THE_LIBRARY = (
    *("Result", "Path", "CVResult", "Inference", "Certification", "Genotypes"),
    *("Constants", "Bound", "Report", "Perturbed"),
)


@pytest.mark.parametrize("name", NAMES + METHODS)
def test_is_valid(name):
    allowed = STYLE | ({"EX01"} if name in METHODS else set())
    if name.endswith(MADE_BY_THE_LIBRARY):  # they have attributes, and no constructor for users
        allowed |= {"PR01"}
    assert [error for error in validate(name)["errors"] if error[0] not in allowed] == []


@pytest.mark.parametrize("name", [name for name in NAMES if not name.endswith("Warning")])  # which has no signature
def test_signatures_name_nothing_private(name):
    """Python spells out an `ArrayLike` in NumPy's private names. `documented` and `plain_signature` prevent that."""
    value = resolve(name)
    methods = [getattr(value, method) for method in public_methods(value)] if name in CLASSES else []
    for one in value, *methods:
        assert not re.search(r"\b_\w", str(inspect.signature(one))), one


def test_help_opens_with_a_plain_signature():
    unwrapped = re.sub(r"[\s|]", "", pydoc.render_doc(bc.Problem))  # from Python 3.13, each argument has a line
    assert "Problem(X,y,loss='squared',penalty=Penalty(),*,fit_intercept=False," in unwrapped
    assert typing.get_type_hints(bc.Problem.__init__)["fit_intercept"] is bool


@pytest.mark.parametrize("name", NAMES)
def test_example_runs(name, scratch):
    test = doctest.DocTestParser().get_doctest(resolve(name).__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(test)
    assert attempted and not failed


def listed(cls):
    return {one for entry in NumpyDocString(cls.__doc__)["Attributes"] for one in re.split(", ", entry.name)}


@pytest.mark.filterwarnings("ignore:The best score")
@pytest.mark.parametrize("name", [name for name in CLASSES if hasattr(resolve(name), "fit")])
def test_attributes_are_those_of_a_fit(name):
    rng, model = np.random.default_rng(0), resolve(name)()
    X = pd.DataFrame(rng.standard_normal((60, 3)), columns=list("abc"))
    y = np.column_stack([np.exp(X.a + rng.standard_normal(60)), rng.random(60) < 0.5])
    model.set_params(**{"store_cv_results": True} if hasattr(model, "store_cv_results") else {})
    model.fit(X, y if "Cox" in name or "Multi" in name else y[:, int(hasattr(model, "decision_function"))])
    fitted = {one for one in dir(model) if re.fullmatch("[^_].*_", one) and hasattr(model, one)}
    assert listed(type(model)) - {"penalty"} == fitted


def test_attributes_are_those_of_the_results():
    problem = bc.Problem(np.eye(12), np.arange(12), penalty=bc.Penalty(l1=1, l2=1))
    validated, report = bc.cross_validate(problem, [100, 200]), bc.theory.report(problem, 1e-3)
    stable, ridge = bc.stability_selection(problem, 2, n_resamples=2), bc.theory.add_ridge(problem, 1)
    for one in validated, validated.path, validated.best, stable, report, report.constants, report.bounds[0], ridge:
        assert listed(type(one)) == {name for name in dir(one) if name[0] != "_" and not callable(getattr(one, name))}


def test_python_may_drop_the_docstrings():
    subprocess.run(
        [sys.executable, "-OO", "-c", "import blockcd as bc; bc.Lasso().fit([[1], [2]], [1, 2])"], check=True
    )
